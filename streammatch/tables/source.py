"""The bytes of a file or a pipe, unpacked if compressed, within limits, readable many times."""

import io
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Literal

from streammatch.errors import InputError
from streammatch.tables.compression import CHUNK_BYTES, UnpackError, compression_of

MEGABYTE = 1 << 20
MAX_PIPED_BYTES = 1024 * MEGABYTE

Kind = Literal["text", "parquet", "workbook"]

_KINDS: dict[bytes, Kind] = {
    b"PAR1\x15": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}
_NOT_TEXT = {
    "parquet": "a Parquet file, not text",
    "workbook": "a zip archive or an Excel workbook, not text",
}
_OTHER_FORMATS = {
    b"SQLite format 3\0": "an SQLite database; export the table as CSV",
    b"ARROW1\0": "an Arrow file; save it as Parquet",
    b"Obj\x01": "an Avro file; export it as JSON Lines or Parquet",
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"\x04\x22\x4d\x18": "compressed with lz4; unpack it",
}


class Source:
    """An open input. Every pass sees the same bytes, even if the file grows meanwhile.

    A pipe is copied to a temporary file as it is read. "-" is standard input.
    """

    def __init__(self, path: Path, max_bytes: int | None = None) -> None:
        self.name = "standard input" if str(path) == "-" else str(path)
        self._max_bytes = max_bytes
        self._pipe: IO[bytes] | None = None
        self._owns_pipe = str(path) != "-"
        self._size = 0
        self._unpacked: IO[bytes] | None = None
        try:
            opened = path.open("rb") if self._owns_pipe else sys.stdin.buffer
            if self._owns_pipe and stat.S_ISREG((status := os.fstat(opened.fileno())).st_mode):
                self._file: IO[bytes] = opened
                self._size = status.st_size
            else:
                self._pipe = opened
                self._file = temporary_file()
        except (OSError, ValueError) as error:
            raise self._unreadable(error) from None

    def close(self) -> None:
        self._file.close()
        if self._unpacked is not None:
            self._unpacked.close()
        self._drop_pipe()

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error that names this file, and the line if one is given."""
        where = self.name if line is None else f"{self.name}, line {line}"
        return InputError(f"{where}: {message}")

    def kind(self) -> Kind:
        return _kind_of(next(self._content(), b""))

    def check_whole(self) -> None:
        """Refuse an endless pipe, a bomb or a truncated archive now: parsing is far slower."""
        if self._pipe is not None or compression_of(self._read(0)):
            for _ in self._content():
                pass

    def chunks(self) -> Iterator[bytes]:
        """Yield a text's unpacked bytes from their start."""
        for number, chunk in enumerate(self._content()):
            if number == 0 and (kind := _kind_of(chunk)) != "text":
                raise self.error(f"this is {_NOT_TEXT[kind]}")
            yield chunk

    def as_file(self) -> IO[bytes]:
        """The unpacked content, for a library that seeks in it. It stays this object's to close."""
        self.check_whole()
        if not compression_of(self._read(0)):
            if self._max_bytes is not None and self._size > self._max_bytes:
                raise self._too_large(self._max_bytes)
            self._file.flush()
            return self._file
        if self._unpacked is None:
            try:
                self._unpacked = temporary_file()
                self._unpacked.writelines(self._content())
                self._unpacked.flush()
            except OSError as error:
                raise self.error(f"no room to unpack it in TMPDIR: {error.strerror}") from None
        return self._unpacked

    def _content(self) -> Iterator[bytes]:
        compression, total = compression_of(self._read(0)), 0
        try:
            for chunk in compression.unpack(self._stored()) if compression else self._stored():
                if total == 0:
                    self._refuse_other_formats(chunk)
                total += len(chunk)
                if self._max_bytes is not None and total > self._max_bytes:
                    raise self._too_large(self._max_bytes)
                yield chunk
        except UnpackError as error:
            raise self.error(str(error)) from None

    def _refuse_other_formats(self, start: bytes) -> None:
        if compression_of(start):
            raise self.error("this is compressed twice; unpack it once")
        if start[257:262] == b"ustar" and b"\0" in start[:257]:
            raise self.error("this is a tar archive; unpack it")
        for signature, kind in _OTHER_FORMATS.items():
            if start.startswith(signature):
                raise self.error(f"this is {kind}")

    def _too_large(self, limit: int) -> InputError:
        return self.error(f"larger than the limit of {limit // MEGABYTE} MB")

    def _stored(self) -> Iterator[bytes]:
        offset = 0
        while chunk := self._read(offset):
            offset += len(chunk)
            yield chunk

    def _read(self, offset: int) -> bytes:
        try:
            if offset < self._size or self._pipe is None:
                self._file.seek(offset)
                return self._file.read(min(CHUNK_BYTES, self._size - offset))
            chunk = self._pipe.read(CHUNK_BYTES)
            self._file.seek(0, io.SEEK_END)
            self._size += self._file.write(chunk)
        except OSError as error:
            raise self._unreadable(error) from None
        if not chunk:
            self._drop_pipe()
        if self._size > MAX_PIPED_BYTES:
            raise self.error(
                f"more than the limit of {MAX_PIPED_BYTES // MEGABYTE} MB from a pipe; "
                "save it as a file first"
            )
        return chunk

    def _drop_pipe(self) -> None:
        if self._pipe is not None and self._owns_pipe:
            self._pipe.close()
        self._pipe = None

    def _unreadable(self, error: Exception) -> InputError:
        return self.error(f"cannot be read: {getattr(error, 'strerror', None) or error}")


def temporary_file() -> IO[bytes]:
    import tempfile  # slow to import, and most runs need none

    return tempfile.TemporaryFile()


def _kind_of(start: bytes) -> Kind:
    return next((kind for signature, kind in _KINDS.items() if start.startswith(signature)), "text")
