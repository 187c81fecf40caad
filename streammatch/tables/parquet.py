"""A Parquet file as rows of text cells, a page of each column at a time.

Lines are numbered as in a CSV export: the names are line 1. `a.b` is the field b of the struct a.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from streammatch.errors import missing_extra
from streammatch.tables.compression import MAX_RATIO, grows_too_much
from streammatch.tables.delimited import MAX_COLUMNS, Row
from streammatch.tables.text import TextFile
from streammatch.tables.typed_cells import cell_text, number_text

MAX_ROWS_PER_BYTE = 20  # once past a million rows; a column of times alone takes more room
_FREE_ROWS = 1_000_000
_MAX_DEPTH = 8
_BATCH_CELLS = 16_384
_BATCH_ROWS = 1024
_BUFFER_BYTES = 1 << 16


class ParquetTable:
    delimiter = ","
    decimal: str | None = "."

    def __init__(self, file: TextFile) -> None:
        self.file = file
        try:
            import pyarrow.parquet
        except ImportError:
            raise file.error(missing_extra("a Parquet file", "parquet")) from None
        packed = file.as_file()
        self._size = packed.seek(0, os.SEEK_END)
        with self._errors_explained():
            self._open: Callable[[], Any] = partial(
                pyarrow.parquet.ParquetFile, packed, pre_buffer=False, buffer_size=_BUFFER_BYTES
            )
            table = self._open()
            self._check_size(table.metadata)
            self._paths = list(_paths(table.schema_arrow))
        if len(self._paths) > MAX_COLUMNS:
            raise file.error(f"more than the limit of {MAX_COLUMNS:,} columns")
        self.names = [".".join(path).strip() for path in self._paths]

    def rows(self) -> Iterator[Row]:
        yield 1, self.names
        for line, cells in self.select(range(len(self.names))):
            if any(cells):
                yield line, list(cells)

    def select(self, columns: Sequence[int]) -> Iterator[tuple[int, tuple[str, ...]]]:
        """Yield every row's line and its cells in these columns. No other column is read."""
        paths = [self._paths[column] for column in columns]
        rows = max(1, min(_BATCH_ROWS, _BATCH_CELLS // max(1, len(paths))))
        line, unpacked = 2, 0
        with self._errors_explained():
            outermost = list(dict.fromkeys(path[0] for path in paths))
            for batch in self._open().iter_batches(rows, columns=outermost, use_threads=False):
                unpacked += batch.nbytes
                if grows_too_much(self._size, unpacked, 10 * MAX_RATIO):  # by repeated values
                    raise self._grows(10 * MAX_RATIO)
                cells = [_texts(_column_at(batch, path)) for path in paths]
                yield from enumerate(zip(*cells, strict=True), line)
                line += batch.num_rows

    def _check_size(self, metadata: Any) -> None:
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        if grows_too_much(self._size, sum(group.total_byte_size for group in groups)):
            raise self._grows(MAX_RATIO)
        rows = sum(group.num_rows for group in groups)
        if rows > max(_FREE_ROWS, MAX_ROWS_PER_BYTE * self._size):
            raise self.file.error(
                f"{rows:,} rows in {self._size:,} bytes are more than the limit of "
                f"{MAX_ROWS_PER_BYTE} for each byte; if that is right, export it as CSV"
            )

    def _grows(self, ratio: int) -> Exception:
        return self.file.error(
            f"the Parquet data grows more than the limit of {ratio:,} times; "
            "if that is right, export it as CSV"
        )

    @contextmanager
    def _errors_explained(self) -> Iterator[None]:
        from pyarrow import ArrowException

        try:
            yield
        except (ArrowException, OSError, ValueError, OverflowError, KeyError) as error:
            problem = " ".join(str(error).split())[:300]
            raise self.file.error(f"the Parquet data is damaged or unreadable: {problem}") from None
        except RecursionError:
            raise self.file.error("a column is nested too deeply") from None


def _paths(fields: Any, outer: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    from pyarrow import types

    for field in fields:
        yield (path := (*outer, field.name))
        if types.is_struct(field.type) and len(path) < _MAX_DEPTH:
            yield from _paths(field.type, path)


def _column_at(batch: Any, path: tuple[str, ...]) -> Any:
    column = batch.column(path[0])
    for name in path[1:]:
        column = column.flatten()[column.type.get_field_index(name)]
    return column


def _texts(column: Any) -> list[str]:
    import pyarrow
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if types.is_timestamp(kind) and kind.tz:
        naive = column.view(pyarrow.timestamp(kind.unit))
        return [text and f"{text}+00:00" for text in _texts(naive)]
    if types.is_duration(kind):
        per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        counts = column.view(pyarrow.int64()).to_pylist()
        return ["" if count is None else number_text(count / per_second) for count in counts]
    if types.is_float32(kind):  # 0.1 must not become 0.10000000149
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    elif types.is_temporal(kind) or types.is_integer(kind):
        return [text or "" for text in column.cast(pyarrow.string()).to_pylist()]
    elif types.is_string(kind):  # which need not be valid UTF-8
        column = column.view(pyarrow.binary())
    return list(map(cell_text, column.to_pylist(maps_as_pydicts="lossy")))
