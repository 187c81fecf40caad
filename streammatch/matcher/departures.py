"""The requests that have lately left a pool, by which a redelivery is known."""

from typing import Final

import msgspec

from streammatch.timers import NEVER

MAX_DEPARTURES: Final = 50_000
_PACK_SIZE: Final = 256
_pack: Final = msgspec.msgpack.Encoder().encode
_decode: Final = msgspec.msgpack.Decoder(tuple[list[str], list[float]]).decode


def pack_departures(ids: list[str], stamps: list[float]) -> bytes:
    return _pack((ids, stamps))


def _unpack(pack: bytes) -> tuple[list[str], list[float]]:
    ids, stamps = _decode(pack)
    if len(ids) != len(stamps):
        raise ValueError(f"{len(ids)} departed ids have {len(stamps)} times")
    return ids, stamps


class Generation:
    """Ids with their times, in packs: as objects they would crowd the processor's cache.

    Most arrivals are no earlier than any of these, so the table for look-ups is filled only on
    demand, and the ids with the latest time are kept at hand.
    """

    def __init__(self, packs: list[bytes]) -> None:
        self.count = 0
        self._latest: float = -NEVER
        self._first_at_latest = ""
        self._others_at_latest: set[str] | None = None
        self._packs = list(packs)
        self._ids: list[str] = []  # not yet packed
        self._stamps: list[float] = []
        self._first_stamp: dict[str, object] = {}
        self._reused: set[object] = set()  # (id, time) of ids that came again
        self._packs_listed = 0
        self._ids_listed = 0
        for pack in packs:
            ids, stamps = _unpack(pack)
            for position, id in enumerate(ids):
                self._count(id, stamps[position])

    def packs(self) -> list[bytes]:
        return (
            [*self._packs, pack_departures(self._ids, self._stamps)]
            if self._ids
            else self._packs.copy()
        )

    def add(self, id: str, stamp: float) -> None:
        self._ids.append(id)
        self._stamps.append(stamp)
        self._count(id, stamp)
        if len(self._ids) == _PACK_SIZE:
            if self._ids_listed:
                self._list(self._ids, self._stamps, self._ids_listed)
                self._packs_listed += 1
            self._packs.append(pack_departures(self._ids, self._stamps))
            self._ids, self._stamps, self._ids_listed = [], [], 0

    def has(self, id: str, stamp: float) -> bool:
        if stamp > self._latest:
            return False
        if stamp == self._latest:
            others = self._others_at_latest
            return id == self._first_at_latest or (others is not None and id in others)
        known = self.first_stamp(id)
        return known is not None and (known == stamp or (id, stamp) in self._reused)

    def first_stamp(self, id: str) -> object:
        """None if the id is not among these."""
        while self._packs_listed < len(self._packs):
            ids, stamps = _unpack(self._packs[self._packs_listed])
            self._list(ids, stamps, 0)
            self._packs_listed += 1
        self._list(self._ids, self._stamps, self._ids_listed)
        self._ids_listed = len(self._ids)
        return self._first_stamp.get(id)

    def _count(self, id: str, stamp: float) -> None:
        self.count += 1
        if stamp > self._latest:
            self._latest, self._first_at_latest, self._others_at_latest = stamp, id, None
        elif stamp == self._latest:
            if self._others_at_latest is None:
                self._others_at_latest = set()
            self._others_at_latest.add(id)

    def _list(self, ids: list[str], stamps: list[float], start: int) -> None:
        for position in range(start, len(ids)):
            stamp: object = stamps[position]
            if self._first_stamp.setdefault(ids[position], stamp) is not stamp:
                self._reused.add((ids[position], stamp))


class Departures:
    """Two generations: an entry outlives `window` seconds or `MAX_DEPARTURES` later ones,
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

    def has_id(self, id: str) -> bool:
        """With whatever time."""
        return self.newer.first_stamp(id) is not None or self.older.first_stamp(id) is not None
