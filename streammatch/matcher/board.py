"""Where each request stands, as told by tickets and decisions alone. The API answers from it.

On Kafka every daemon keeps one for all shards, from what they have committed.
"""

import statistics
from collections import deque
from collections.abc import Callable
from typing import Any, Final, cast

from streammatch import queues
from streammatch.matcher.engine import RACES
from streammatch.matcher.state import Ticket

WAITING: Final = "waiting"
PROPOSED: Final = "proposed"
POSITIONS_PER_BULLETIN: Final = 1 << 24
MAX_BYTES: Final = 256 << 20  # of the decisions that are kept
_RECENT_WAITS: Final = 64
_OF_ANOTHER_EVENT: Final = (*RACES, "duplicate", "redelivery")


class Listing:
    """One pool. `queue` holds those who have not ended, in order of arrival."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.queue: queues.Queue = []
        self.waiting = 0
        self.proposed = 0  # of those
        self.players = 0
        self.on_side: dict[str, int] = {}
        self.entries = 0  # ended ones too
        self.waits: dict[str | None, deque[float]] = {}  # of the latest matches, by side

    def page(self, after: int, count: int) -> "list[Entry]":
        return cast(list[Entry], queues.following(self.queue, after, count) if self.queue else [])

    def median_wait(self) -> float | None:
        waits = [wait for of_side in self.waits.values() for wait in of_side]
        return statistics.median(waits) if waits else None


class Entry(queues.Ordered):
    """`decision` is JSON: its proposal while it has one, and then its end."""

    def __init__(self, listing: Listing, id: str, shard: int, ticket: Ticket | None) -> None:
        super().__init__(0 if ticket is None else ticket.order)
        self.listing = listing
        self.id = id
        self.shard = shard
        self.ticket = ticket  # until it ends
        self.status: str = WAITING
        self.decision: bytes | None = None
        self.was_told = False  # whether this daemon has shown a caller its proposal

    def expected_wait(self, now: float) -> float | None:
        """From now on: by the latest matches on its side that took at least as long."""
        ticket = self.ticket
        if ticket is None:
            return None
        waited = max(0.0, now - ticket.since)
        longer = [wait for wait in self.listing.waits.get(ticket.side, ()) if wait >= waited]
        return statistics.median(longer) - waited if longer else None


class Post:
    """A decision. Its `position` rises within its shard."""

    def __init__(
        self, shard: int, position: int, time: float, pool: str | None, line: bytes
    ) -> None:
        self.shard = shard
        self.position = position
        self.time = time
        self.pool = pool
        self.line = line
        self.ended: list[Entry] = []


def _ignore(id: str) -> None:
    pass


class Board:
    """`posts` are numbered from `first`. By shard, `floors` and `heads` are the positions up to
    which posts are gone, and have been seen.
    """

    def __init__(self, keep_seconds: float, most_posts: int) -> None:
        self.listings: dict[str, Listing] = {}
        self.posts: dict[int, Post] = {}
        self.first = 0
        self.floors: list[int] = []
        self.heads: list[int] = []
        self.on_change: Callable[[str], None] = _ignore
        self._keep_seconds = keep_seconds
        self._most_posts = most_posts
        self._bytes = 0
        self._entries: dict[str, dict[str, Entry]] = {}  # by id and pool

    def begin(self, offsets: list[int]) -> None:
        """With the offset of each shard's first bulletin."""
        self.floors = [offset * POSITIONS_PER_BULLETIN for offset in offsets]
        self.heads = self.floors.copy()

    def find(self, id: str, pool: str | None) -> list[Entry]:
        by_pool = self._entries.get(id)
        if by_pool is None:
            return []
        if pool is None:
            return list(by_pool.values())
        return [by_pool[pool]] if pool in by_pool else []

    def post(
        self,
        shard: int,
        offset: int,
        tickets: list[Ticket],
        decisions: list[Any],
        lines: list[bytes],
        now: float,
    ) -> None:
        """One bulletin. `lines` are its decisions as JSON."""
        position, admitted = offset * POSITIONS_PER_BULLETIN, 0
        for number, decision in enumerate(decisions):
            while admitted < len(tickets) and tickets[admitted].after <= number:
                self._admit(shard, tickets[admitted])
                admitted += 1
            position += 1
            post = Post(shard, position, now, decision.pool, lines[number])
            self.posts[self.first + len(self.posts)] = post
            self.heads[shard] = position
            self._bytes += len(post.line)
            self._decide(decision, post)
        for ticket in tickets[admitted:]:
            self._admit(shard, ticket)
        self.trim(now)

    def call_roll(
        self, shard: int, tickets: list[Ticket], proposals: list[Any], lines: list[bytes]
    ) -> None:
        """These, and no others, wait on the shard."""
        present = {self._admit(shard, ticket) for ticket in tickets}
        proposed: set[Entry] = set()
        for number, proposal in enumerate(proposals):
            for entry in self._waiting(proposal.pool, proposal.proposed):
                self._set_status(entry, PROPOSED, lines[number])
                proposed.add(entry)
        for listing in list(self.listings.values()):
            for entry in listing.page(-1, listing.waiting):
                if entry.shard == shard and entry not in present:
                    self._drop(entry)
                elif entry.shard == shard and entry.status == PROPOSED and entry not in proposed:
                    self._set_status(entry, WAITING, None)

    def trim(self, now: float) -> None:
        while self.posts:
            post = self.posts[self.first]
            is_full = len(self.posts) > self._most_posts or self._bytes > MAX_BYTES
            if not is_full and now - post.time < self._keep_seconds:
                return
            del self.posts[self.first]
            self.first += 1
            self._bytes -= len(post.line)
            self.floors[post.shard] = post.position
            for entry in post.ended:
                if self.find(entry.id, entry.listing.name) == [entry]:
                    self._drop(entry)

    def _decide(self, decision: Any, post: Post) -> None:
        kind: str = decision.type
        pool = post.pool
        if pool is None:
            return
        if kind == "proposed":
            for entry in self._waiting(pool, decision.proposed):
                entry.was_told = False
                self._set_status(entry, PROPOSED, post.line)
        elif kind == "withdrawn":
            for entry in self._waiting(pool, decision.proposed):
                self._set_status(entry, WAITING, None)
        elif kind != "rejected":
            for number, id in enumerate(decision.requests):
                entry = self._end(pool, id, kind, post)
                if kind == "match":
                    side = None if decision.sides is None else decision.sides[number]
                    _waits_of(entry.listing, side).append(decision.waits[number])
        else:
            id = decision.request
            if id and decision.cause not in _OF_ANOTHER_EVENT and not self.find(id, pool):
                self._end(pool, id, kind, post)

    def _waiting(self, pool: str, ids: list[str]) -> list[Entry]:
        return [entry for id in ids for entry in self.find(id, pool) if entry.ticket is not None]

    def _admit(self, shard: int, ticket: Ticket) -> Entry:
        for known in self.find(ticket.id, ticket.pool):
            held = known.ticket
            if held is not None and known.shard == shard and held.order == ticket.order:
                return known
        entry = self._enter(ticket.pool, ticket.id, shard, ticket)
        queue = entry.listing.queue
        if queue:
            # A pool that has moved, or was made anew, counts its arrivals from 0 again.
            entry.order = max(entry.order, queue[-1][-1].order + 1)
            queues.join(queue, entry)
        else:
            queue.append([entry])
        _count(entry.listing, ticket, 1)
        self.on_change(entry.id)
        return entry

    def _end(self, pool: str, id: str, status: str, post: Post) -> Entry:
        found = self._waiting(pool, [id])
        entry = found[0] if found else self._enter(pool, id, post.shard, None)
        self._set_status(entry, status, post.line)
        self._dequeue(entry)
        post.ended.append(entry)
        return entry

    def _enter(self, pool: str, id: str, shard: int, ticket: Ticket | None) -> Entry:
        """In place of any earlier request of this id."""
        listing = self.listings.get(pool)
        if listing is None:
            listing = self.listings[pool] = Listing(pool)
        listing.entries += 1
        for earlier in self.find(id, pool):
            self._drop(earlier)
        entry = Entry(listing, id, shard, ticket)
        self._entries.setdefault(id, {})[pool] = entry
        return entry

    def _set_status(self, entry: Entry, status: str, decision: bytes | None) -> None:
        entry.listing.proposed += int(status == PROPOSED) - int(entry.status == PROPOSED)
        entry.status, entry.decision = status, decision
        self.on_change(entry.id)

    def _dequeue(self, entry: Entry) -> None:
        ticket = entry.ticket
        if ticket is not None:
            queues.leave(entry.listing.queue, entry)
            _count(entry.listing, ticket, -1)
        entry.ticket = None

    def _drop(self, entry: Entry) -> None:
        listing, by_pool = entry.listing, self._entries[entry.id]
        listing.proposed -= int(entry.status == PROPOSED)
        self._dequeue(entry)
        del by_pool[listing.name]
        if not by_pool:
            del self._entries[entry.id]
        listing.entries -= 1
        if listing.entries == 0:
            del self.listings[listing.name]


def _count(listing: Listing, ticket: Ticket, change: int) -> None:
    listing.waiting += change
    listing.players += change * ticket.players
    if ticket.side is not None:
        listing.on_side[ticket.side] = listing.on_side.get(ticket.side, 0) + change


def _waits_of(listing: Listing, side: str | None) -> deque[float]:
    waits = listing.waits.get(side)
    if waits is None:
        waits = listing.waits[side] = deque(maxlen=_RECENT_WAITS)
    return waits
