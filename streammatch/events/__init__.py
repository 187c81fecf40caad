"""Events in and decisions out: their `types`, the `checks` on an event, and the JSON `codec`."""

from streammatch.events.checks import (
    MAX_AVOIDED,
    MAX_NAME_LENGTH,
    MAX_SECONDS,
    checked_name,
    event_from_mapping,
    finite_number,
    unknown_type,
    written_number,
)
from streammatch.events.codec import (
    MAX_EVENT_BYTES,
    decode_event,
    decode_lines,
    decode_or_error,
    decode_stored,
    encode_json,
    encode_lines,
)
from streammatch.events.data import MAX_NESTING, keep_data, plain_data, read_field, storable
from streammatch.events.types import ARRIVALS, DEFAULT_POOL, EVENT_TYPES, Decision, Event
from streammatch.events.updates import updated

__all__ = [
    "ARRIVALS",
    "DEFAULT_POOL",
    "EVENT_TYPES",
    "MAX_AVOIDED",
    "MAX_EVENT_BYTES",
    "MAX_NAME_LENGTH",
    "MAX_NESTING",
    "MAX_SECONDS",
    "Decision",
    "Event",
    "checked_name",
    "decode_event",
    "decode_lines",
    "decode_or_error",
    "decode_stored",
    "encode_json",
    "encode_lines",
    "event_from_mapping",
    "finite_number",
    "keep_data",
    "plain_data",
    "read_field",
    "storable",
    "unknown_type",
    "updated",
    "written_number",
]
