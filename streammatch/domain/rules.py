"""Who may meet. Two requests may, unless:

1. the pool has two sides, and they are on the same one;
2. they have the same owner;
3. either avoids the other's owner;
4. their owners have met, and the cool-down has not ended;
5. they are further apart than the `max_distance` of either;
6. they list no common value in a field that `overlap` names;
7. either lies outside the other's range.
"""

from typing import Final

from streammatch.costs.metrics import Metric
from streammatch.domain.cooldowns import Cooldowns
from streammatch.domain.overlap import clashing_field
from streammatch.domain.party import NOBODY
from streammatch.domain.request import Request
from streammatch.domain.shape import Shape
from streammatch.timers import NEVER

_MOST_VALUES_KEPT: Final = 1024


class Exclusion:
    """Why a whole group is closed to a request, in a form that other requests can reuse.

    Each member belongs to one of `owners`; or avoids all of `avoided`; or has a `max_distance` of
    at most this one's; or lists some of `values`, and no others, in the `overlap` field numbered
    `field`; or has a range that ends by `below`, or begins from `above`. None, a negative number
    and an infinite one mean that no member is counted that way.
    """

    def __init__(
        self, owners: frozenset[str], avoided: frozenset[str] | None, max_distance: float
    ) -> None:
        self.owners = owners
        self.avoided = avoided
        self.max_distance = max_distance
        self.field = -1
        self.values: frozenset[str] = NOBODY
        self.below: float = -NEVER
        self.above: float = NEVER

    def covers(self, newcomer: Request, by_avoid: bool) -> bool:
        """Whether it is sure to hold once the newcomer has joined the group.

        Only `by_avoid` takes time, by the length of the newcomer's list.
        """
        if newcomer.owner in self.owners or newcomer.max_distance <= self.max_distance:
            return True
        if newcomer.max_location <= self.below or newcomer.min_location >= self.above:
            return True
        if self.field >= 0 and NOBODY < newcomer.choices[self.field] <= self.values:
            return True
        return by_avoid and self.avoided is not None and self.avoided <= newcomer.avoid

    def joined(self, other: "Exclusion") -> "Exclusion | None":
        """The one for both groups together, if there is one."""
        both = Exclusion(
            self.owners if other.owners <= self.owners else self.owners | other.owners,
            _common(self.avoided, other.avoided),
            max(self.max_distance, other.max_distance),
        )
        both.field, both.values = self.field, self.values
        both.below, both.above = max(self.below, other.below), min(self.above, other.above)
        return both if other.field < 0 or both.count_in(other.field, other.values) else None

    def count_in(self, field: int, values: frozenset[str]) -> bool:
        """Account for those who list these values too, unless that would be too much to keep."""
        if self.field not in (-1, field) or len(self.values) > _MOST_VALUES_KEPT:
            return False
        self.field = field
        if not values <= self.values:
            self.values = self.values | values
        return True


class Rules:
    """The rules of one pool. Only cool-downs change with time."""

    def __init__(self, shape: Shape, metric: Metric, cooldown: float = 0.0) -> None:
        self.cooldowns = Cooldowns(cooldown)
        self._two_sided = shape.two_sided
        self._metric = metric

    def allow(self, a: Request, b: Request, now: float) -> bool:
        """Whether these two may meet at `now`."""
        if a is b or (self._two_sided and a.side == b.side):
            return False
        if b.owner is not None and self.refuses(a, b.owner, now):
            return False
        if a.owner is not None and a.owner in b.avoid:
            return False
        if a.choices and clashing_field(a.choices, b.choices) >= 0:
            return False
        if not (a.takes(b.point.x, b.point.x) and b.takes(a.point.x, a.point.x)):
            return False
        limit = min(a.max_distance, b.max_distance)
        return limit == NEVER or self._metric.distance(a.point, b.point) <= limit

    def refuses(self, request: Request, owner: str, now: float) -> bool:
        """Whether the request may meet no request at all of this owner."""
        mine = request.owner
        if mine is not None and (owner == mine or self.cooldowns.holds(mine, owner, now)):
            return True
        return owner in request.avoid

    def note_meeting(self, members: list[Request], now: float) -> None:
        """Start the cool-down of a pair."""
        owner, other = members[0].owner, members[1].owner
        if self.cooldowns.duration > 0 and owner is not None and other is not None:
            self.cooldowns.start(now + self.cooldowns.duration, owner, other)

    def exclusion(self, request: Request, group: list[Request], now: float) -> Exclusion | None:
        """Why the request may meet none of the group; None if that is not the whole truth."""
        owners: list[str] = []
        avoided: frozenset[str] | None = None
        max_distance, found = -1.0, Exclusion(NOBODY, None, -1.0)
        for other in group:
            if other.owner is not None and self.refuses(request, other.owner, now):
                owners.append(other.owner)
            elif request.owner is not None and request.owner in other.avoid:
                avoided = _common(avoided, other.avoid)
            elif other.max_distance < self._metric.distance(request.point, other.point):
                max_distance = max(max_distance, other.max_distance)
            elif other.max_location < request.point.x:
                found.below = max(found.below, other.max_location)
            elif other.min_location > request.point.x:
                found.above = min(found.above, other.min_location)
            else:
                field = clashing_field(request.choices, other.choices)
                if field < 0 or not found.count_in(field, other.choices[field]):
                    return None
        found.owners = frozenset(owners) if owners else NOBODY
        found.avoided, found.max_distance = avoided, max_distance
        return found

    def excludes(self, exclusion: Exclusion, request: Request, distance: float, now: float) -> bool:
        """Whether the group is closed to this request too, which is at least `distance` from it."""
        if distance <= exclusion.max_distance:
            return False
        if not exclusion.below < request.point.x < exclusion.above:
            return False
        if exclusion.avoided is not None and request.owner not in exclusion.avoided:
            return False
        if exclusion.field >= 0:
            listed = request.choices[exclusion.field]
            if not listed or not listed.isdisjoint(exclusion.values):
                return False
        if exclusion.owners <= request.avoid:  # the same as below, but at the speed of a set
            return True
        return all(self.refuses(request, owner, now) for owner in exclusion.owners)


def _common(these: frozenset[str] | None, those: frozenset[str] | None) -> frozenset[str] | None:
    if these is None or those is None:
        return those if these is None else these
    return these if these <= those else these & those
