"""Events from rows of text cells: each row yields one event for each mapping."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import msgspec

from streammatch.errors import EventError
from streammatch.eventlog import cells as convert
from streammatch.eventlog.columns import FIELDS, Binding, Cells
from streammatch.eventlog.content import EventBatch, RowError, Stretch
from streammatch.eventlog.party_rows import MEMBER
from streammatch.eventlog.rows import ObjectRows, TableRows
from streammatch.eventlog.time_reader import TimeReader, check_unit
from streammatch.events import DEFAULT_POOL, MAX_EVENT_BYTES, Event, event_from_mapping
from streammatch.tables.delimited import clean_name
from streammatch.tables.numbers import AmbiguousNumberError, NumberReader, is_number
from streammatch.tables.source import CHUNK_BYTES
from streammatch.tables.text import GARBLED, TextFile, is_garbled

if TYPE_CHECKING:
    from streammatch.config.models import Config, PoolSettings

_BATCH_EVENTS = 1000
_NUMERIC_FIELDS = ("time", "since", "ttl", "max_distance", "location", "lat", "lon")
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+(?:09|1\d)")
_CAUSES = {
    **dict.fromkeys(("time", "since"), "bad_time"),
    **dict.fromkeys(("location", "lat", "lon"), "bad_location"),
}
# Where the config names a column for one of these, a blank cell is a fault and not a default.
_NEVER_BLANK = ("id", "pool", "side", "location", "lat", "lon")
_OF_TEAM_POOLS = ("members", "roles", "latencies")


class RowEvents:
    """A log whose rows are turned into events, by the config's mapping or by column names."""

    def __init__(self, file: TextFile, rows: TableRows | ObjectRows, config: Config) -> None:
        self._file = file
        self._rows = rows
        self._time_unit = config.log.time_unit
        self._pools = {name: config.pool(name) for name in config.pools}
        self._defaults = config.defaults
        has_teams = any(pool.teams for pool in config.every_pool())
        self._bindings = rows.header.bind(config.log.events, has_teams, config.overlap_fields())
        self.has_party_rows = any("party" in binding.columns for binding in self._bindings)
        self._numbers = NumberReader(file, rows.delimiter, rows.decimal, self._numeric_cells)
        self._times = TimeReader(file, config.log, self._written_dates)

    def survey(self) -> Iterator[Stretch]:
        count = 0
        times: list[float] = []
        unit_known = self._time_unit is not None
        for line, row in self._rows.select(self._columns_of(["time"])):
            if isinstance(row, EventError):
                count += 1
                continue
            for binding in self._bindings:
                if not binding.skips(row):
                    count += 1
                    try:
                        times.append(self._seconds(binding.cells("time", row), line))
                    except ValueError:
                        continue
            if len(times) >= _BATCH_EVENTS:
                if not unit_known:
                    check_unit(self._file, times)
                yield Stretch(count, times)
                count, times, unit_known = 0, [], True
        if not unit_known:
            check_unit(self._file, times)
        yield Stretch(count, times)

    def batches(self) -> Iterator[EventBatch]:
        events: list[Event | EventError] = []
        lines: list[int] = []
        held = 0
        used = self._columns_of(FIELDS)
        used.update(column for binding in self._bindings for column in binding.lists.values())
        for number, (line, row) in enumerate(self._rows.select(used), 1):
            if isinstance(row, EventError):
                events.append(row)
            else:
                held += sum(map(len, map(row.__getitem__, used)))
                for binding in self._bindings:
                    if not binding.skips(row):
                        events.append(self._event(binding, row, line, number))
            lines += [line] * (len(events) - len(lines))
            if events and (len(events) >= _BATCH_EVENTS or held >= CHUNK_BYTES):
                yield EventBatch(events, lines)
                events, lines, held = [], [], 0
        if events:
            yield EventBatch(events, lines)

    def _event(
        self, binding: Binding, row: Cells, line: int, row_number: int
    ) -> Event | EventError:
        fields: dict[str, Any] = dict(binding.constants)
        if "id" not in binding.columns:
            fields["id"] = f"row{row_number}{binding.id_suffix}"
        name = ""
        try:
            for name, columns in binding.columns.items():
                cells = [row[columns[0]]] if len(columns) == 1 else binding.cells(name, row)
                text = "".join(cells)
                if len(text) > MAX_EVENT_BYTES:
                    raise EventError("too_large", f"over {MAX_EVENT_BYTES} characters")
                if is_garbled(text):
                    raise EventError("bad_encoding", GARBLED)
                if text and name in _OF_TEAM_POOLS and not self._pool(fields).teams:
                    continue
                if text:
                    fields[name] = self._value(binding, name, cells, fields, line)
                elif name == "time" or self._needs(binding, name, fields):
                    raise ValueError(f"blank, so the event has no {name}")
        except (ValueError, EventError) as error:
            if isinstance(error, AmbiguousNumberError):
                raise self._file.error(f"{error} in [log]", line) from None
            cause = error.cause if isinstance(error, EventError) else _CAUSES.get(name, "bad_field")
            column = self._rows.header.describe(binding.columns[name])
            request = convert.shown_id(fields.get("party") or fields.get("id"))
            return RowError(cause, f"{column}: {error}", request, fields.get("time"))
        try:
            return self._finished(fields, binding, row)
        except EventError as error:
            request = error.request or convert.shown_id(fields.get("id"))
            return RowError(error.cause, error.message, request, fields["time"])

    def _finished(self, fields: dict[str, Any], binding: Binding, row: Cells) -> Event:
        is_member = "party" in fields and bool(self._pool(fields).teams)
        if is_member:
            fields["id"] = fields["party"]
        for name, column in binding.lists.items():
            if is_garbled(row[column]):
                raise EventError("bad_encoding", f"{name}: {GARBLED}")
            if row[column]:
                fields.setdefault("overlap", {})[name] = convert.names(row[column])
        event = event_from_mapping(fields)
        if is_member and event.type == "request" and event.members is None:
            return msgspec.structs.replace(event, type=MEMBER)
        return event

    @staticmethod
    def _needs(binding: Binding, name: str, fields: dict[str, Any]) -> bool:
        if "members" in fields and name in ("location", "lat", "lon"):
            return False
        return name in binding.named and name in _NEVER_BLANK and fields.get("type") != "cancel"

    def _value(
        self, binding: Binding, name: str, cells: list[str], fields: dict[str, Any], line: int
    ) -> object:
        """Convert a field's cells. `fields` has the type and the pool already."""
        cell = cells[0]
        match name:
            case "time" | "since":
                return self._seconds(cells, line)
            case "id":
                return cell + binding.id_suffix
            case "type":
                return cell.lower()
            case "side":
                return convert.side(cell, self._pool(fields).sides, self._file)
            case "location":
                return convert.location(cells, self._pool(fields).metric.kind, self._numbers)
            case "lat" | "lon" | "ttl" | "max_distance":
                return self._numbers.parse(cell)
            case "avoid" | "roles":
                return convert.names(cell)
            case "members":
                return convert.members(cell)
            case "latencies":
                return convert.latencies(cell, self._numbers)
            case "data":
                names = [self._rows.header.names[column] for column in binding.columns[name]]
                return convert.data(names, cells)
        return clean_name(cell)

    def _pool(self, fields: dict[str, Any]) -> PoolSettings:
        return self._pools.get(str(fields.get("pool", DEFAULT_POOL)), self._defaults)

    def _seconds(self, cells: list[str], line: int) -> float:
        text = cells[0] if len(cells) == 1 else convert.moment(cells)
        if "E+" in text and _ROUNDED.fullmatch(text):
            self._file.note("times written like 1.70671E+12 may have been rounded by a spreadsheet")
        if ":" in text:
            return self._times.read(text, line)
        try:
            number = self._numbers.parse(text)
        except AmbiguousNumberError as error:
            raise self._file.error(f"{error} in [log]", line) from None
        except ValueError:
            if is_number(text):
                raise
            return self._times.read(text, line)
        return self._times.read(number, line)

    def _columns_of(self, names: Sequence[str]) -> set[int]:
        return {
            column
            for binding in self._bindings
            for name in names
            for column in binding.columns.get(name, ())
        }

    def _cells_of(self, names: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
        columns = self._columns_of(names)
        for line, row in self._rows.select(columns):
            if not isinstance(row, EventError):
                yield line, [row[column] for column in columns]

    def _numeric_cells(self) -> Iterator[list[str]]:
        return (cells for _, cells in self._cells_of(_NUMERIC_FIELDS))

    def _written_dates(self) -> Iterator[tuple[int, str]]:
        return ((line, cell) for line, cells in self._cells_of(("time", "since")) for cell in cells)
