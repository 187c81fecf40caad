"""From a well-formed event to a request of one pool, or to the reason why it cannot be one."""

from collections.abc import Callable
from typing import Any, Final, cast

import msgspec

from streammatch.costs.metrics import ORIGIN
from streammatch.domain.request import Request
from streammatch.domain.shape import Shape
from streammatch.errors import EventError, quote
from streammatch.events import MAX_SECONDS, Event, keep_data
from streammatch.matcher.departures import Departures
from streammatch.matcher.parties import Parties, choices_from
from streammatch.matcher.roster import Roster
from streammatch.matcher.spec import PoolSpec
from streammatch.timers import NEVER

# A busy pool is often empty for a moment, and one mistyped location must not take it over.
_DIMENSIONS_HOLD_AFTER_A_MATCH: Final = 60.0
_LONGEST_TTL: Final[float] = MAX_SECONDS

# An event's fields in order. Read by name from compiled code, they add a sixth to a request's cost.
_values_of: Final = cast(Callable[[Event], tuple[Any, ...]], msgspec.structs.astuple)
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


def effective_ttl(ttl: float) -> float:
    """One too long to matter counts as none, which keeps all times within a float's digits."""
    return ttl if ttl < _LONGEST_TTL else NEVER


def wait_began(now: float, time: float, since: float | None) -> float:
    """For a request that enters at `now`, and whose event or record bears `time`."""
    return min(now, time) if since is None else min(min(now, time), since)


class Admission:
    """It changes nothing until `note`, so a refused event leaves no trace."""

    def __init__(
        self, spec: PoolSpec, shape: Shape, roster: Roster, departures: Departures
    ) -> None:
        self.dimensions = 0  # of the pool's locations, where those are lists
        self.last_match: float = -NEVER
        self.parties = None if shape.is_pair else Parties(shape, spec.metric, spec.terms)
        self._overlap = spec.terms.overlap
        self._metric = spec.metric
        self._sides = list(spec.sides)
        self._ttl = spec.ttl
        self._roster = roster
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
        side_number = self._side(values[_SIDE]) if self._sides else 0
        point = self._metric.locate(values[_LOCATION]) if self.parties is None else ORIGIN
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
        if self.parties is not None:
            self.parties.read_into(request, event)
        return request

    def check(self, request: Request, now: float, may_be_redelivered: bool) -> None:
        """Refuse a request that clashes with those who wait, or who have lately left."""
        length = len(request.point.coordinates)
        if length != self.dimensions and self._holds_dimensions(now):
            message = f"location has {length} numbers, not {self.dimensions}"
            raise EventError("bad_location", f"{message} like the others in this pool")
        id, stamp = request.id, request.stamp
        if id in self._roster.waiting:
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
        return bool(self._roster.waiting) or now - self.last_match < _DIMENSIONS_HOLD_AFTER_A_MATCH

    def _side(self, name: str | None) -> int:
        for side, known in enumerate(self._sides):
            if name == known:
                return side
        problem = f"unknown side {quote(name)}" if name else "side is missing"
        raise EventError("unknown_side", f"{problem}; this pool has {quote(self._sides)}")
