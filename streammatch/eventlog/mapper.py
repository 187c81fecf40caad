"""One event from one row of text cells. Logs and topics both go through here."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import msgspec

from streammatch.errors import EventError, quote
from streammatch.eventlog import cells as convert
from streammatch.eventlog.columns import (
    LOCATION_FIELDS,
    RANGE_FIELDS,
    TYPES_THAT_READ,
    Binding,
    Cells,
    Header,
)
from streammatch.eventlog.content import RowError
from streammatch.eventlog.party_rows import MEMBER
from streammatch.eventlog.time_reader import TimeReader
from streammatch.events import DEFAULT_POOL, MAX_EVENT_BYTES, Event, event_from_mapping
from streammatch.tables.names import clean_name
from streammatch.tables.numbers import AmbiguousNumberError, NumberReader, is_number
from streammatch.tables.remarks import Remarks
from streammatch.tables.text import GARBLED, is_garbled

if TYPE_CHECKING:
    from streammatch.config.models import Config, PoolSettings

_MOST_TOLD = 10
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+(?:09|1\d)")
_CAUSES = {
    **dict.fromkeys(("time", "since"), "bad_time"),
    **dict.fromkeys(LOCATION_FIELDS, "bad_location"),
}
# Where the config names a column for one of these, a blank cell is a fault and not a default.
_NEVER_BLANK = ("id", "pool", "side", *LOCATION_FIELDS)
# NA is also North America, Namibia, and a zone: a word for "no value" is a name in these.
_ALWAYS_NAMES = ("id", "type", "pool", "side", "roles", "data")
_NAMED_PLACES = ("matrix", "graph", "tree")
_OF_TEAM_POOLS = ("members", "roles", "latencies")
_NOT_ALWAYS_READ = frozenset((*_OF_TEAM_POOLS, *RANGE_FIELDS, *TYPES_THAT_READ))


class RowMapper:
    """`blanks` are the words that stand for no value. A live event need not have a time."""

    def __init__(
        self,
        source: Remarks,
        header: Header,
        config: Config,
        numbers: NumberReader,
        times: TimeReader,
        blanks: Collection[str],
        is_live: bool = False,
    ) -> None:
        self._source = source
        self._header = header
        self._pools = {name: config.pool(name) for name in config.pools}
        self._defaults = config.defaults
        self._numbers = numbers
        self._times = times
        self._blanks = frozenset(blanks)
        self._is_live = is_live
        self._passed_over: set[str] = set()  # words that `values` does not list

    def skips(self, binding: Binding, row: Cells) -> bool:
        """Whether the row has no such event. It looks only at the time, and at `values`."""
        for name in binding.values:
            if binding.translated(name, cell := row[binding.columns[name][0]]) is False:
                if cell not in binding.values[name] and len(self._passed_over) < _MOST_TOLD:
                    self._passed_over.add(cell)
                    self._source.note(f"passed over all whose {name} is {quote(cell)}")
                return True
        if not binding.is_optional:
            return False
        cells = binding.cells("time", row)
        if not all(not cell or self._means_blank(cell, "time") for cell in cells):
            return False
        if not binding.cancels:  # most requests are never cancelled
            column = self._header.describe(binding.columns["time"])
            self._source.note(f"made no event of the rows in which {column} is blank")
        return True

    def event(
        self, binding: Binding, row: Cells, line: int, row_id: str | None
    ) -> Event | RowError:
        """`row_id` serves where no column has ids."""
        fields: dict[str, Any] = dict(binding.constants)
        if row_id is not None and "id" not in binding.columns:
            fields["id"] = f"{binding.id_prefix}{row_id}{binding.id_suffix}"
        name = ""
        try:
            for name, columns in binding.columns.items():
                if name in _NOT_ALWAYS_READ and not self._reads(name, fields):
                    continue
                cells = [row[columns[0]]] if len(columns) == 1 else binding.cells(name, row)
                if name in binding.values:
                    cells = [binding.translated(name, cells[0]) or ""]
                if self._has_value(name, cells, fields):
                    fields[name] = self._value(binding, name, cells, fields, line)
                elif self._needs(binding, name, fields):
                    raise ValueError(f"blank, so the event has no {name}")
        except (ValueError, EventError) as error:
            if isinstance(error, AmbiguousNumberError):
                raise self._source.error(f"{error} in [log]", line) from None
            cause = error.cause if isinstance(error, EventError) else _CAUSES.get(name, "bad_field")
            column = self._header.describe(binding.columns[name])
            request = convert.shown_id(fields.get("party") or fields.get("id"))
            return RowError(cause, f"{column}: {error}", request, fields.get("time"))
        try:
            return self._finished(fields, binding, row)
        except EventError as error:
            request = error.request or convert.shown_id(fields.get("id"))
            return RowError(error.cause, error.message, request, fields.get("time"))

    def seconds(self, cells: list[str], line: int) -> float:
        text = cells[0] if len(cells) == 1 else convert.moment(cells)
        if "E+" in text and _ROUNDED.fullmatch(text):
            self._source.note(
                "times written like 1.70671E+12 may have been rounded by a spreadsheet"
            )
        if ":" in text:
            return self._times.read(text, line)
        try:
            number = self._numbers.parse(text)
        except AmbiguousNumberError as error:
            raise self._source.error(f"{error} in [log]", line) from None
        except ValueError:
            if is_number(text):
                raise
            return self._times.read(text, line)
        return self._times.read(number, line)

    def _reads(self, name: str, fields: dict[str, Any]) -> bool:
        if name in TYPES_THAT_READ:
            return fields.get("type") in TYPES_THAT_READ[name]
        pool = self._pool(fields)
        return pool.ranges if name in RANGE_FIELDS else bool(pool.teams)

    def _has_value(self, name: str, cells: list[str], fields: dict[str, Any]) -> bool:
        text = "".join(cells)
        if len(text) > MAX_EVENT_BYTES:
            raise EventError("too_large", f"over {MAX_EVENT_BYTES} characters")
        if is_garbled(text):
            raise EventError("bad_encoding", GARBLED)
        if cells[0] not in self._blanks or name in _ALWAYS_NAMES:
            return bool(text)
        if name == "location" and self._pool(fields).metric.kind in _NAMED_PLACES:
            return True
        return not all(not cell or self._means_blank(cell, name) for cell in cells)

    def _means_blank(self, cell: str, name: str) -> bool:
        if cell not in self._blanks:
            return False
        self._source.note(f"took {quote(cell)} under {name} as blank; `blanks` changes that")
        return True

    def _needs(self, binding: Binding, name: str, fields: dict[str, Any]) -> bool:
        if name == "time":
            return not self._is_live
        if name == "type":  # if requests have a word of their own, a blank is not one
            return "request" in binding.values.get(name, {}).values()
        if name not in binding.named or name not in _NEVER_BLANK:
            return False
        kind: str = fields.get("type", "request")
        if name in LOCATION_FIELDS:
            has_another = "members" in fields or self._pool(fields).default_location is not None
            return kind == "request" and not has_another
        return kind == "request" or (kind == "backfill" and name != "side")

    def _value(
        self, binding: Binding, name: str, cells: list[str], fields: dict[str, Any], line: int
    ) -> object:
        """Convert a field's cells. `fields` has the type and the pool already."""
        cell = cells[0]
        match name:
            case "time" | "since":
                return self.seconds(cells, line)
            case "id":
                return binding.id_prefix + cell + binding.id_suffix
            case "party":
                return binding.id_prefix + clean_name(cell)
            case "type":
                return convert.event_type(cell, self._source)
            case "side":
                return convert.side(cell, self._pool(fields).sides, self._source)
            case "location":
                return convert.location(cells, self._pool(fields).metric.kind, self._numbers)
            case "lat" | "lon" | "ttl" | "max_distance" | "min_location" | "max_location":
                return self._numbers.parse(cell)
            case "avoid" | "roles":
                return convert.names(cell)
            case "members" | "teams":
                return convert.players(cell)
            case "latencies":
                return convert.latencies(cell, self._numbers)
            case "all":
                return convert.truth(cell)
            case "data":
                names = [self._header.names[column] for column in binding.columns[name]]
                return convert.data(names, cells)
        return clean_name(cell)

    def _finished(self, fields: dict[str, Any], binding: Binding, row: Cells) -> Event:
        is_member = "party" in fields and bool(self._pool(fields).teams)
        if is_member:
            fields["id"] = fields["party"]
        if fields.get("all") and "id" not in binding.columns:
            fields.pop("id", None)
        for name, column in binding.lists.items():
            if is_garbled(row[column]):
                raise EventError("bad_encoding", f"{name}: {GARBLED}")
            if row[column]:
                fields.setdefault("overlap", {})[name] = convert.names(row[column])
        event = event_from_mapping(fields)
        if is_member and event.type == "request" and event.members is None:
            return msgspec.structs.replace(event, type=MEMBER)
        return event

    def _pool(self, fields: dict[str, Any]) -> PoolSettings:
        return self._pools.get(str(fields.get("pool", DEFAULT_POOL)), self._defaults)
