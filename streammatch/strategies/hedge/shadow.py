"""A strategy that sees every arrival, and nothing of what is really matched.

The real matches and the shadow's form alternating paths, of which only the ends are kept. An end is
a request that really waits, or a `Copy` that waits in the shadow. An arrival is a path with one end
of each kind, and every match joins two paths. When both ends of a path are real, the shadow has in
effect paired them.

A cancel or an expiry breaks a path. The end that is left has None as its other end: a real one is
*stranded*, and a copy is an *orphan*.
"""

from collections.abc import Callable
from typing import Any, Final

from streammatch.strategies.base import Arena, Request, Strategy, View
from streammatch.strategies.hedge.state import NO_END, CopyState, ShadowState
from streammatch.timers import NEVER, TimerHeap

# Beyond these many copies of requests that have left, the oldest are dropped.
MAX_EXTRA_COPIES: Final = 20_000
_EXTRA_FOR_EACH_WAITING: Final = 4


class Copy(Request):
    """While it `is_current`, its original still waits, and is the other `end` of its path."""

    __slots__ = ("billed", "end", "is_current")

    def __init__(self, original: Request, id: str, order: int) -> None:
        super().__init__(id, order, original.side, original.point, original.since, original.entered)
        self.take_terms(original)
        self.end: Request | None = original
        self.is_current = True
        self.billed = 0.0  # the part of its delay that the shadow's cost includes


class Ends:
    """A real request's slot: the other end of its path in each shadow, and its `billed` delay."""

    __slots__ = ("billed", "in_cheap", "in_safe")

    def __init__(self) -> None:
        self.in_cheap: Request | None = None
        self.in_safe: Request | None = None
        self.billed = 0.0


class Follower:
    """Who is told of a shadow's paths."""

    def closed(self, shadow: "Shadow", a: Request, b: Request, reason: str) -> None:
        """Two real requests have become the ends of one path."""

    def broken(self, shadow: "Shadow", end: Request) -> None:
        """This end has lost the other."""


class Shadow(View):
    """`cost` lacks only the delay that has accrued since the last `recount`."""

    def __init__(
        self, pool: Arena, make: Callable[[Arena], Strategy], follower: Follower, is_safe: bool
    ) -> None:
        super().__init__(pool)
        self.cost = 0.0
        self.is_safe = is_safe
        self._pool = pool
        self._follower = follower
        self._copies_made = 0
        self._expiries = TimerHeap()  # a current copy needs none: it leaves with its original
        self.strategy = make(self)

    def next_deadline(self) -> float:
        return min(self._expiries.due, self.strategy.next_deadline())

    def catch_up(self, now: float, inclusive: bool = True) -> None:
        """Fire what is due, in the order that a pool would."""
        while (due := self.next_deadline()) < now or (inclusive and due == now):
            self.now = max(self.now, due)
            if self._expiries.due <= self.now:
                expired = self._expiries.first()
                assert isinstance(expired, Copy)
                self.remove(expired)
            else:
                self.strategy.wake(self.now)
        self.now = now

    def enter(self, request: Request) -> Copy:
        """Start a path with the real request and a copy, which the strategy is yet to be shown."""
        id = request.id
        while id in self.waiting:  # an earlier request of that id, gone from the real pool
            id = f"{id}/{self._copies_made}"
        copy = Copy(request, id, self._copies_made)
        self._copies_made += 1
        self._set_end(request, copy)
        self.show(copy)
        if copy.since < self.now:
            self._bill(copy)
        return copy

    def remove(self, copy: Copy) -> None:
        """It has expired, or was cancelled."""
        self.strategy.remove(copy, self.now)
        self._bill(copy)
        self.cost += self.unmatched_cost
        self._join(self._release(copy), None, "")

    def withdraw(self, copy: Copy) -> None:
        """As if it had never come."""
        self.strategy.withdraw(copy, self.now)
        self.cost -= copy.billed
        self._join(self._release(copy), None, "")

    def update(self, copy: Copy, original: Request) -> None:
        self.strategy.before_update(copy, self.now)
        self.waiting_on_side[copy.side] -= 1
        copy.take_terms(original)
        copy.side, copy.point = original.side, original.point
        self.waiting_on_side[copy.side] += 1
        self.strategy.after_update(copy, self.now)

    def match(self, teams: list[list[Request]], reason: str) -> None:
        self.pair(teams[0][0], teams[1][0], reason)

    def pair(self, a: Request, b: Request, reason: str) -> None:
        assert isinstance(a, Copy) and isinstance(b, Copy)
        self._bill(a)
        self._bill(b)
        self.cost += self.billing.distance(a, b)
        beyond_a, beyond_b = self._release(a), self._release(b)
        if beyond_a is not b:  # else the path has become a cycle
            self._join(beyond_a, beyond_b, reason)

    def end_of(self, request: Request) -> Request | None:
        """The other end of a real request's path."""
        ends: Ends = request.slot
        return ends.in_safe if self.is_safe else ends.in_cheap

    def current_copy(self, request: Request) -> Copy | None:
        end = self.end_of(request)
        return end if isinstance(end, Copy) and end.is_current else None

    def note_match(self, a: Request, b: Request) -> None:
        """These two are really matched."""
        if self.end_of(a) is not b:
            self._join(self._leave(a), self._leave(b), "")

    def note_departure(self, request: Request) -> None:
        """It has really left, though not by a match that both shadows could know of."""
        self._join(self._leave(request), None, "")

    def cut(self, a: Request, b: Request) -> None:
        """Part the two ends of a path."""
        self._join(a, None, "")
        self._join(b, None, "")

    def recount(self) -> float:
        """Bring `cost` up to date. Returns the delay of those who wait."""
        accrued = 0.0
        for copy in self.copies():
            self._bill(copy)
            accrued += copy.billed
        return accrued

    def copies(self) -> list[Copy]:
        return [copy for copy in self.waiting.values() if isinstance(copy, Copy)]

    def trim(self) -> None:
        real = len(self._pool.waiting)
        if len(self.waiting) > MAX_EXTRA_COPIES + (1 + _EXTRA_FOR_EACH_WAITING) * real:
            extra = [copy for copy in self.copies() if not copy.is_current]
            for copy in extra[: len(extra) - MAX_EXTRA_COPIES // 2]:
                self.strategy.withdraw(copy, self.now)
                self._join(self._release(copy), None, "")

    def snapshot(self) -> ShadowState:
        real, copies = list(self._pool.waiting.values()), self.copies()
        numbers: dict[Request | None, int] = {None: NO_END}
        for request in real:
            numbers[request] = len(numbers) - 1
        for copy in copies:
            numbers[copy] = len(numbers) - 1
        ends = [self.end_of(request) for request in real] + [copy.end for copy in copies]
        return ShadowState(
            now=self.now,
            cost=self.cost,
            copies_made=self._copies_made,
            orders=[copy.order for copy in copies],
            billed=[copy.billed for copy in copies],
            ends=[numbers[end] for end in ends],
            ids={n: copy.id for n, copy in enumerate(copies) if _is_renamed(copy)},
            terms={n: self._terms(copy) for n, copy in enumerate(copies) if not copy.is_current},
            strategy=self.strategy.snapshot(),
        )

    def restore(self, state: ShadowState) -> None:
        self.now, self.cost, self._copies_made = state.now, state.cost, state.copies_made
        everyone = list(self._pool.waiting.values())
        real = len(everyone)
        for position, order in enumerate(state.orders):
            terms = state.terms.get(position)
            original = everyone[state.ends[real + position]] if terms is None else self._from(terms)
            copy = Copy(original, state.ids.get(position, original.id), order)
            copy.billed = state.billed[position]
            if terms is not None:
                self._outlive(copy)
            everyone.append(copy)
            self.show(copy)
        for number, request in enumerate(everyone):
            end = state.ends[number]
            if end != NO_END and (end == number or state.ends[end] != number):
                raise ValueError("a path's ends do not agree")
            self._set_end(request, None if end == NO_END else everyone[end])
        self.strategy.restore(state.strategy, state.now)

    def take_over(self, state: Any, now: float) -> None:
        """Go on from the snapshot of a strategy that served the real pool by itself."""
        self.now = now
        for request in self._pool.waiting.values():
            self._copies_made = request.order
            self.enter(request)
        self.strategy.restore(state, now)

    def _bill(self, copy: Copy) -> None:
        delay = self.delay.cost(self.now - copy.since)
        self.cost += delay - copy.billed
        copy.billed = delay

    def _release(self, copy: Copy) -> Request | None:
        """Returns the other end of its path."""
        self.hide(copy)
        self._expiries.remove(copy)
        end, copy.end, copy.slot = copy.end, None, None
        return end

    def _leave(self, request: Request) -> Request | None:
        """Likewise, for a real request."""
        end = self.end_of(request)
        if isinstance(end, Copy) and end.is_current:
            self._outlive(end)
        return end

    def _outlive(self, copy: Copy) -> None:
        copy.is_current = False
        if copy.due != NEVER:
            self._expiries.schedule(copy, copy.due)

    def _join(self, a: Request | None, b: Request | None, reason: str) -> None:
        """Make these the two ends of one path."""
        if a is None:
            a, b = b, None
        if a is None:
            return
        self._set_end(a, b)
        if b is None:
            self._follower.broken(self, a)
            return
        self._set_end(b, a)
        if not isinstance(a, Copy) and not isinstance(b, Copy):
            self._follower.closed(self, a, b, reason)

    def _set_end(self, request: Request, end: Request | None) -> None:
        if isinstance(request, Copy):
            request.end = end
            return
        ends: Ends = request.slot
        if self.is_safe:
            ends.in_safe = end
        else:
            ends.in_cheap = end

    def _terms(self, copy: Copy) -> CopyState:
        return CopyState(
            id=copy.id,
            side=copy.side,
            location=self.metric.location(copy.point),
            since=copy.since,
            entered=copy.entered,
            due=copy.due,
            ttl=copy.ttl,
            owner=copy.owner,
            avoid=sorted(copy.avoid),
            max_distance=copy.max_distance,
            choices=[sorted(values) for values in copy.choices],
            min_location=copy.min_location,
            max_location=copy.max_location,
        )

    def _from(self, terms: CopyState) -> Request:
        point = self.metric.locate(terms.location)
        request = Request(terms.id, 0, terms.side, point, terms.since, terms.entered)
        request.due, request.ttl, request.owner = terms.due, terms.ttl, terms.owner
        request.avoid, request.max_distance = frozenset(terms.avoid), terms.max_distance
        request.choices = tuple([frozenset(values) for values in terms.choices])
        request.min_location, request.max_location = terms.min_location, terms.max_location
        return request


def _is_renamed(copy: Copy) -> bool:
    return copy.is_current and copy.end is not None and copy.id != copy.end.id
