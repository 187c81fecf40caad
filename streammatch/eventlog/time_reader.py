"""The times of one log. What a single cell leaves open, the settings or the whole file decide."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from streammatch.errors import quote
from streammatch.events.timestamps import (
    MILLISECONDS_FROM,
    AmbiguousDateError,
    is_numeric,
    parse_date,
    parse_time,
    parse_zone,
    shows_day_first,
)

if TYPE_CHECKING:
    from streammatch.config.mapping import CellSettings
    from streammatch.tables.remarks import Remarks

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_DAY = 86_400
_SECONDS_IN = {"min": 60, "h": 3600, "d": _DAY}
_SPREADSHEET_EPOCH = 25_569  # 1970-01-01, as spreadsheets count days
_SPREADSHEET_DAYS = (36_526, 54_789)  # 2000 to 2050
# As seconds: 20240131 itself, or 202401311430 taken for milliseconds.
_DIGIT_DATE = re.compile(r"20[0-4]\d(?:0[1-9]|1[0-2])(?!00)[0-3]\d(?:\.000|[0-2]\.\d[0-5]\d)")
_SHORT_YEAR = re.compile(r"\d\d[/.]\d\d[/.]\d\d(?!\d)")


class TimeReader:
    """`written` gives every date in the file with its line; it is called only for 01/02/2024."""

    def __init__(
        self,
        file: Remarks,
        settings: CellSettings,
        written: Callable[[], Iterable[tuple[int, str]]],
    ) -> None:
        self._file = file
        self._unit = settings.time_unit
        self._zone = None if settings.timezone is None else parse_zone(settings.timezone)
        self._day_first = settings.day_first
        self._inferred_day_first: bool | None = None
        self._written = written
        self.has_settings = (self._unit, self._zone, self._day_first) != (None, None, None)

    def read(self, value: float | str, line: int) -> float:
        """Return seconds. A ValueError spoils one row, an InputError the whole file."""
        if isinstance(value, str):
            text = value.strip()
            if not is_numeric(text):
                return self._from_date(text, line)
            value = float(text)
        return parse_time(value) if self._unit is None else self._from_unit(value, self._unit)

    def _from_unit(self, number: float, unit: str) -> float:
        if unit == "spreadsheet":
            if not 0 <= number < 1e6:
                raise ValueError(f"{number} is out of range for a spreadsheet's date")
            seconds = round((number - _SPREADSHEET_EPOCH) * _DAY, 3)
            return self._in_zone(datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None))
        seconds = number * _SECONDS_IN[unit] if unit in _SECONDS_IN else number / _PER_SECOND[unit]
        if unit in _SECONDS_IN and not abs(seconds) < MILLISECONDS_FROM:
            raise ValueError(f"{number:g} {unit} is out of range")
        return parse_time(seconds)

    def _from_date(self, text: str, line: int) -> float:
        try:
            moment = parse_date(text, self._day_first)
        except AmbiguousDateError:
            if self._inferred_day_first is None:
                self._inferred_day_first = self._infer_day_first(text, line)
            moment = parse_date(text, self._inferred_day_first)
        if _SHORT_YEAR.match(text):
            self._file.note("read dates like 30/01/24 with the year last")
        return moment.timestamp() if moment.tzinfo else self._in_zone(moment)

    def _in_zone(self, moment: datetime) -> float:
        if self._zone is None:
            self._file.note("read dates without a zone as UTC; `timezone` in [log] changes that")
            return moment.replace(tzinfo=UTC).timestamp()
        local = moment.replace(tzinfo=self._zone)
        if local.utcoffset() != local.replace(fold=1).utcoffset():
            self._file.note(
                "some dates fall in the hour when clocks change; read them as before the change"
            )
        return local.timestamp()

    def _infer_day_first(self, ambiguous: str, line: int) -> bool:
        shown: dict[bool, str] = {}
        for number, text in self._written():
            if (day_first := shows_day_first(text)) is not None and day_first not in shown:
                shown[day_first] = f"{quote(text)} on line {number}"
        if len(shown) == 1:
            [(day_first, example)] = shown.items()
            self._file.note(f"read dates {'day' if day_first else 'month'} first, like {example}")
            return day_first
        if not shown and "." in ambiguous[:3]:
            self._file.note("read dotted dates day first; `day_first` in [log] changes that")
            return True
        why = f"the file has both {' and '.join(shown.values())}" if shown else "no date shows it"
        raise self._file.error(
            f"{quote(ambiguous)} is ambiguous: the day or the month may be first, and {why}; "
            "set `day_first` in [log] to true or false",
            line,
        )


def check_unit(file: Remarks, times: list[float]) -> None:
    """Speak up if a table's first times may be dates written as numbers, not seconds."""
    if not times:
        return
    if all(_DIGIT_DATE.fullmatch(f"{time:.3f}") for time in times):
        raise file.error(
            "the times look like dates run together, as 20240131 or 202401311430; write them "
            'like 2024-01-31 14:30, or set `time_unit` in [log] to "s" or "ms"'
        )
    low, high = _SPREADSHEET_DAYS
    if not low <= min(times) <= max(times) < high:
        return
    advice = 'set `time_unit` in [log] to "spreadsheet" or "s"'
    fine = [time for time in times if round(time, 4) != time]
    if fine and all(abs(time * _DAY - round(time * _DAY)) < 0.05 for time in fine):
        raise file.error(f"times like {fine[0]} look like a spreadsheet's days; {advice}")
    file.note(f"read times like {times[0]} as seconds, not days; to be sure, {advice}")
