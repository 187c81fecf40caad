"""A log as a header and rows of text cells: a table, or JSON objects to be mapped."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol

import msgspec

from streammatch.errors import EventError
from streammatch.eventlog.columns import (
    COMMON_FIELDS,
    Cells,
    Header,
    find_header,
    looks_like_data,
    named_headings,
)
from streammatch.eventlog.json_text import BAD_JSON, Blocks, filled_lines
from streammatch.events import MAX_EVENT_BYTES, MAX_NESTING
from streammatch.tables.delimited import BROKEN_QUOTE, MAX_COLUMNS, MAX_TITLE_ROWS, filled_width
from streammatch.tables.grid import open_grid
from streammatch.tables.text import GARBLED, TextFile, is_garbled
from streammatch.tables.typed_cells import cell_text

if TYPE_CHECKING:
    from streammatch.config.log import FileSettings
    from streammatch.config.mapping import EventMapping

_SAMPLED_OBJECTS = 1000
_MOST_LEVELS = 8  # of nested objects whose keys are columns


class Rows(Protocol):
    header: Header
    delimiter: str
    decimal: str | None

    def select(self, columns: Collection[int]) -> Iterator[tuple[int, Cells | EventError]]:
        """Yield each row with its line. It has a cell for each of `columns`, and maybe more."""


def table_rows(file: TextFile, settings: FileSettings) -> Rows:
    """Of anything but JSON."""
    return ParquetRows(file) if file.kind() == "parquet" else TableRows(file, settings)


class ParquetRows:
    delimiter = ","
    decimal: str | None = "."

    def __init__(self, file: TextFile) -> None:
        from streammatch.tables.parquet import ParquetTable

        self._table = ParquetTable(file)
        self.header = Header(file, None, self._table.names)

    def select(self, columns: Collection[int]) -> Iterator[tuple[int, Cells | EventError]]:
        for line, cells in self._table.select(list(columns)):
            yield line, dict(zip(columns, cells, strict=True))


class TableRows:
    """The rows of a delimited text or a sheet, below its header if it has one."""

    def __init__(self, file: TextFile, settings: FileSettings) -> None:
        self._table = open_grid(file, settings.delimiter, settings.sheet)
        self.delimiter = self._table.delimiter
        self.decimal = settings.decimal or self._table.decimal
        top = next(self._table.rows(), (1, []))
        line, cells = find_header(self._table.rows(), settings.events) or top
        self._written: list[str] = []
        if settings.header is False:
            self._first = top[0]
        elif settings.header is None and _needs_no_names(settings) and self._is_whole_row(cells):
            line = next(at for at, cells in self._table.rows() if self._is_whole_row(cells))
            file.note(f"took line {line} as data, not as a header; `header` in [log] changes that")
            self._first = line
        else:
            self._first, self._written = line + 1, cells
        if top[0] < line and settings.header is not False:
            taken = f"took line {line} as the header, and " if self._written else ""
            file.note(f"{taken}skipped lines {top[0]} to {line - 1}")
        self.header = Header(file, line if self._written else None, self._names(settings.columns))

    def _is_whole_row(self, cells: list[str]) -> bool:
        return len(cells) >= 0.7 * self._width and looks_like_data(cells)

    @cached_property
    def _width(self) -> int:
        widths = Counter(len(cells) for _, cells in islice(self._table.rows(), 2 * MAX_TITLE_ROWS))
        return max(widths, key=lambda width: (widths[width], width), default=0)

    def _names(self, given: Sequence[str]) -> list[str]:
        if self._written and not given:
            return self._written
        width = len(self._written) or self._width
        return [*given, *(str(number + 1) for number in range(len(given), width))]

    def select(self, columns: Collection[int]) -> Iterator[tuple[int, Cells | EventError]]:
        names, width, written = self.header.names, len(self.header.names), self._written
        last = max(columns, default=0)
        named_width = filled_width(names)
        for line, cells in self._table.rows():
            if line < self._first:
                continue
            if not cells:
                yield line, EventError("malformed", BROKEN_QUOTE)
            elif len(cells) > width and any(cells[width:]):
                message = (
                    f"the row has {filled_width(cells)} cells and the "
                    f"{'header' if written else 'table'} {named_width}; "
                    f"a cell that holds {self.delimiter!r} needs quotes"
                )
                yield line, EventError("malformed", message)
            elif cells[-1:] == written[-1:] and [cells[0].lstrip("\ufeff"), *cells[1:]] == written:
                self._table.file.note("skipped repeats of the header")
            else:
                if named_width < width and any(cells[named_width:]):
                    self._table.file.note("ignored cells to the right of the last named column")
                if len(cells) > last:
                    yield line, cells
                else:  # not padded: a short row must not cost as much as the header is wide
                    yield line, {at: cells[at] if at < len(cells) else "" for at in columns}


def _needs_no_names(settings: FileSettings) -> bool:
    numbered = any(mapping.named_columns() for mapping in settings.events)
    return bool(settings.columns) or (numbered and not named_headings(settings.events))


class ObjectRows:
    """JSON objects as rows. The keys of the first thousand are the columns; `a.b` is b within a."""

    delimiter = ","
    decimal: str | None = "."

    def __init__(self, file: TextFile, blocks: Blocks) -> None:
        self._file = file
        self._blocks = blocks
        keys: dict[str, None] = {}
        for _, fields in islice(self._objects(), _SAMPLED_OBJECTS):
            if isinstance(fields, dict) and len(keys) < MAX_COLUMNS:
                keys.update(dict.fromkeys(fields))
        self.header = Header(file, None, list(keys))

    def select(self, columns: Collection[int]) -> Iterator[tuple[int, Cells | EventError]]:
        """Yield each object with its line, as a cell for each of `columns`."""
        keys = {column: self.header.names[column] for column in columns}
        unseen = set(COMMON_FIELDS) - {"type", *self.header.names}
        for line, fields in self._objects():
            if isinstance(fields, EventError):
                yield line, fields
                continue
            if not unseen.isdisjoint(fields):
                unseen.remove(late := min(unseen & fields.keys()))
                self._file.note(
                    f"ignored the key {late!r}, first seen on line {line}: "
                    f"only the keys of the first {_SAMPLED_OBJECTS:,} objects are read"
                )
            yield line, _cells(fields, keys)

    def are_plain_events(self, mappings: Sequence[EventMapping]) -> bool:
        """Whether this log needs no mapping, like the output of `generate`."""
        names = self.header.names
        return {"id", "time"} <= set(names) and not self.header.has_columns_of(mappings)

    def _objects(self) -> Iterator[tuple[int, dict[str, Any] | EventError]]:
        for block in self._blocks():
            for line, text in filled_lines(block):
                yield line, _flat_object(text)


def _flat_object(text: bytes) -> dict[str, Any] | EventError:
    if len(text) > MAX_EVENT_BYTES:
        return EventError("too_large", f"the row has {len(text)} bytes; at most {MAX_EVENT_BYTES}")
    try:
        fields = msgspec.json.decode(text, type=dict[str, Any])
    except BAD_JSON as error:
        if is_garbled(text.decode(errors="surrogateescape")):
            return EventError("bad_encoding", GARBLED)
        return EventError("malformed", f"not a valid JSON object ({error})")
    level = fields
    for _ in range(_MOST_LEVELS - 1):
        level = {
            f"{outer[:100]}.{inner}": value
            for outer, values in level.items()
            if isinstance(values, dict)
            for inner, value in values.items()
        }
        if not level:
            break
        fields = fields | level
    return fields


def _cells(fields: dict[str, Any], keys: dict[int, str]) -> Cells | EventError:
    try:
        return {column: cell_text(fields.get(key)) for column, key in keys.items()}
    except RecursionError:
        return EventError("too_deep", f"the row is nested deeper than {MAX_NESTING} levels")
