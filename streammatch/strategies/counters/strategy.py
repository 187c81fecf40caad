"""SLA, BPSLA, MA and BPMA. A single location is the tree that is a chain.

1. A request starts on the lowest counter of its leaf.
2. Two requests that meet on a counter are paired; in a two-sided pool, two of opposite sides.
3. An occupied counter fills at its slope while its subtree holds an odd number of requests; in a
   two-sided pool, at slope * surplus while the subtree's surplus has its occupants' sign.
4. When it is full, its oldest request moves up and its levels reset. A match resets nothing.

The paper has no pairing rules. Where one keeps apart two requests that meet, the counter is jammed:

5. A refused request takes the nearest allowed partner within the span of the counter's node.
6. A jammed counter always fills. Then all its requests move up together, and each looks again.

Nor has it expiries, or locations that are not known ahead:

7. An instant before it expires, a request takes the nearest allowed partner, if that is cheaper
   than letting both expire.
8. A grid's root is the lowest node that holds every location seen so far.
9. A request that is updated keeps its height above its new leaf, and the level that it has reached.

An event costs O(depth + log waiting) for each counter whose rate it changes.
"""

from typing import Any, Final

import msgspec

from streammatch.costs.metrics import ORIGIN, Point
from streammatch.costs.trees import Grid
from streammatch.strategies.base import Arena, Request, Strategy
from streammatch.strategies.counters.counter import Counter, Seat
from streammatch.strategies.counters.forest import Forest
from streammatch.strategies.counters.layout import EDGE, Extent, Key, layout_for
from streammatch.strategies.counters.state import (
    CountersState,
    CounterState,
    numeric_key,
    storable_key,
)
from streammatch.strategies.index import Index
from streammatch.timers import NEVER, TimerHeap, last_instant

_PRUNE_EVERY: Final = 100_000  # arrivals
_INDEX_LINGERS: Final = 64  # arrivals, and two more for each request that waits
_MET_ON_DELAY: Final = [f"met on delay counter {piece + 1}" for piece in range(64)]


class Counters(Strategy):
    """Times are kept relative to the first arrival, so that epoch-sized ones lose no digits."""

    def __init__(
        self,
        pool: Arena,
        scale: float | None = None,
        cell: float | None = None,
        trees: int = 4,
        pair: str = "newest",
    ) -> None:
        super().__init__(pool)
        self._layout = layout_for(pool.metric, pool.delay, pool.seed, scale, cell, trees)
        self._pair_oldest = pair == "oldest"
        self._forest = Forest(self._layout)
        self._fills = TimerHeap()
        self._last_calls = TimerHeap()
        tree = self._layout.tree
        self._extent = Extent(tree, None) if isinstance(tree, Grid) else None
        self._only_entry: Counter | None = None  # of the metric that has one location
        self._index: Index | None = None  # kept only while it is in use
        self._index_left = 0
        self._origin = NEVER
        self._now = 0.0
        self._until_pruning = _PRUNE_EVERY
        self._left_by_update: Counter | None = None

    def add(self, request: Request, now: float) -> None:
        if self._origin == NEVER:
            self._origin = now
        self._catch_up(now, True)
        self._prune_in_time()
        self._enter(request, self._entry(request.point))

    def before_update(self, request: Request, now: float) -> None:
        self._catch_up(now, False)
        seat: Seat = request.slot
        self._left_by_update = seat.counter
        self._withdraw(seat)

    def after_update(self, request: Request, now: float) -> None:
        """Or a driver who reports every few seconds would never climb."""
        left = self._left_by_update
        assert left is not None
        share = 0.0 if left.occupants else left.share_filled(request.side)
        if not left.occupants:
            left.reset(self._now)
        self._prune_in_time()
        counter = self._entry(request.point)
        while counter.rank < left.rank and counter.capacity != NEVER:
            counter = self._forest.above(counter)
        if not counter.occupants:
            counter.fill_to(request.side, share)
        self._enter(request, counter)

    def _prune_in_time(self) -> None:
        self._until_pruning -= 1
        if self._until_pruning == 0:
            self._forest.prune()
            self._only_entry = None
            self._until_pruning = max(_PRUNE_EVERY, 2 * len(self.pool.waiting))

    def _enter(self, request: Request, counter: Counter) -> None:
        if self._index is not None:
            self._index.add(request)
            self._index_left -= 1
            if self._index_left == 0:
                self._index = None
        seat = request.slot = Seat(request, counter)
        counter.surplus += _sign(request.side)
        self._spread(counter.parent, _sign(request.side))
        self._land(seat, counter, False)
        if request.slot is not None and request.due != NEVER:
            self._last_calls.schedule(seat, last_instant(request.due))

    def remove(self, request: Request, now: float) -> None:
        self._catch_up(now, now < request.due)  # an expiry goes before a fill at the same moment
        self._withdraw(request.slot)

    def next_deadline(self) -> float:
        # While nobody can meet, nobody need be woken: the next call catches up with the fills.
        if not self.pool.has_both_sides():
            return NEVER
        return min(self._origin + self._fills.due, self._last_calls.due)

    def wake(self, now: float) -> None:
        self._fill_until(now, True)
        while self._last_calls.due <= now:
            seat = self._last_calls.first()
            assert isinstance(seat, Seat)
            self._last_calls.remove(seat)
            self._now = max(self._now, now - self._origin)
            self._call(seat.request, now)

    def _entry(self, point: Point) -> Counter:
        if self._only_entry is not None:
            return self._only_entry
        leaf = self._layout.tree.leaf(point)
        counter = self._forest.entries.get(leaf)
        if counter is not None:
            return counter
        if self._extent is not None:
            self._extent.include(leaf)
            if self._extent.root is not None and self._extent.root != self._layout.root:
                self._raise_root(self._extent.root)
        counter = self._forest.entry(leaf)
        self._only_entry = counter if point is ORIGIN else None
        return counter

    def _raise_root(self, root: Key) -> None:
        old_root, counters = self._layout.root, self._forest.in_use()
        layout = self._layout = self._layout.rooted_at(root)
        self._forest, self._fills = Forest(layout), TimerHeap()
        self._forest.raise_ceiling(max([counter.rank for counter in counters], default=-1))
        for old in counters:
            old.set_rate(old.filling, 0.0, self._now)
            is_moved = old.key[:-1] == old_root
            counter = self._forest.get(layout.moved(old.key) if is_moved else old.key)
            counter.level_0, counter.level_1, counter.since = old.level_0, old.level_1, self._now
            if is_moved and old.occupants:
                counter = self._forest.get(layout.first_unpaid(old.key))
            for seat in old.everyone():
                counter.seat(seat)
                self._spread(counter, _sign(seat.side))

    def _catch_up(self, now: float, inclusive: bool) -> None:
        self._fill_until(now, inclusive)
        self._now = max(self._now, now - self._origin)

    def _fill_until(self, now: float, inclusive: bool) -> None:
        while True:
            due = self._origin + self._fills.due
            if due > now or (due == now and not inclusive):
                return
            counter = self._fills.first()
            assert isinstance(counter, Counter)
            self._now = max(self._now, counter.due)
            self._fill(counter)

    def _fill(self, counter: Counter) -> None:
        above = self._forest.above(counter)
        counter.reset(self._now)
        if counter.is_jammed(self.pool.two_sided):
            for mover in counter.everyone():
                if mover.request.slot is not None:  # else an earlier mover has taken it
                    self._move(mover, above, True)
        else:
            seat = counter.oldest(counter.filling)
            assert seat is not None
            self._move(seat, above, False)

    def _move(self, seat: Seat, above: Counter, refused: bool) -> None:
        counter = seat.counter
        counter.unseat(seat)
        counter.surplus -= _sign(seat.side)
        self._retime(counter)
        self._land(seat, above, refused)

    def _land(self, seat: Seat, counter: Counter, refused: bool) -> None:
        """The request comes to a counter whose surplus already counts it."""
        side = self.pool.shape.partner_side(seat.side)
        partner = counter.oldest(side) if self._pair_oldest else counter.newest(side)
        if partner is not None and self.pool.may_pair(seat.request, partner.request):
            # A pair changes no surplus, and no parity.
            counter.unseat(partner)
            self._retime(counter)
            self._release(seat)
            self._release(partner)
            self.pool.pair(partner.request, seat.request, _meeting_place(counter))
            return
        counter.seat(seat)
        self._retime(counter)
        if refused or partner is not None:
            self._look_around(seat)

    def _look_around(self, seat: Seat) -> None:
        request = seat.request
        radius = self.pool.metric.weight * self._layout.tree.span(seat.counter.key[:-1])
        for found in self._indexed().nearest(request, 1, radius):
            self._pair_apart(found.request, request, "the nearest partner that the rules allow")

    def _call(self, request: Request, now: float) -> None:
        billing = self.pool.billing
        for found in self._indexed().nearest(request):
            other, saved = found.request, billing.still_to_pay(request, now)
            if other.due != NEVER:
                saved += billing.still_to_pay(other, now)
            if found.distance <= saved:
                self._pair_apart(other, request, "the last call before expiry")

    def _indexed(self) -> Index:
        if self._index is None:
            self._index = Index(self.pool)
            self._index.add_waiting()
        self._index_left = _INDEX_LINGERS + 2 * len(self.pool.waiting)
        return self._index

    def _pair_apart(self, a: Request, b: Request, reason: str) -> None:
        """Pair two that have not met on a counter."""
        self._withdraw(b.slot)
        self._withdraw(a.slot)
        self.pool.pair(a, b, reason)

    def _withdraw(self, seat: Seat) -> None:
        counter = seat.counter
        counter.unseat(seat)
        self._spread(counter, -_sign(seat.side))
        self._retime(counter)
        self._release(seat)

    def _release(self, seat: Seat) -> None:
        seat.request.slot = None
        self._last_calls.remove(seat)
        if self._index is not None:
            self._index.remove(seat.request)

    def _spread(self, counter: Counter | None, change: int) -> None:
        while counter is not None:
            counter.surplus += change
            if counter.occupants:
                self._retime(counter)
            counter = counter.parent

    def _retime(self, counter: Counter) -> None:
        rate = counter.slope * counter.speed(self.pool.two_sided)
        counter.set_rate(counter.side(), rate, self._now)
        self._fills.schedule(counter, counter.full_at())

    def snapshot(self) -> Any:
        counters = [
            CounterState(
                storable_key(c.key),
                c.level_0,
                c.level_1,
                c.since,
                [s.request.id for s in c.everyone()],
            )
            for c in self._forest.in_use()
        ]
        root, waiting = self._layout.root, self.pool.waiting.values()
        return CountersState(
            signature=self._layout.signature(),
            origin=self._origin,
            now=self._now,
            until_pruning=self._until_pruning,
            counters=counters,
            root=None if root is None else storable_key(root),
            called=[r.id for r in waiting if r.due != NEVER and r.slot.position < 0],
        )

    def restore(self, state: Any, now: float) -> None:
        saved = msgspec.convert(state, CountersState)
        if saved.signature != self._layout.signature():
            raise ValueError("the counter tree has changed")
        self._origin, self._now, self._until_pruning = saved.origin, saved.now, saved.until_pruning
        self._restore_root(saved)
        called = set(saved.called)
        self._forest.raise_ceiling(
            max([self._layout.rank(numeric_key(each.key)) for each in saved.counters], default=0)
        )
        for each in saved.counters:
            counter = self._forest.get(numeric_key(each.key))
            for id in each.occupants:
                request = self.pool.waiting[id]
                request.slot = Seat(request, counter)
                counter.seat(request.slot)
                self._spread(counter, _sign(request.side))
                if request.due != NEVER and id not in called:
                    self._last_calls.schedule(request.slot, last_instant(request.due))
        for each in saved.counters:
            counter = self._forest.get(numeric_key(each.key))
            counter.level_0, counter.level_1, counter.since = each.level_0, each.level_1, each.since
            self._fills.schedule(counter, counter.full_at())

    def _restore_root(self, saved: CountersState) -> None:
        grid = self._layout.tree
        if not isinstance(grid, Grid):
            return
        root = None if saved.root is None else numeric_key(saved.root)
        if root is None:  # from a release whose grids had no root: take one above all in use
            nodes = [numeric_key(each.key)[:-1] for each in saved.counters]
            for node in nodes + [grid.leaf(r.point) for r in self.pool.waiting.values()]:
                root = grid.common_ancestor(root or node, grid.parent(node))
        if root is not None:
            self._layout = self._layout.rooted_at(root)
            self._forest, self._extent = Forest(self._layout), Extent(grid, root)

    def explain(self, request: Request, now: float) -> str:
        if not self.pool.has_both_sides():
            return "nobody who could be its partner is waiting"
        counter: Counter = request.slot.counter
        place = _meeting_place(counter).removeprefix("met ")
        if counter.capacity == NEVER:
            return f"{place}, the last one; waits for a partner to climb to it"
        if counter.due == NEVER:
            return f"{place}, which stands still while a possible partner climbs from below"
        remaining = max(0.0, self._origin + counter.due - now)
        return f"{place}, which fills in {remaining:.1f} s unless a partner comes first"


def _sign(side: int) -> int:
    return 1 - 2 * side


def _meeting_place(counter: Counter) -> str:
    if counter.key[-1] == EDGE:
        return "met on an edge counter"
    if counter.piece < len(_MET_ON_DELAY):
        return _MET_ON_DELAY[counter.piece]
    return f"met on delay counter {counter.piece + 1}"
