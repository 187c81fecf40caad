"""A binary heap whose entries can be moved and removed in O(log n), leaving no garbage behind."""

import math
from typing import Final

from streammatch.queues import Ordered
from streammatch.signals import heed_signals

NEVER: Final = math.inf
_TIMERS_BETWEEN_SIGNALS: Final = 256


def instant(now: float) -> float:
    """A time too short to matter, which still tells on the clock."""
    return max(1e-6, math.fabs(now) * 5e-16)


def last_instant(due: float) -> float:
    """The last moment at which something can be done before `due`."""
    return due if due == NEVER else due - instant(due)


class Timer(Ordered):
    """Something that falls due. Of two that are due at once, the lower `order` goes first."""

    __slots__ = ("due", "position")

    def __init__(self, order: int) -> None:
        self.order = order
        self.due: float = NEVER
        self.position = -1  # its index in the heap that holds it


_VACANT: Final = Timer(0)


class TimerHeap:
    """Timers by (due, order). A timer is in at most one heap."""

    def __init__(self) -> None:
        # Spare places hold `_VACANT`: resizing would cost more than all else in a small heap.
        self._timers: list[Timer] = []
        self._size = 0
        self._taken = 0
        self.due: float = NEVER  # of the first timer

    def first(self) -> Timer:
        """The timer that is due next; there must be one."""
        self._taken += 1
        if self._taken == _TIMERS_BETWEEN_SIGNALS:  # every loop over timers comes through here
            self._taken = 0
            heed_signals()
        return self._timers[0]

    def schedule(self, timer: Timer, due: float) -> None:
        """Add the timer, or move it. `NEVER` removes it."""
        timer.due = due
        if due == NEVER:
            self.remove(timer)
            return
        if timer.position < 0:
            timer.position = self._size
            self._size += 1
            if self._size > len(self._timers):
                self._timers.append(timer)
        self._settle(timer, timer.position)

    def remove(self, timer: Timer) -> None:
        """Take the timer out if it is in. It keeps its `due`."""
        position = timer.position
        if position < 0:
            return
        timer.position = -1
        self._size -= 1
        last = self._timers[self._size]
        self._timers[self._size] = _VACANT
        if last is not timer:
            self._settle(last, position)
        else:
            self.due = self._timers[0].due

    def _settle(self, timer: Timer, position: int) -> None:
        timers = self._timers
        while position > 0:
            above = (position - 1) >> 1
            other = timers[above]
            if not _precedes(timer, other):
                break
            timers[position] = other
            other.position = position
            position = above
        size = self._size
        while 2 * position + 1 < size:
            below = 2 * position + 1
            other = timers[below]
            if below + 1 < size and _precedes(timers[below + 1], other):
                below += 1
                other = timers[below]
            if not _precedes(other, timer):
                break
            timers[position] = other
            other.position = position
            position = below
        timers[position] = timer
        timer.position = position
        self.due = timers[0].due


def _precedes(a: Timer, b: Timer) -> bool:
    return a.due < b.due or (a.due == b.due and a.order < b.order)
