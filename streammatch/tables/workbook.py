"""One sheet of an Excel or OpenDocument workbook, as rows of text cells."""

import json
import os
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import IO

import msgspec

from streammatch.errors import missing_extra, quote
from streammatch.tables.compression import MAX_GZIP_RATIO, grows_too_much
from streammatch.tables.delimited import Row
from streammatch.tables.text import TextFile
from streammatch.tables.workbook_reader import MAX_MEMORY, REFUSED

_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_MAX_CELL_GROWTH = 1000  # of the text that the cells hold: one shared string may fill them all
_PACKAGE_HOME = Path(__file__).parents[2]
_decode_row = msgspec.json.Decoder(tuple[int, list[str]]).decode


class Workbook:
    """Without `sheet`, the first visible one that holds anything."""

    delimiter = ","
    decimal: str | None = "."

    def __init__(self, file: TextFile, sheet: str | int | None = None) -> None:
        self.file = file
        packed = file.as_file()
        self._size = packed.seek(0, os.SEEK_END)
        self._check_archive(packed)
        if find_spec("python_calamine") is None:
            raise file.error(missing_extra("an Excel workbook", "excel"))
        self._rows = file.scratch_file()
        self._convert(packed, sheet)
        self._rows.seek(0)
        about = json.loads(self._rows.readline())
        self._start = self._rows.tell()
        if sheet is None and len(about["sheets"]) > 1:
            file.note(f"read the sheet {quote(about['sheet'])}; `sheet` chooses another")

    def rows(self) -> Iterator[Row]:
        offset = self._start
        while True:
            self._rows.seek(offset)  # another pass may have run meanwhile
            if not (lines := self._rows.readlines(1 << 16)):
                return
            offset = self._rows.tell()
            yield from map(_decode_row, lines)

    def _check_archive(self, packed: IO[bytes]) -> None:
        packed.seek(0)
        if packed.read(2) != b"PK":
            return
        try:
            with zipfile.ZipFile(packed) as archive:
                parts = archive.infolist()
        except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
            raise self.file.error("this zip archive or Excel workbook is damaged") from None
        if _PARTS.isdisjoint(part.filename.lower() for part in parts):
            raise self.file.error("this is a zip archive, not an Excel workbook; unpack it")
        if grows_too_much(self._size, sum(part.file_size for part in parts), MAX_GZIP_RATIO):
            raise self._too_large(MAX_GZIP_RATIO)

    def _convert(self, packed: IO[bytes], sheet: str | int | None) -> None:
        command = [sys.executable, "-P", "-m", f"{__name__}_reader", json.dumps(sheet)]
        paths = [str(_PACKAGE_HOME), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUTF8": "1"}
        complaints = self.file.scratch_file()
        position = os.lseek(packed.fileno(), 0, os.SEEK_CUR)
        os.lseek(packed.fileno(), 0, os.SEEK_SET)
        with subprocess.Popen(
            command, stdin=packed, stdout=subprocess.PIPE, stderr=complaints, env=environment
        ) as reader:
            assert reader.stdout is not None
            try:
                while chunk := reader.stdout.read(1 << 16):
                    self._rows.write(chunk)
                    if grows_too_much(self._size, self._rows.tell(), _MAX_CELL_GROWTH):
                        raise self._too_large(_MAX_CELL_GROWTH)
            except BaseException:
                reader.kill()
                raise
        os.lseek(packed.fileno(), position, os.SEEK_SET)  # where its buffer believes it to be
        if reader.returncode == REFUSED:
            complaints.seek(0)
            problem = complaints.read(2000).decode(errors="replace").strip()
            raise self.file.error(f"the workbook cannot be read: {problem}")
        if reader.returncode:
            raise self.file.error(
                "the workbook is damaged, or its sheet needs more than the limit of "
                f"{MAX_MEMORY >> 30} GB, as with a stray cell far from the rest; save it as CSV"
            )

    def _too_large(self, ratio: int) -> Exception:
        return self.file.error(
            f"the workbook grows more than the limit of {ratio} times; save the sheet as CSV"
        )
