"""What a well-formed event is, whichever pool it is for.

`CheckedEvent` states every check, once. Plain JSON is decoded straight into it. Any other spelling
(a date, a numeric id) is first normalised, and then converted into the same type. The rest of this
module gives no verdict on a normalised value: it only words a refusal.
"""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Final

import msgspec
from msgspec import Meta

from streammatch.errors import EventError, quote
from streammatch.events.timestamps import is_numeric, parse_time
from streammatch.events.types import DEFAULT_POOL, EVENT_TYPES, OPTIONAL_FIELDS, Event, EventType

MAX_NAME_LENGTH: Final = 1024
MAX_AVOIDED: Final = 10_000
MAX_SECONDS: Final = 1e11  # from here up a time is in milliseconds, and a ttl is no limit

_RECORDED_TYPES: Final = ("expire", "state")
_BLANK_IS_ABSENT: Final = ("since", "ttl", "max_distance")  # as a CSV turned into JSON has them
_Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
_Seconds = Annotated[float, Meta(gt=-MAX_SECONDS, lt=MAX_SECONDS)]


class CheckedEvent(Event, frozen=True, gc=False, omit_defaults=True):
    """`location` is for the pool's metric to check."""

    id: _Name | None = None
    type: EventType = "request"
    time: _Seconds | None = None
    pool: _Name = DEFAULT_POOL
    side: Annotated[str, Meta(max_length=MAX_NAME_LENGTH)] | None = None
    since: _Seconds | None = None
    ttl: Annotated[float, Meta(gt=0)] | None = None
    owner: _Name | None = None
    avoid: Annotated[list[_Name], Meta(max_length=MAX_AVOIDED)] = ()  # type: ignore[assignment]
    max_distance: Annotated[float, Meta(ge=0)] | None = None
    lat: None = None  # normalising moves these into `location`
    lon: None = None


def event_from_mapping(
    fields: Mapping[str, Any], recorded: bool = False, overlap: tuple[str, ...] = ()
) -> Event:
    """Normalise and check an event's fields, or raise `EventError`.

    `recorded` allows a recording's own types. Unknown keys are ignored, but for those of `overlap`.
    """
    plain: dict[str, Any] = {}
    try:
        for field, normalise in _NORMALISERS.items():
            value = fields.get(field)
            if value is not None and not (field in _BLANK_IS_ABSENT and _is_blank(value)):
                plain[field] = normalise(field, value)
        if type(fields.get("avoid")) is tuple and not fields["avoid"]:  # an `Event`'s default
            del plain["avoid"]
        if "location" not in plain:
            position = {"lat": fields.get("lat"), "lon": fields.get("lon")}
            if position["lat"] is not None or position["lon"] is not None:
                plain["location"] = position
        if lists := {name: fields[name] for name in overlap if fields.get(name) is not None}:
            plain["overlap"] = lists
        trusted = _take_trusted(plain) if recorded else None
        try:
            values = msgspec.structs.astuple(msgspec.convert(plain, CheckedEvent))
        except msgspec.ValidationError:
            raise _first_refusal(plain) from None
    except EventError as error:
        error.request = readable_id(fields.get("id"))
        raise
    event = Event(*values)
    return msgspec.structs.replace(event, **trusted) if trusted else event


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def _take_trusted(fields: dict[str, Any]) -> dict[str, Any]:
    """What only a recording may hold: its own types; and, from format 1, a side of any length."""
    trusted = {}
    if isinstance(fields.get("type"), str) and fields["type"] in _RECORDED_TYPES:
        trusted["type"] = fields.pop("type")
    if isinstance(fields.get("side"), str):
        trusted["side"] = fields.pop("side")
    return trusted


def readable_id(value: object) -> str | None:
    """The id by which to name a rejected event, if it has one that passes."""
    try:
        id = _name("id", value)
    except EventError:
        return None
    return id if isinstance(id, str) and _passes("id", id) else None


def checked_name(field: str, value: object) -> str:
    """Return `value` as a name, such as an id is, or raise an `EventError` that names `field`."""
    name = _name(field, value)
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME_LENGTH:  # `_passes` is too slow
        raise _bad_name(field, name)
    return name


def finite_number(field: str, value: object, cause: str = "bad_field") -> float:
    """Return `value` as a finite float, or raise an `EventError` that names `field`."""
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise EventError(cause, f"{field} must be a number, not {quote(value)}")
    try:
        number = float(value)
    except (OverflowError, TypeError, ValueError):
        number = math.inf
    if not math.isfinite(number):
        raise EventError("not_finite", f"{field} must be a finite number, not {quote(value)}")
    return number


def written_number(field: str, value: object, cause: str = "bad_field") -> float:
    """Like `finite_number`, but it takes "1500" too, as many exporters write their numbers."""
    if isinstance(value, str) and is_numeric(value.strip()):
        value = float(value)
    return finite_number(field, value, cause)


def unknown_type(name: object) -> EventError:
    return EventError(
        "bad_field", f"type must be one of {', '.join(EVENT_TYPES)}, not {quote(name)}"
    )


def _name(field: str, value: object) -> object:
    if type(value) is int and abs(value) < 10**100:
        return str(value)
    if not isinstance(value, str):
        return value
    try:
        return value.encode().decode()  # which also makes a plain string of a subclass
    except UnicodeEncodeError:
        raise EventError("bad_field", f"{field} is not valid Unicode: {quote(value)}") from None


def _owners(field: str, value: object) -> object:
    if not isinstance(value, list | tuple | set | frozenset):
        return value
    return [_name(f"an owner in {field}", owner) for owner in value if owner is not None]


def _time(field: str, value: object) -> float:
    if hasattr(value, "isoformat"):
        value = value.isoformat()
    try:
        return parse_time(
            value if isinstance(value, str) else finite_number(field, value, "bad_time")
        )
    except ValueError as error:
        raise EventError("bad_time", f"{field}: {error}") from None


def _as_given(field: str, value: object) -> object:
    return value


_NORMALISERS: Final[dict[str, Callable[[str, Any], object]]] = {
    "id": _name,
    "type": lambda field, value: _name(field, value or "request"),
    "time": _time,
    "pool": _name,
    "side": _name,
    "location": _as_given,
    "since": _time,
    "ttl": written_number,
    "data": _as_given,
    "owner": _name,
    "avoid": _owners,
    "max_distance": written_number,
    **dict.fromkeys(OPTIONAL_FIELDS, _as_given),
}


def _passes(field: str, value: object) -> bool:
    try:
        msgspec.convert({field: value}, CheckedEvent)
    except msgspec.ValidationError:
        return False
    return True


def _first_refusal(fields: Mapping[str, Any]) -> EventError:
    field, value = next(item for item in fields.items() if not _passes(*item))
    if field == "type":
        return unknown_type(value)
    if field in ("time", "since"):
        return EventError("bad_time", f"{field}: {value:g} is out of range")
    if field == "ttl" and value == 0:
        return EventError("bad_field", "ttl must be above 0; leave it out for the pool's ttl")
    if field in ("ttl", "max_distance"):
        return EventError("bad_field", f"{field} must not be negative, but is {value:g}")
    if field != "avoid":
        return _bad_name(field, value)
    if not isinstance(value, list):
        return EventError("bad_field", f"avoid must be a list of owners, not {quote(value)}")
    if len(value) > MAX_AVOIDED:
        return EventError("too_large", f"avoid has {len(value)} owners; at most {MAX_AVOIDED}")
    return _bad_name("an owner in avoid", next(x for x in value if not _passes("owner", x)))


def _bad_name(field: str, value: object) -> EventError:
    if isinstance(value, str) and value:
        message = f"{field} has {len(value)} characters; at most {MAX_NAME_LENGTH}"
        return EventError("too_large", message)
    return EventError("bad_field", f"{field} must be a non-empty string, not {quote(value)}")
