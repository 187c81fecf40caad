"""What a pool remembers of requests that have left."""

from collections import deque
from typing import Final

import msgspec

from streammatch.timers import NEVER

MAX_DEPARTURES: Final = 50_000
RECENT_OUTCOMES: Final = 64
_PACK_SIZE: Final = 256
_pack: Final = msgspec.msgpack.Encoder().encode
_unpack: Final = msgspec.msgpack.Decoder(tuple[list[str], list[float]]).decode


def pack_departures(ids: list[str], stamps: list[float]) -> bytes:
    return _pack((ids, stamps))


class Generation:
    """Ids with their times, in packs: as objects they would crowd the processor's cache.

    Most arrivals are later than all of these, so the table for look-ups is filled only on demand.
    """

    def __init__(self, packs: list[bytes]) -> None:
        self.count = 0
        self._latest: float = -NEVER
        self._packs = list(packs)
        self._ids: list[str] = []  # not yet packed
        self._stamps: list[float] = []
        self._first_stamp: dict[str, object] = {}
        self._reused: set[object] = set()  # (id, time) of ids that came again
        self._packs_listed = 0
        self._ids_listed = 0
        for pack in packs:
            stamps = _unpack(pack)[1]
            self.count += len(stamps)
            self._latest = max([self._latest, *stamps])

    def packs(self) -> list[bytes]:
        return (
            [*self._packs, pack_departures(self._ids, self._stamps)]
            if self._ids
            else self._packs.copy()
        )

    def add(self, id: str, stamp: float) -> None:
        self._ids.append(id)
        self._stamps.append(stamp)
        self.count += 1
        self._latest = max(self._latest, stamp)
        if len(self._ids) == _PACK_SIZE:
            if self._ids_listed:
                self._list(self._ids, self._stamps, self._ids_listed)
                self._packs_listed += 1
            self._packs.append(pack_departures(self._ids, self._stamps))
            self._ids, self._stamps, self._ids_listed = [], [], 0

    def has(self, id: str, stamp: float) -> bool:
        if stamp > self._latest:
            return False
        while self._packs_listed < len(self._packs):
            ids, stamps = _unpack(self._packs[self._packs_listed])
            self._list(ids, stamps, 0)
            self._packs_listed += 1
        self._list(self._ids, self._stamps, self._ids_listed)
        self._ids_listed = len(self._ids)
        known = self._first_stamp.get(id)
        return known is not None and (known == stamp or (id, stamp) in self._reused)

    def _list(self, ids: list[str], stamps: list[float], start: int) -> None:
        for position in range(start, len(ids)):
            stamp: object = stamps[position]
            if self._first_stamp.setdefault(ids[position], stamp) is not stamp:
                self._reused.add((ids[position], stamp))


class Departures:
    """The requests that left lately, by which a redelivery is known.

    Two generations: an entry outlives `window` seconds or `MAX_DEPARTURES` later ones,
    whichever comes first.
    """

    def __init__(self, window: float) -> None:
        self.window = window
        self.newer = Generation([])
        self.older = self.newer
        self.turned: float = -NEVER

    def add(self, id: str, stamp: float, now: float) -> None:
        if self.window == 0:
            return
        if now - self.turned >= self.window or self.newer.count >= MAX_DEPARTURES:
            self.older, self.newer, self.turned = self.newer, Generation([]), now
        self.newer.add(id, stamp)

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
