"""A log as a header and rows of text cells: a delimited table, or JSON objects to be mapped."""

from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any

import msgspec

from streammatch.config.log import EventMapping, LogSettings
from streammatch.errors import EventError
from streammatch.eventlog.columns import FIELDS, TEAM_FIELDS, Cells, Header, find_header
from streammatch.eventlog.json_text import BAD_JSON, Blocks, filled_lines
from streammatch.events import MAX_EVENT_BYTES, MAX_NESTING
from streammatch.tables.delimited import BROKEN_QUOTE, MAX_COLUMNS, DelimitedText, filled_width
from streammatch.tables.text import GARBLED, TextFile, is_garbled

_SAMPLED_OBJECTS = 1000


class TableRows:
    """The rows below a table's header."""

    def __init__(self, file: TextFile, settings: LogSettings) -> None:
        self._table = DelimitedText(file, settings.delimiter)
        self.delimiter = self._table.delimiter
        self.decimal = settings.decimal
        line, names = find_header(self._table.rows(), settings.events) or (1, [])
        self.header = Header(file, line, names)
        if (above := next(self._table.rows(), (line, []))[0]) < line:
            file.note(f"took line {line} as the header, and skipped lines {above} to {line - 1}")

    def select(self, columns: Collection[int]) -> Iterator[tuple[int, Cells | EventError]]:
        """Yield each row with its line. It has a cell for each of `columns`, and maybe more."""
        names, width = self.header.names, len(self.header.names)
        last = max(columns, default=0)
        named_width = filled_width(names)
        for line, cells in self._table.rows():
            if line <= self.header.line:
                continue
            if not cells:
                yield line, EventError("malformed", BROKEN_QUOTE)
            elif len(cells) > width and any(cells[width:]):
                message = (
                    f"the row has {filled_width(cells)} cells and the header {named_width}; "
                    f"a cell that holds {self.delimiter!r} needs quotes"
                )
                yield line, EventError("malformed", message)
            elif cells[-1] == names[-1] and [cells[0].lstrip("\ufeff"), *cells[1:]] == names:
                self._table.file.note("skipped repeats of the header")
            else:
                if named_width < width and any(cells[named_width:]):
                    self._table.file.note("ignored cells to the right of the last named column")
                if len(cells) > last:
                    yield line, cells
                else:  # not padded: a short row must not cost as much as the header is wide
                    yield line, {at: cells[at] if at < len(cells) else "" for at in columns}


class ObjectRows:
    """JSON objects as rows. The keys of the first thousand are the columns; `a.b` is b within a."""

    delimiter = ","
    decimal = "."

    def __init__(self, file: TextFile, blocks: Blocks) -> None:
        self._file = file
        self._blocks = blocks
        keys: dict[str, None] = {}
        for _, fields in islice(self._objects(), _SAMPLED_OBJECTS):
            if isinstance(fields, dict) and len(keys) < MAX_COLUMNS:
                keys.update(dict.fromkeys(fields))
        self.header = Header(file, 1, list(keys))

    def select(self, columns: Collection[int]) -> Iterator[tuple[int, Cells | EventError]]:
        """Yield each object with its line, as a cell for each of `columns`."""
        keys = {column: self.header.names[column] for column in columns}
        unseen = set(FIELDS) - {"type", *TEAM_FIELDS, *self.header.names}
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
    nested = {
        f"{outer[:100]}.{inner}": value
        for outer, values in fields.items()
        if isinstance(values, dict)
        for inner, value in values.items()
    }
    return fields | nested


def _cells(fields: dict[str, Any], keys: dict[int, str]) -> Cells | EventError:
    try:
        return {column: _cell(fields.get(key)) for column, key in keys.items()}
    except RecursionError:
        return EventError("too_deep", f"the row is nested deeper than {MAX_NESTING} levels")


def _cell(value: object) -> str:
    if value is None:
        return ""
    return value.strip() if isinstance(value, str) else msgspec.json.encode(value).decode()
