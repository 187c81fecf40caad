"""Events from rows of text cells: each row yields one event for each mapping."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from streammatch.errors import EventError
from streammatch.eventlog.columns import FIELDS, RANGE_FIELDS
from streammatch.eventlog.content import EventBatch, Stretch
from streammatch.eventlog.mapper import RowMapper
from streammatch.eventlog.rows import Rows
from streammatch.eventlog.time_reader import TimeReader, check_unit
from streammatch.events import Event
from streammatch.tables.compression import CHUNK_BYTES
from streammatch.tables.numbers import NumberReader
from streammatch.tables.text import TextFile

if TYPE_CHECKING:
    from streammatch.config.log import FileSettings
    from streammatch.config.models import Config

# What R, pandas, spreadsheets and databases write for a missing value.
BLANK_WORDS = (
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "<NA>",
    "NULL",
    "null",
    "\\N",
    "None",
    "NaN",
    "nan",
    "NaT",
)
_BATCH_EVENTS = 1000
_NUMERIC_FIELDS = ("time", "since", "ttl", "max_distance", "location", "lat", "lon", *RANGE_FIELDS)


class RowEvents:
    """A log whose rows are turned into events, by the config's mapping or by column names.

    Where no column has ids, they are `row_name` and the row's number.
    """

    def __init__(
        self, file: TextFile, rows: Rows, config: Config, settings: FileSettings, row_name: str
    ) -> None:
        self._file = file
        self._rows = rows
        self._row_name = row_name
        self._time_unit = settings.time_unit
        self._bindings = rows.header.bind(settings.events, config)
        self.has_party_rows = any("party" in binding.columns for binding in self._bindings)
        numbers = NumberReader(file, rows.delimiter, rows.decimal, self._numeric_cells)
        times = TimeReader(file, settings, self._written_dates)
        blanks = BLANK_WORDS if settings.blanks is None else settings.blanks
        self._mapper = RowMapper(file, rows.header, config, numbers, times, blanks)

    def survey(self) -> Iterator[Stretch]:
        count = 0
        times: list[float] = []
        unit_known = self._time_unit is not None
        translated = (name for binding in self._bindings for name in binding.values)
        for line, row in self._rows.select(self._columns_of(["time", *translated])):
            if isinstance(row, EventError):
                count += 1
                continue
            for binding in self._bindings:
                if not self._mapper.skips(binding, row):
                    count += 1
                    try:
                        times.append(self._mapper.seconds(binding.cells("time", row), line))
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
                    if not self._mapper.skips(binding, row):
                        row_id = f"{self._row_name}{number}"
                        events.append(self._mapper.event(binding, row, line, row_id))
            lines += [line] * (len(events) - len(lines))
            if events and (len(events) >= _BATCH_EVENTS or held >= CHUNK_BYTES):
                yield EventBatch(events, lines)
                events, lines, held = [], [], 0
        if events:
            yield EventBatch(events, lines)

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
