"""From a well-formed event to a request of one pool, or to the reason why it cannot be one."""

from collections.abc import Callable
from typing import Any, Final, cast

import msgspec

from streammatch.costs.metrics import ORIGIN
from streammatch.domain.request import Request
from streammatch.domain.shape import Shape
from streammatch.errors import EventError, quote
from streammatch.events import DEFAULT_POOL, MAX_SECONDS, Event, keep_data, storable, updated
from streammatch.events.updates import UPDATABLE
from streammatch.matcher.departures import Departures
from streammatch.matcher.parties import Parties, choices_from, read_range
from streammatch.matcher.spec import PoolSpec
from streammatch.timers import NEVER

# A busy pool is often empty for a moment, and one mistyped location must not take it over.
_DIMENSIONS_HOLD_AFTER_A_MATCH: Final = 60.0
_LONGEST_TTL: Final[float] = MAX_SECONDS

# An event's fields in order. Read by name from compiled code, they add a sixth to a request's cost.
_values_of: Final = cast(Callable[[Event], tuple[Any, ...]], msgspec.structs.astuple)
_TYPE: Final[int] = Event.__struct_fields__.index("type")
_ID: Final[int] = Event.__struct_fields__.index("id")
_TIME: Final[int] = Event.__struct_fields__.index("time")
_SIDE: Final[int] = Event.__struct_fields__.index("side")
_LOCATION: Final[int] = Event.__struct_fields__.index("location")
_SINCE: Final[int] = Event.__struct_fields__.index("since")
_TTL: Final[int] = Event.__struct_fields__.index("ttl")
_DATA: Final[int] = Event.__struct_fields__.index("data")
_OWNER: Final[int] = Event.__struct_fields__.index("owner")
_AVOID: Final[int] = Event.__struct_fields__.index("avoid")
_MAX_DISTANCE: Final[int] = Event.__struct_fields__.index("max_distance")
_BESIDE_LOCATION: Final[list[int]] = [
    Event.__struct_fields__.index(name) for name in UPDATABLE if name not in ("location", "avoid")
]


def effective_ttl(ttl: float) -> float:
    """One too long to matter counts as none, which keeps all times within a float's digits."""
    return ttl if ttl < _LONGEST_TTL else NEVER


def wait_began(now: float, time: float, since: float | None) -> float:
    """For a request that enters at `now`, and whose event or record bears `time`."""
    return min(now, time) if since is None else min(min(now, time), since)


class Admission:
    """It changes nothing until `note`, so a refused event leaves no trace."""

    def __init__(
        self,
        spec: PoolSpec,
        shape: Shape,
        waiting: dict[str, Request],
        aside: dict[str, Request],
        departures: Departures,
    ) -> None:
        self.dimensions = 0  # of the pool's locations, where those are lists
        self.last_match: float = -NEVER
        self._parties = Parties(shape, spec)
        self._is_pair = shape.is_pair
        self._has_ranges = spec.terms.ranges
        self._default_location = spec.default_location
        self._overlap = spec.terms.overlap
        self._metric = spec.metric
        self._sides = list(spec.sides)
        self._ttl = spec.ttl
        self._waiting = waiting
        self._aside = aside
        self._departures = departures

    def request_from(self, event: Event, order: int, now: float, sent: float = NEVER) -> Request:
        """`sent`, a record's timestamp, stands in for the event's own time if it has none."""
        values = _values_of(event)
        id: str | None = values[_ID]
        time: float | None = values[_TIME]
        since: float | None = values[_SINCE]
        ttl: float | None = values[_TTL]
        avoid, max_distance, data = values[_AVOID], values[_MAX_DISTANCE], values[_DATA]
        if id is None:
            raise EventError("bad_field", "id is missing")
        is_backfill: bool = values[_TYPE] == "backfill"
        side_number = self._side(values[_SIDE]) if self._sides and not is_backfill else 0
        location = self._default_location if values[_LOCATION] is None else values[_LOCATION]
        point = self._metric.locate(location) if self._is_pair and not is_backfill else ORIGIN
        began = wait_began(now, sent if time is None else time, since)
        request = Request(id, order, side_number, point, began, now)
        if time is not None:
            request.stamp = time
        elif sent != NEVER and since is None:  # one that is queued again may keep its timestamp
            request.stamp = sent
        if ttl is None:
            request.due = began + self._ttl
        else:
            request.ttl = effective_ttl(ttl)
            request.due = began + effective_ttl(ttl)
        request.owner = values[_OWNER]
        if avoid:
            request.avoid = frozenset(avoid)
        if max_distance is not None:
            request.max_distance = max_distance
        if data is not None:
            request.data = keep_data(data)
        if self._overlap:
            request.choices = choices_from(event, self._overlap)
        if self._has_ranges:
            read_range(request, event.min_location, event.max_location)
        if is_backfill:
            self._parties.seat_into(request, event, location)
            request.event = storable(event)
        elif not self._is_pair:
            self._parties.read_into(request, event, location)
            request.event = storable(event)
        return request

    def event_of(self, request: Request) -> Event:
        """What `request_from` would make the same request of."""
        if request.event is not None:
            event: Event = request.event
            return msgspec.structs.replace(
                event, time=request.stamp, since=request.since, data=request.data, pool=DEFAULT_POOL
            )
        choices = request.choices
        lists = {self._overlap[n]: sorted(values) for n, values in enumerate(choices) if values}
        return Event(
            id=request.id,
            time=request.stamp,
            side=self._sides[request.side] if self._sides else None,
            location=self._metric.location(request.point),
            since=request.since,
            ttl=MAX_SECONDS if request.ttl == NEVER else request.ttl,  # JSON has no infinity
            data=request.data,
            owner=request.owner,
            avoid=tuple(sorted(request.avoid)) if request.avoid else (),
            max_distance=_unless_infinite(request.max_distance),
            overlap=lists or None,
            min_location=_unless_infinite(request.min_location),
            max_location=_unless_infinite(request.max_location),
        )

    def changed_by(self, request: Request, update: Event) -> Request:
        """Another request, such as the update would make of this one."""
        values = _values_of(update)
        if request.event is None and _only_moves(values):
            changed = request.copy()
            changed.point = self._metric.locate(values[_LOCATION])
        else:
            event = updated(self.event_of(request), update, bool(self._overlap))
            changed = self.request_from(event, request.order, request.entered)
        self._check_dimensions(changed)
        return changed

    def check(self, request: Request, now: float, may_be_redelivered: bool) -> None:
        """Refuse a request that clashes with those who wait, or who have lately left."""
        if len(request.point.coordinates) != self.dimensions and self._holds_dimensions(now):
            self._check_dimensions(request)
        id, stamp = request.id, request.stamp
        if id in self._waiting or (self._aside and id in self._aside):
            raise EventError("duplicate", f"id {quote(id)} is still waiting")
        if stamp is not None and may_be_redelivered and self._departures.has(id, stamp):
            raise EventError("redelivery", f"id {quote(id)} came with this same time before")

    def note(self, request: Request) -> bool:
        """Take the request's location as the pool's kind. True if that replaces another kind."""
        before, self.dimensions = self.dimensions, len(request.point.coordinates)
        if before == self.dimensions or before == 0:
            return False
        self.last_match = -NEVER
        return True

    def _holds_dimensions(self, now: float) -> bool:
        is_busy = bool(self._waiting) or bool(self._aside)
        return is_busy or now - self.last_match < _DIMENSIONS_HOLD_AFTER_A_MATCH

    def _check_dimensions(self, request: Request) -> None:
        length = len(request.point.coordinates)
        if length != self.dimensions:
            message = f"location has {length} numbers, not {self.dimensions}"
            raise EventError("bad_location", f"{message} like the others in this pool")

    def _side(self, name: str | None) -> int:
        for side, known in enumerate(self._sides):
            if name == known:
                return side
        problem = f"unknown side {quote(name)}" if name else "side is missing"
        raise EventError("unknown_side", f"{problem}; this pool has {quote(self._sides)}")


def _only_moves(update: tuple[Any, ...]) -> bool:
    for field in _BESIDE_LOCATION:
        if update[field] is not None:
            return False
    return update[_LOCATION] is not None and update[_AVOID] == ()


def _unless_infinite(number: float) -> float | None:
    return number if -NEVER < number < NEVER else None
