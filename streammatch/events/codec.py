"""Events from JSON, and events and decisions to it.

Plain events are decoded in one strict pass. Anything else takes a slower path, which either
normalises it or says exactly what is wrong. Whatever the bytes, only `EventError` is raised.
"""

import json
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Final

import msgspec
from msgspec import Raw

from streammatch.errors import EventError, quote
from streammatch.events.checks import CheckedEvent, event_from_mapping, readable_id
from streammatch.events.data import check_nesting, too_deep
from streammatch.events.types import OPTIONAL_FIELDS, Event

MAX_EVENT_BYTES: Final = 256 * 1024  # two requests' data must fit one Kafka record

Fields = tuple[str, ...]

NEEDS_A_REGISTRY: Final = "looks like a schema registry's format, which needs [kafka.registry]"

_BYTE_ORDER_MARK: Final = b"\xef\xbb\xbf"
_BAD_JSON: Final = (ValueError, RecursionError)
_KEPT_AS_TEXT: Final = ("data", *OPTIONAL_FIELDS)

_CHECKED: Final = [
    field
    for field in msgspec.structs.fields(CheckedEvent)
    if field.name not in ("location", *_KEPT_AS_TEXT)
]
# The checks' own fields, with a location that is not nested, and data kept digit for digit. Not a
# subclass of them, since each level of classes slows every read of a field.
_Plain: Any = msgspec.defstruct(
    "_Plain",
    [
        *((field.name, field.type, field.default) for field in _CHECKED),
        ("location", int | float | str | list[float] | dict[str, float] | None, None),
        *((name, Raw, None) for name in _KEPT_AS_TEXT),
    ],
    bases=(Event,),
    module=__name__,
)


_Stored: Any = msgspec.defstruct(
    "_Stored",
    [("avoid", list[str], ()), *((name, Raw, None) for name in _KEPT_AS_TEXT)],
    bases=(Event,),
    module=__name__,
)
_Unread = msgspec.defstruct("_Unread", [(name, Raw, None) for name in Event.__struct_fields__])

_decode_unread: Final = msgspec.json.Decoder(_Unread).decode
_decode_stored: Final = msgspec.json.Decoder(list[_Stored]).decode
_encoder: Final = msgspec.json.Encoder()

encode_json: Final = _encoder.encode
encode_lines: Final = _encoder.encode_lines
# Raises ValueError or RecursionError on all but plain events, and checks no size.
decode_plain: Final[Callable[[bytes], Event]] = msgspec.json.Decoder(_Plain).decode


def decode_event(text: bytes | None, recorded: bool = False, overlap: Fields = ()) -> Event:
    """Read one JSON event, or raise `EventError`.

    `recorded` allows a recording's own types. `overlap` names further fields to keep.
    """
    if text and overlap:
        return with_overlap(decode_event(text, recorded), text, overlap)
    if text and len(text) <= MAX_EVENT_BYTES:
        try:
            return decode_plain(text)
        except _BAD_JSON:
            pass
    return decode_slowly(text, recorded)


def decode_slowly(text: bytes | None, recorded: bool = False) -> Event:
    """`decode_event` without its first try, for a caller that has made that try already."""
    if not text:
        raise EventError("malformed", "the event is empty")
    if len(text) > MAX_EVENT_BYTES:
        raise EventError("too_large", f"the event has {len(text)} bytes; at most {MAX_EVENT_BYTES}")
    try:
        return event_from_mapping(_read_fields(text), recorded)
    except Exception as error:
        raise EventError.of(error) from None


def with_overlap(event: Event, text: bytes, overlap: Fields) -> Event:
    """The event that was decoded from `text`, with these fields of it as its `overlap`."""
    try:
        found = msgspec.structs.astuple(_decoder_of(overlap)(text.removeprefix(_BYTE_ORDER_MARK)))
    except RecursionError:
        raise too_deep() from None
    lists = {name: raw for name, raw in zip(overlap, found, strict=True) if raw is not None}
    return msgspec.structs.replace(event, overlap=Raw(encode_json(lists))) if lists else event


@lru_cache(maxsize=16)
def _decoder_of(fields: Fields) -> Callable[[bytes], Any]:
    names = {f"field_{number}": name for number, name in enumerate(fields)}
    lists = msgspec.defstruct("_Lists", [(name, Raw, None) for name in names], rename=names)
    return msgspec.json.Decoder(lists).decode


def decode_or_error(
    text: bytes | None, recorded: bool = False, overlap: Fields = ()
) -> Event | EventError:
    """Like `decode_event`, but hands the error back."""
    try:
        return decode_event(text, recorded, overlap)
    except EventError as error:
        # A kept error must not keep its frames alive.
        return EventError(error.cause, error.message, error.request)


def decode_lines(
    text: bytes, recorded: bool = False, overlap: Fields = ()
) -> list[Event | EventError | None]:
    """Read JSON Lines: one result for each line, None where the line is blank."""
    lines = text.splitlines()
    is_small = len(text) <= MAX_EVENT_BYTES or max(map(len, lines)) <= MAX_EVENT_BYTES
    try:
        if is_small and not overlap:
            return list(map(decode_plain, lines))
    except _BAD_JSON:
        pass
    return [decode_or_error(line, recorded, overlap) if line.strip() else None for line in lines]


def decode_stored(text: bytes) -> list[Event]:
    """Read back a JSON array of events that were admitted once, and so need no checks."""
    return list(_decode_stored(text))


def _read_fields(text: bytes) -> dict[str, Any]:
    text = text.removeprefix(_BYTE_ORDER_MARK)
    try:
        fields = msgspec.structs.asdict(_decode_unread(text))
        for name in ("location", "lat", "lon"):
            check_nesting(bytes(fields[name] or b""))
        return {
            name: raw if name in _KEPT_AS_TEXT else msgspec.json.decode(raw)
            for name, raw in fields.items()
            if raw is not None
        }
    except RecursionError:
        raise too_deep() from None
    except ValueError as error:
        raise _explain_bad_json(text, error) from None


def _explain_bad_json(text: bytes, error: ValueError) -> EventError:
    try:
        # The standard parser takes NaN and Infinity, and so can say which field holds one.
        document = json.loads(text)
        if not isinstance(document, dict):
            return EventError("malformed", f"an event is a JSON object, not {quote(text)}")
        for key, value in document.items():
            try:
                json.dumps(value, allow_nan=False)
            except ValueError:
                message = f"{quote(key)} holds NaN or an infinite number"
                return EventError("not_finite", message, readable_id(document.get("id")))
    except _BAD_JSON:
        pass
    hint = f"; it {NEEDS_A_REGISTRY}" if text.startswith(b"\0\0") else ""
    return EventError("malformed", f"not valid JSON ({error}): {quote(text)}{hint}")
