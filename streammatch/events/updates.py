"""What an update makes of the event that a request came with."""

from collections.abc import Mapping
from typing import Any, Final

import msgspec

from streammatch.events.data import read_field
from streammatch.events.types import Event

UPDATABLE: Final = (
    *("side", "location", "ttl", "data", "owner", "avoid", "max_distance", "members", "roles"),
    *("latencies", "overlap", "min_location", "max_location", "teams"),
)


def updated(event: Event, update: Event, has_lists: bool) -> Event:
    """Each field that the update gives is replaced; in a pool that `has_lists`, each list."""
    given: dict[str, Any] = {
        name: value for name in UPDATABLE if (value := getattr(update, name)) is not None
    }
    if update.avoid == ():
        del given["avoid"]
    if not update.side:
        given.pop("side", None)
    if has_lists and "overlap" in given:
        old, new = read_field("overlap", event.overlap), read_field("overlap", update.overlap)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            given["overlap"] = {**old, **{k: v for k, v in new.items() if v is not None}}
    return msgspec.structs.replace(event, **given)
