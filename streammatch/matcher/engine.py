"""All pools under one clock, which never goes back.

Every driver (replay, the daemon, the library) does the same: `submit` events, `advance` to
`next_deadline`, `take` the decisions. How often `advance` is called changes no decision.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Final

from streammatch.errors import EventError, quote
from streammatch.events import (
    Decision,
    Event,
    Fields,
    fields_of,
    finite_number,
    keep_data,
    plain_data,
)
from streammatch.matcher.pool import Alarm, Ledger, Pool
from streammatch.matcher.spec import Specs
from streammatch.strategies.base import Request
from streammatch.timers import NEVER, TimerHeap

# A cancel that comes after the match is a race, not a mistake.
NOT_WAITING: Final = "not_waiting"
_SWEEP_INTERVAL: Final = 60.0


class Engine:
    """With `recorded`, the events were admitted once already, so none is taken for a redelivery."""

    def __init__(self, specs: Specs, recorded: bool = False) -> None:
        self.specs = specs
        self.ledger = Ledger()
        self.pools: dict[str, Pool] = {}
        self.clock: float = -NEVER
        self.load_state: Callable[[Event], None] | None = None
        self._recorded = recorded
        self._max_waiting = specs.max_waiting
        self._alarms = TimerHeap()
        self._pools_made = 0
        self._rejections = 0
        self._next_sweep: float = -NEVER
        self._input_ended = False

    def next_deadline(self) -> float:
        """When something next falls due; infinite if nothing will."""
        return self._alarms.due

    def advance(self, now: float) -> None:
        """Fire everything that is due at or before `now`."""
        while self._alarms.due <= now and self._alarms.due != NEVER:
            alarm = self._alarms.first()
            assert isinstance(alarm, Alarm)
            self.clock = max(self.clock, alarm.due)
            alarm.pool.fire(alarm.due)
            self.rearm(alarm.pool)
        if self.clock < now < NEVER:
            self.clock = now

    def submit(self, event: Event, now: float, sent: float = NEVER) -> None:
        """Fire what fell due, then take the event in, or raise `EventError` and change nothing.

        `sent` stands in for the event's own time if it has none.
        """
        self.advance(now)
        now = self.clock
        fields = fields_of(event)
        try:
            if fields[1] == "request":
                pool = self._admit(fields, now, sent)
            elif event.type == "cancel":
                pool = self._cancel(event, now)
            else:
                self._redo(event, now)
                return
        except EventError as error:
            error.request = event.id
            raise
        self.rearm(pool)
        self.advance(now)

    def offer(self, event: Event | EventError, now: float, line: int | None = None) -> None:
        """Like `submit`, but a bad event gives a `rejected` decision."""
        if isinstance(event, EventError):
            self.advance(now)
            self.reject(event, None, line)
            return
        try:
            self.submit(event, now)
        except EventError as error:
            self.reject(error, event.pool, line)

    def feed(self, events: Sequence[Event | EventError], lines: Sequence[int]) -> None:
        """Offer a log's events, each at its own time."""
        for position, event in enumerate(events):
            if isinstance(event, EventError):
                self.reject(event, None, lines[position])
                continue
            time = event.time
            try:
                if time is None:
                    raise EventError("bad_time", "time is missing; a log needs it", event.id)
                self.submit(event, time)
            except EventError as error:
                self.reject(error, event.pool, lines[position])

    def reject(
        self,
        error: EventError,
        pool: str | None,
        line: int | None = None,
        record: tuple[str, int, int] | None = None,
    ) -> None:
        """Decide against an event from a `line`, from a Kafka `record`, or from neither."""
        self._rejections += 1
        topic: str | None = None
        partition: int | None = None
        offset: int | None = None
        # One line of a mapped log can yield several events, so a line alone is not unique.
        id, place = str(self._rejections), "" if line is None else f"line {line}: "
        if record is not None:
            topic, partition, offset = record
            id = f"{topic}-{partition}-{offset}"
            place = f"topic {topic}, partition {partition}, offset {offset}: "
        rejected = self.ledger.tally.rejected
        rejected[error.cause] = rejected.get(error.cause, 0) + 1
        self.ledger.decisions.append(
            Decision(
                "rejected",
                f"rejected:{id}:{error.cause}",
                pool,
                0.0 if self.clock == -NEVER else self.clock,
                [],
                reason=place + error.message,
                cause=error.cause,
                request=error.request,
                line=line,
                topic=topic,
                partition=partition,
                offset=offset,
            )
        )

    def take(self) -> list[Decision]:
        """The decisions made since the last call."""
        decisions, self.ledger.decisions = self.ledger.decisions, []
        return decisions

    def expire_overdue(self, now: float) -> list[Event]:
        """After downtime: expire whoever is past their ttl at `now`, before an older timer can
        match them. Returns events that, submitted at the present clock, do the same again.
        """
        pools = [pool for pool in self.pools.values() if pool.expiries.due <= now]
        for pool in pools:
            pool.expire_through(now, self.clock)
            self.rearm(pool)
        return [Event(None, "expire", self.clock, pool.name, data=now) for pool in pools]

    def end_input(self) -> None:
        """No more events will come: keep only the timers that can still lead to a decision."""
        self._input_ended = True
        for pool in self.pools.values():
            self.rearm(pool)

    def finish(self) -> None:
        """Run until no timer is left, and end whoever still waits as unmatched."""
        for _ in self.finishing():
            pass

    def finishing(self) -> Iterator[None]:
        """`finish` in steps, so that a crowd's decisions can be taken a few at a time."""
        self.end_input()
        while self._alarms.due != NEVER:
            self.advance(self._alarms.due)
            yield
        yield from self._abandoning("the input ended")

    def abandon(self, reason: str) -> None:
        """End whoever waits as unmatched, now."""
        for _ in self._abandoning(reason):
            pass

    def _abandoning(self, reason: str) -> Iterator[None]:
        for pool in list(self.pools.values()):
            for request in list(pool.waiting.values()):
                pool.abandon(request, self.clock, reason)
                yield
            self.drop_pool(pool.name)
        self._input_ended = False

    def new_pool(self, name: str, born: float) -> Pool:
        """A pool that is not yet among `pools`."""
        self._pools_made += 1
        return Pool(name, self.specs.of(name), self.ledger, self._pools_made, born)

    def drop_pool(self, name: str) -> None:
        """Forget a pool, and whoever waits in it, without any decision."""
        pool = self.pools.pop(name, None)
        if pool is not None:
            self._alarms.remove(pool.alarm)
            self.ledger.waiting -= len(pool.waiting)

    def rearm(self, pool: Pool) -> None:
        due = pool.deadline(self._input_ended)
        if due != pool.alarm.due:
            self._alarms.schedule(pool.alarm, due)

    def _admit(self, fields: Fields, now: float, sent: float) -> Pool:
        name = fields[3]
        if now >= self._next_sweep:
            self._drop_idle_pools(now)
        known = self.pools.get(name)
        if known is None and len(self.pools) >= self.specs.max_pools:
            message = f"there are {len(self.pools)} pools already; raise limits.pools"
            raise EventError("too_many_pools", message)
        # An idle pool counts as gone whether or not it has been swept away yet.
        pool = self.new_pool(name, now) if known is None or known.is_idle(now) else known
        request = pool.request_from(fields, now, sent)
        id = request.id
        if id in pool.waiting:
            raise EventError("duplicate", f"id {quote(id)} is still waiting")
        stamp = request.stamp
        if stamp is not None and not self._recorded and pool.departures.has(id, stamp):
            raise EventError("redelivery", f"id {quote(id)} came with this same time before")
        if self.ledger.waiting >= self._max_waiting:
            message = f"{self.ledger.waiting} requests are waiting already; raise limits.waiting"
            raise EventError("too_many_waiting", message)
        if pool is not known:
            self.drop_pool(name)
            self.pools[name] = pool
        pool.admit(request, now)
        return pool

    def _cancel(self, event: Event, now: float) -> Pool:
        id, owner = event.id, event.owner
        if id is None and owner is None:
            raise EventError("bad_field", "a cancel needs an id or an owner")
        keep_data(event.data)  # unused, but the event is stored, and must be readable later
        pool = self.pools.get(event.pool)
        requests: list[Request] = []
        if pool is not None and id is not None:
            requests = [pool.waiting[id]] if id in pool.waiting else []
        elif pool is not None and owner is not None:
            requests = list(pool.by_owner.get(owner, {}).values())
        if pool is None or not requests:
            who = f"of owner {quote(owner)}" if id is None else f"with id {quote(id)}"
            raise EventError(NOT_WAITING, f"no request {who} waits in pool {quote(event.pool)}")
        for request in requests:
            pool.cancel(request, now)
        return pool

    def _redo(self, event: Event, now: float) -> None:
        """One of a recording's own events: a stored pool, or the expiries of a downtime."""
        if event.type == "state" and self.load_state is not None:
            self.load_state(event)
        elif event.type == "expire" and event.pool in self.pools:
            pool = self.pools[event.pool]
            pool.expire_through(finite_number("data", plain_data(event.data)), now)
            self.rearm(pool)

    def _drop_idle_pools(self, now: float) -> None:
        self._next_sweep = now + _SWEEP_INTERVAL
        for name in [name for name, pool in self.pools.items() if pool.is_idle(now)]:
            self.drop_pool(name)
