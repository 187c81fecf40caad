"""What `threshold` and `batch` share: a search radius that widens as requests wait.

Two requests are within reach when their distance is at most base + factor * (the delay costs of
both so far), or when either has waited `max_wait`. Nothing polls. Of any two that may pair, one has
an alarm no later than the moment at which they come within reach. An alarm whose partner has left
finds nobody, and is set again.
"""

import math
from typing import Any, Final

from streammatch.strategies.base import Arena, Request, Strategy
from streammatch.strategies.index import Index, Neighbour
from streammatch.timers import NEVER, Timer, TimerHeap

PARTNERS_IN_VIEW: Final = 16
# Without a ttl the wait needs some end: under a log delay it is exponential in the distance.
MAX_WAIT_WITHOUT_TTL: Final = 3600.0
_LONG_WAIT_WITHOUT_TTL: Final = 60.0
_MOST_STEPS: Final = 100
_CLOSE_ENOUGH: Final = 1e-8
_SHORTEST_STEP: Final = 1e-9


def expiry_cost(pool: Arena) -> float:
    """What it costs to wait in vain: the scale from which defaults are taken."""
    wait = _LONG_WAIT_WITHOUT_TTL if pool.ttl == NEVER else pool.ttl
    return pool.billing.leaving(wait)


def overdue_at(request: Request, max_wait: float | None) -> float:
    """From when on the request takes a match at any distance."""
    if max_wait is not None:
        return request.since + max_wait
    return request.since + MAX_WAIT_WITHOUT_TTL if request.due == NEVER else NEVER


def default_base(pool: Arena) -> float:
    """Two sides drift apart in space, so waiting brings a close partner less often."""
    return expiry_cost(pool) * (0.5 if pool.two_sided else 0.1)


class _Alarm(Timer):
    __slots__ = ("request",)

    def __init__(self, request: Request) -> None:
        super().__init__(request.order)
        self.request = request


class Widening(Strategy):
    """Subclasses say when alarms may ring, and what happens then."""

    def __init__(
        self, pool: Arena, base: float | None, factor: float, max_wait: float | None
    ) -> None:
        super().__init__(pool)
        self.base = default_base(pool) if base is None else base
        self.factor = factor
        self._max_wait = max_wait
        self._index = Index(pool)
        self._alarms = TimerHeap()

    def remove(self, request: Request, now: float) -> None:
        self._index.remove(request)
        self._alarms.remove(request.slot)
        staying = self.pool.waiting_on_side.copy()
        staying[request.side] -= 1
        if not self.pool.shape.could_fill(staying):
            self._silence()

    def next_deadline(self) -> float:
        return self._alarms.due

    def snapshot(self) -> Any:
        return [request.slot.due for request in self.pool.waiting.values()]

    def restore(self, state: Any, now: float) -> None:
        self._index.add_waiting()
        for request, due in zip(self.pool.waiting.values(), state, strict=True):
            request.slot = _Alarm(request)
            self.set_alarm(request, float(due))

    def explain(self, request: Request, now: float) -> str:
        nearest = self._index.nearest(request)
        if not nearest:
            return "waits for an arrival that it may pair with"
        reach = self._reach(request, nearest[0].request, now)
        return f"its nearest partner is {nearest[0].distance:.4g} away; their reach is {reach:.4g}"

    def hold(self, request: Request) -> None:
        request.slot = _Alarm(request)
        self._index.add(request)

    def set_alarm(self, request: Request, due: float) -> None:
        self._alarms.schedule(request.slot, due)

    def take_due(self, now: float) -> Request | None:
        """The next request whose alarm has rung."""
        if self._alarms.due > now:
            return None
        alarm = self._alarms.first()
        assert isinstance(alarm, _Alarm)
        self._alarms.schedule(alarm, NEVER)
        return alarm.request

    def in_view(self, request: Request) -> list[Neighbour]:
        return self._index.nearest(request, PARTNERS_IN_VIEW)

    def within_reach(self, request: Request, other: Neighbour, now: float) -> bool:
        return other.distance <= self._reach(request, other.request, now)

    def overdue_at(self, request: Request) -> float:
        return overdue_at(request, self._max_wait)

    def pair_or_plan(self, request: Request, now: float) -> float:
        """Pair with the nearest partner within reach, or else return when to look again."""
        partners = self.in_view(request)
        for other in partners:
            if self.within_reach(request, other, now):
                self.pair(request, other.request, self._reason(request, other, now))
                return NEVER
        soonest = request.due
        if len(partners) == PARTNERS_IN_VIEW:  # others come into view as these expire
            soonest = min(soonest, max([other.request.due for other in partners]))
        for other in partners:
            soonest = min(soonest, self._meeting(request, other, now, soonest))
        return soonest if soonest < request.due else NEVER

    def pair(self, a: Request, b: Request, reason: str) -> None:
        for request in (a, b):
            self._index.remove(request)
            self._alarms.remove(request.slot)
        self.pool.pair(a, b, reason)
        if not self.pool.has_both_sides():
            self._silence()

    def _silence(self) -> None:
        while self._alarms.due != NEVER:
            self._alarms.schedule(self._alarms.first(), NEVER)

    def _reach(self, a: Request, b: Request, now: float) -> float:
        if now >= self.overdue_at(a) or now >= self.overdue_at(b):
            return NEVER
        delay = self.pool.delay
        return self.base + self.factor * (delay.cost(now - a.since) + delay.cost(now - b.since))

    def _reason(self, request: Request, other: Neighbour, now: float) -> str:
        reach = self._reach(request, other.request, now)
        if reach == NEVER:
            return "the nearest partner after the longest wait allowed"
        return f"distance {other.distance:.4g} is within their reach of {reach:.4g}"

    def _meeting(self, a: Request, other: Neighbour, now: float, before: float) -> float:
        """When the two come within reach, if that is before `before` and before either expires."""
        b = other.request
        before = min(before, b.due)
        overdue = min(self.overdue_at(a), self.overdue_at(b))
        last = math.nextafter(min(before, overdue), -NEVER)
        if last <= now or self._reach(a, b, last) < other.distance:
            return overdue if overdue < before else NEVER
        return self._first_in_reach(a, other, now, last)

    def _first_in_reach(self, a: Request, other: Neighbour, early: float, late: float) -> float:
        """The two are out of reach at `early`, and within it at `late`.

        Reach is concave in time, so Newton's steps climb to the moment from below. One overshoots
        only where a root's infinite slope is understated; then halving takes over.
        """
        b, delay = other.request, self.pool.delay
        short = other.distance - self._reach(a, b, early)
        for _ in range(_MOST_STEPS):
            rate = self.factor * (delay.slope(early - a.since) + delay.slope(early - b.since))
            time = early + max(short / rate, _SHORTEST_STEP) if rate > 0 else late
            if time >= late:
                time = (early + late) / 2
            time = max(time, math.nextafter(early, NEVER))
            shortfall = other.distance - self._reach(a, b, time)
            if shortfall > 0:
                early, short = time, shortfall
            elif time >= late or -shortfall <= _CLOSE_ENOUGH * other.distance:
                return min(time, late)
            else:
                late = time
        return late
