"""Parties that a table gives as one row for each player.

Rows with the same party, pool and time are one request, whose id is the party's. If one of them is
bad, all are rejected: the party must not play short.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from streammatch.domain.terms import MAX_PLAYERS
from streammatch.errors import EventError
from streammatch.eventlog.content import EventBatch
from streammatch.events import Event

MEMBER = "member"  # the type of a row's event, until it has joined its party
_OF_A_PLAYER = (
    *("location", "owner", "avoid", "max_distance", "roles", "latencies"),
    *("min_location", "max_location"),
)
_OF_THE_PARTY = ("side", "since", "ttl", "data", "overlap")
_BATCH_EVENTS = 1000

_Row = tuple[Event | EventError, int]


def with_parties_joined(batches: Iterable[EventBatch]) -> Iterator[EventBatch]:
    """Of batches in time order."""
    ready: list[_Row] = []
    spoilt: dict[str | None, int] = {}
    for moment in _moments(batches):
        errors = [(event, line) for event, line in moment if isinstance(event, EventError)]
        ready += _joined(moment, spoilt | {error.request: line for error, line in errors})
        # A row whose time is bad may belong to the moment after it.
        spoilt = {e.request: line for e, line in errors if getattr(e, "time", None) is None}
        if len(ready) >= _BATCH_EVENTS:
            yield EventBatch([event for event, _ in ready], [line for _, line in ready])
            ready = []
    if ready:
        yield EventBatch([event for event, _ in ready], [line for _, line in ready])


def _moments(batches: Iterable[EventBatch]) -> Iterator[list[_Row]]:
    rows: list[_Row] = []
    now = None
    for events, lines in batches:
        for event, line in zip(events, lines, strict=True):
            time = getattr(event, "time", None)
            if time is not None and time != now:
                yield rows
                rows, now = [], time
            rows.append((event, line))
    yield rows


def _joined(rows: list[_Row], spoilt: dict[str | None, int]) -> Iterator[_Row]:
    parties: dict[tuple[str, str | None], list[Event]] = {}
    for event, _ in rows:
        if isinstance(event, Event) and event.type == MEMBER:
            parties.setdefault((event.pool, event.id), []).append(event)
    for event, line in rows:
        if isinstance(event, EventError) or event.type != MEMBER:
            yield event, line
        elif (members := parties.pop((event.pool, event.id), None)) is None:
            continue
        elif event.id in spoilt:
            message = f"another member of its party is rejected, on line {spoilt[event.id]}"
            yield EventError("bad_field", message, event.id), line
        else:
            yield _party(members), line


def _party(rows: list[Event]) -> Event | EventError:
    first = rows[0]
    if len(rows) > MAX_PLAYERS:
        return EventError("unfit_party", f"a party of {len(rows)} fits no team", first.id)
    shared: dict[str, Any] = {}
    for name in _OF_THE_PARTY:
        given = [value for row in rows if (value := getattr(row, name)) is not None]
        if name != "data" and any(value != given[0] for value in given):
            return EventError("bad_field", f"the rows of its party differ in {name}", first.id)
        shared[name] = given[0] if given else None
    members = [
        {name: value for name in _OF_A_PLAYER if (value := getattr(row, name)) not in (None, ())}
        for row in rows
    ]
    party = Event(first.id, time=first.time, pool=first.pool, members=members)
    return msgspec.structs.replace(party, **shared)
