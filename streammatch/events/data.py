"""A request's `data`: JSON that is kept as it was written, and handed back untouched."""

import re
from typing import Any, Final

import msgspec
from msgspec import Raw

from streammatch.errors import EventError
from streammatch.events.types import OPTIONAL_FIELDS, Event

MAX_NESTING: Final = 64
_STRING_OR_BRACKET: Final = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"|[\[\]{}]')


def keep_data(data: Any, name: str = "data") -> Any:
    """Check a request's `data`, and return it in a form that is safe to hold and to publish."""
    if not isinstance(data, Raw):
        return data
    text = bytes(data)
    try:
        text.decode()
    except UnicodeDecodeError:
        raise EventError("malformed", f"{name} is not valid UTF-8") from None
    check_nesting(text)
    # Inside valid JSON a line break can only be white space, and it would split a JSON line.
    return Raw(text.replace(b"\n", b" ").replace(b"\r", b" "))


def storable(event: Event) -> Event:
    """The event with its optional fields made safe in the same way, or dropped if they cannot be.

    A pool that reads such a field rejects the event, and any other pool must not.
    """
    changes = {}
    for name in OPTIONAL_FIELDS:
        if isinstance(value := getattr(event, name), Raw):
            try:
                changes[name] = keep_data(value)
            except EventError:
                changes[name] = None
    return msgspec.structs.replace(event, **changes) if changes else event


def read_field(name: str, value: Any) -> Any:
    """An optional field as Python objects; refused if `storable` would drop it."""
    return plain_data(keep_data(value, name), name)


def plain_data(data: Any, name: str = "data") -> Any:
    """`data` as Python objects, even if it was kept as JSON text."""
    try:
        return msgspec.json.decode(data) if isinstance(data, Raw) else data
    except (ValueError, RecursionError) as error:
        raise EventError("malformed", f"{name} cannot be read: {error}") from None


def check_nesting(text: bytes) -> None:
    """Refuse valid JSON that a later reader, deeper in its stack, might not get through."""
    if text.count(b"[") + text.count(b"{") <= MAX_NESTING:
        return
    depth = 0
    for token in _STRING_OR_BRACKET.findall(text):
        depth += (token in (b"[", b"{")) - (token in (b"]", b"}"))
        if depth > MAX_NESTING:
            raise too_deep()


def too_deep() -> EventError:
    return EventError("too_deep", f"the event is nested deeper than {MAX_NESTING} levels")
