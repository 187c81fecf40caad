"""Text cells as the values of an event's fields. A cell that will not do raises ValueError."""

import re
from collections.abc import Sequence

import msgspec

from streammatch.errors import quote
from streammatch.eventlog.json_text import BAD_JSON
from streammatch.events import EVENT_TYPES, MAX_NAME_LENGTH, MAX_NESTING
from streammatch.events.timestamps import AmbiguousDateError, parse_date
from streammatch.tables.names import clean_name
from streammatch.tables.numbers import NumberReader, is_number
from streammatch.tables.remarks import Remarks

_TIME_OF_DAY = re.compile(r"\d\d?(?::\d\d|\s?[ap]\.?m)", re.I)
_REGION_AND_LATENCY = re.compile(r"([^:=]*[^:=\s])\s*[:=]\s*([^:=\s]+)")
_MOST_BRACKETS = 800  # of a party: fewer than could exhaust the stack
_MIDNIGHT = re.compile(r"[T ](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? AM)$")
_WORDS_FOR = {
    "request": "add added create created enqueue join joined new open opened requested submitted",
    "cancel": "canceled cancelled delete deleted dequeue leave left remove removed withdrawn",
    "update": "change changed modified modify move moved updated",
}
_TYPE_OF = {word: kind for kind, words in _WORDS_FOR.items() for word in words.split()}
_AXES = {"latitude": "lat", "longitude": "lon", "lng": "lon"}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def is_time_of_day(cell: str) -> bool:
    return _TIME_OF_DAY.match(cell) is not None


def is_date(cell: str) -> bool:
    try:
        parse_date(cell)
    except ValueError as error:
        return isinstance(error, AmbiguousDateError)
    return True


def could_be_a_time(cell: str) -> bool:
    return is_number(cell) or is_time_of_day(cell) or is_date(cell)


def event_type(cell: str, file: Remarks) -> str:
    """A type, or a common word for one. Any other is left to be rejected."""
    word = cell.lower()
    if word not in _TYPE_OF:
        return word
    file.note(f"read the type {word!r} as {_TYPE_OF[word]}; `values` in the mapping changes that")
    return _TYPE_OF[word]


def names_a_type(cell: str) -> str | None:
    word = cell.lower()
    return word if word in EVENT_TYPES else _TYPE_OF.get(word)


def truth(cell: str) -> bool:
    if cell.lower() not in _TRUTHS:
        raise ValueError(f"{quote(cell)} is neither true nor false")
    return _TRUTHS[cell.lower()]


def moment(cells: list[str]) -> str:
    """One written time from a date and a time of day, in either order."""
    if not all(cells):
        raise ValueError("a part of the time is blank")
    if not any(map(is_time_of_day, cells)):
        if len(cells[-1]) < 9:
            raise ValueError(f"{quote(cells[-1])} is not a time of day like 14:30")
        return cells[-1]  # a whole time, beside a column that repeats its date
    date, *rest = sorted(cells, key=is_time_of_day) if len(cells) == 2 else cells
    return " ".join([_MIDNIGHT.sub("", date), *rest])


def side(cell: str, sides: Sequence[str], file: Remarks) -> str:
    """The pool's own spelling of a side."""
    name = clean_name(cell)
    if name not in sides:
        alike = [each for each in sides if each.casefold() == name.casefold()]
        if len(alike) == 1:
            file.note("matched sides to the config's whatever their letter case")
            return alike[0]
    return name


def location(cells: list[str], metric_kind: str, numbers: NumberReader) -> object:
    """A location in the type that a metric of this kind takes."""
    cell = cells[0]
    if metric_kind == "point":
        return None
    if metric_kind in ("euclidean", "geo") and cell.count("[") + cell.count("{") > MAX_NESTING:
        raise ValueError(f"{quote(cell)} has more than the limit of {MAX_NESTING} brackets")
    if metric_kind == "euclidean":
        if len(cells) == 1 and cell.startswith("[") and (vector := _json(cell)) is not None:
            return vector
        return [numbers.parse(part) for part in (cells if len(cells) > 1 else _coordinates(cell))]
    if len(cells) > 1:
        advice = "; name the columns as lat and lon" if metric_kind == "geo" else ""
        raise ValueError(f"a {metric_kind} metric takes its location from one column{advice}")
    if metric_kind == "line":
        return numbers.parse(cell)
    if metric_kind == "geo":
        if isinstance(position := _json(cell), dict):
            return {_AXES.get(axis, axis): degrees for axis, degrees in position.items()}
        raise ValueError(f"{quote(cell)} is no position; a geo metric needs columns lat and lon")
    return clean_name(cell)


def names(cell: str) -> object:
    """A JSON list, or names parted by semicolons, bars or commas."""
    if cell.startswith("[") and isinstance(listed := _json(cell), list):
        return listed
    if cell.startswith("[") and cell.endswith("]"):  # as Python prints a list
        names = [name.strip().strip("'") for name in cell[1:-1].split(",")]
    else:
        names = [name.strip() for name in _parts(cell)]
    return [clean_name(name) for name in names if name]


def players(cell: str) -> object:
    """Of a party, or by team."""
    if cell.count("[") + cell.count("{") > _MOST_BRACKETS or (listed := _json(cell)) is None:
        raise ValueError(f'{quote(cell)} is not a JSON list such as [{{"location": 1500}}]')
    return listed


def latencies(cell: str, numbers: NumberReader) -> object:
    """A JSON object, or such as "eu:20;us:110"."""
    if cell.count("[") + cell.count("{") == 1 and isinstance(given := _json(cell), dict):
        return given
    parts = [_REGION_AND_LATENCY.fullmatch(part.strip()) for part in _parts(cell)]
    if not all(parts):
        raise ValueError(f"{quote(cell)} is not a list such as eu:20;us:110")
    return {clean_name(part[1]): numbers.parse(part[2]) for part in parts if part}


def data(names: list[str], cells: list[str]) -> object:
    """A cell's JSON as written, else its text. Several cells make an object of texts."""
    if len(cells) > 1:
        return dict(zip(names, cells, strict=True))
    try:
        return msgspec.json.decode(cells[0], type=msgspec.Raw).copy()
    except BAD_JSON:
        return cells[0]


def shown_id(id: object) -> str | None:
    """The id to name in a rejection, if it is fit to be shown."""
    return id if isinstance(id, str) and len(id) <= MAX_NAME_LENGTH else None


def _parts(cell: str) -> list[str]:
    mark = next((mark for mark in ";|" if mark in cell), ",")
    return [part for part in cell.split(mark) if part.strip()]


def _coordinates(cell: str) -> list[str]:
    text = cell.strip("()[] ")
    mark = next((mark for mark in (";", "|", ", ", " ") if mark in text), ",")
    return [part.strip() for part in text.split(None if mark == " " else mark)]


def _json(cell: str) -> object:
    try:
        return msgspec.json.decode(cell)
    except BAD_JSON:
        return None
