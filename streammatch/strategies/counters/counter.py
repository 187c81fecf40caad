"""One counter: its levels, and the requests that stand on it."""

from typing import Final, cast

from streammatch.queues import Queue, join, leave
from streammatch.strategies.base import Request
from streammatch.strategies.counters.layout import Key, Layout
from streammatch.timers import NEVER, Timer

_NOBODY: Final = (1 << 40) - 1


class Seat(Timer):
    """Where a request stands; `due` for its last call. Climbing reads only this, and not the
    request, which is out of cache.
    """

    __slots__ = ("counter", "request", "side")

    def __init__(self, request: Request, counter: "Counter") -> None:
        super().__init__(request.order)
        self.request = request
        self.counter = counter
        self.side = request.side


class Counter(Timer):
    """The paper's z, with `capacity` y and `slope` alpha; both signs' counters in one.

    Nothing ticks: the level of side `filling` has risen at `rate` since `since`, and the timer is
    due when it will be full. `surplus` counts the requests in the subtree, this counter included:
    side 0 less side 1.
    """

    __slots__ = (
        "capacity",
        "filling",
        "key",
        "level_0",
        "level_1",
        "lone",
        "occupants",
        "on_side_1",
        "parent",
        "piece",
        "queue_0",
        "queue_1",
        "rank",
        "rate",
        "since",
        "slope",
        "surplus",
    )

    def __init__(self, key: Key, layout: Layout) -> None:
        super().__init__(0)
        self.key = key
        self.piece = layout.piece(key)
        self.capacity = layout.capacity(key)
        self.slope = layout.pieces.get(self.piece).slope
        self.rank = layout.rank(key)
        self.parent: Counter | None = None
        self.surplus = 0
        self.occupants = 0
        self.on_side_1 = 0
        self.lone: Seat | None = None  # most have one occupant at most, and so need no queues
        self.queue_0: Queue | None = None  # None stands for []
        self.queue_1: Queue | None = None
        self.level_0 = 0.0
        self.level_1 = 0.0
        self.filling = 0
        self.rate = 0.0
        self.since = 0.0

    def oldest(self, side: int) -> Seat | None:
        queue = self.queue_1 if side else self.queue_0
        return self._lone_on(side) if queue is None else cast(Seat, queue[0][0])

    def newest(self, side: int) -> Seat | None:
        queue = self.queue_1 if side else self.queue_0
        return self._lone_on(side) if queue is None else cast(Seat, queue[-1][-1])

    def everyone(self) -> list[Seat]:
        """The occupants of both sides, oldest first."""
        if self.lone is not None:
            return [self.lone]
        seats = [seat for run in (self.queue_0 or []) + (self.queue_1 or []) for seat in run]
        return cast(list[Seat], sorted(seats, key=lambda seat: seat.order))

    def seat(self, seat: Seat) -> None:
        seat.counter = self
        self.occupants += 1
        self.on_side_1 += seat.side
        if self.occupants == 1:
            self.lone, self.order = seat, self._order_with(seat)
            return
        if self.lone is not None:
            self._enqueue(self.lone)
            self.lone = None
        self.order = min(self.order, self._order_with(seat))
        self._enqueue(seat)

    def unseat(self, seat: Seat) -> None:
        self.occupants -= 1
        self.on_side_1 -= seat.side
        queue = self.queue_1 if seat.side else self.queue_0
        if queue is None:
            self.lone = None
        elif len(queue) == 1 and len(queue[0]) == 1:
            self._set_queue(seat.side, None)
        else:
            leave(queue, seat)
        if self.occupants and self.order == self._order_with(seat):
            self.order = min(self._order_with(self.oldest(0)), self._order_with(self.oldest(1)))

    def side(self) -> int:
        """That of its occupants; 0 if they are of both."""
        return 0 if self.on_side_1 < self.occupants else 1

    def is_jammed(self, two_sided: bool) -> bool:
        """Whether it holds requests that would have been paired, but for a pairing rule."""
        return 0 < self.on_side_1 < self.occupants if two_sided else self.occupants > 1

    def speed(self, two_sided: bool) -> int:
        """How many times its slope the counter fills at."""
        if self.occupants == 0:
            return 0
        if self.is_jammed(two_sided):
            return 1
        if not two_sided:
            return self.surplus & 1
        return max(0, -self.surplus if self.on_side_1 else self.surplus)

    def level(self, now: float) -> float:
        """The level of the side that is filling."""
        stored = self.level_1 if self.filling else self.level_0
        return min(self.capacity, stored + self.rate * (now - self.since))

    def set_rate(self, side: int, rate: float, now: float) -> None:
        if rate == self.rate and side == self.filling:
            return
        if self.filling:
            self.level_1 = self.level(now)
        else:
            self.level_0 = self.level(now)
        self.filling, self.rate, self.since = side, rate, now

    def share_filled(self, side: int) -> float:
        """As of the last change of its rate."""
        return (self.level_1 if side else self.level_0) / self.capacity if self.capacity else 0.0

    def fill_to(self, side: int, share: float) -> None:
        """Of a counter that nobody stands on."""
        if share > self.share_filled(side) and self.capacity != NEVER:
            if side:
                self.level_1 = share * self.capacity
            else:
                self.level_0 = share * self.capacity

    def reset(self, now: float) -> None:
        self.level_0 = self.level_1 = 0.0
        self.since = now

    def full_at(self) -> float:
        if self.rate == 0.0:
            return NEVER
        return self.since + (self.capacity - self.level(self.since)) / self.rate

    def _order_with(self, oldest: Seat | None) -> int:
        """Lower counters fill first; among equals, the one with the earliest request."""
        return (self.rank << 40) + (_NOBODY if oldest is None else oldest.order)

    def _lone_on(self, side: int) -> Seat | None:
        lone = self.lone
        return lone if lone is not None and lone.side == side else None

    def _enqueue(self, seat: Seat) -> None:
        queue = self.queue_1 if seat.side else self.queue_0
        if queue is None:
            self._set_queue(seat.side, [[seat]])
        else:
            join(queue, seat)

    def _set_queue(self, side: int, queue: Queue | None) -> None:
        if side:
            self.queue_1 = queue
        else:
            self.queue_0 = queue
