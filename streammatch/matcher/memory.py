"""What a pool remembers of requests that have left."""

from collections import deque
from typing import Final

from streammatch.timers import NEVER

MAX_DEPARTURES: Final = 50_000
RECENT_OUTCOMES: Final = 64


class Generation:
    """Ids with their times. Most arrivals are later than all of these, and need no look-up, so
    the set for look-ups is filled only when one is made.
    """

    def __init__(self, ids: list[str], stamps: list[float]) -> None:
        self.ids = ids
        self.stamps = stamps
        self.latest: float = max(stamps, default=-NEVER)
        self._known: set[object] = set()
        self._listed = 0

    def has(self, id: str, stamp: float) -> bool:
        if stamp > self.latest:
            return False
        while self._listed < len(self.ids):
            self._known.add((self.ids[self._listed], self.stamps[self._listed]))
            self._listed += 1
        return (id, stamp) in self._known


class Departures:
    """The requests that left lately, by which a redelivery is known.

    Two generations: an entry outlives `window` seconds or `MAX_DEPARTURES` later ones,
    whichever comes first.
    """

    def __init__(self, window: float) -> None:
        self.window = window
        self.newer = Generation([], [])
        self.older = self.newer
        self.turned: float = -NEVER

    def add(self, id: str, stamp: float, now: float) -> None:
        if self.window == 0:
            return
        if now - self.turned >= self.window or len(self.newer.ids) >= MAX_DEPARTURES:
            self.older, self.newer, self.turned = self.newer, Generation([], []), now
        self.newer.ids.append(id)
        self.newer.stamps.append(stamp)
        self.newer.latest = max(self.newer.latest, stamp)

    def has(self, id: str, stamp: float) -> bool:
        return self.newer.has(id, stamp) or self.older.has(id, stamp)


class Cooldowns:
    """Pairs of owners that may not meet again yet. All last as long, so they end in order."""

    def __init__(self) -> None:
        self.queue: deque[tuple[float, str, str]] = deque()
        self._ends: dict[tuple[str, str], float] = {}
        self.due: float = NEVER

    def start(self, end: float, a: str, b: str) -> None:
        self.queue.append((end, a, b))
        self._ends[a, b] = self._ends[b, a] = end
        self.due = min(self.due, end)

    def holds(self, a: str, b: str, now: float) -> bool:
        return self.due != NEVER and self._ends.get((a, b), now) > now

    def end_first(self) -> tuple[str, str]:
        end, a, b = self.queue.popleft()
        if self._ends.get((a, b)) == end:
            del self._ends[a, b], self._ends[b, a]
        self.due = self.queue[0][0] if self.queue else NEVER
        return a, b


class Outcomes:
    """The last few ends on one side: a matched request's wait, or -1 for one that expired."""

    def __init__(self) -> None:
        self.waits: list[float] = []
        self._next = 0

    def add(self, wait: float) -> None:
        if len(self.waits) < RECENT_OUTCOMES:
            self.waits.append(wait)
        else:
            self.waits[self._next] = wait
            self._next = (self._next + 1) % RECENT_OUTCOMES

    def in_order(self) -> list[float]:
        return self.waits[self._next :] + self.waits[: self._next]
