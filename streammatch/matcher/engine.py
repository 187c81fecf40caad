"""All pools under one clock, which never goes back.

Every driver (replay, the daemon, the library) does the same: `submit` events, `advance` to
`next_deadline`, `take` the decisions. How often `advance` is called changes no decision.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Final, cast

import msgspec

from streammatch.errors import EventError, quote
from streammatch.events import Decision, Event, keep_data, read_field, unknown_type
from streammatch.matcher.ledger import Ledger
from streammatch.matcher.lobby import Lobby
from streammatch.matcher.pool import Alarm, Pool
from streammatch.matcher.spec import Specs
from streammatch.strategies.base import Request
from streammatch.timers import NEVER, TimerHeap

NOT_WAITING: Final = "not_waiting"
NOT_PROPOSED: Final = "not_proposed"
# A cancel that comes after the match, or an answer after its proposal has gone, is no mistake.
RACES: Final = (NOT_WAITING, NOT_PROPOSED)
_SWEEP_INTERVAL: Final = 60.0
_POOLS_SWEPT_PER_ARRIVAL: Final = 8


class Engine:
    def __init__(self, specs: Specs) -> None:
        self.specs = specs
        self.ledger = Ledger()
        self.pools: dict[str, Pool] = {}
        self.clock: float = -NEVER
        self.expects_redeliveries = True  # not while the events were all admitted once already
        self.on_new_pool: Callable[[str], None] | None = None
        self._max_waiting = specs.max_waiting
        self._max_pools = specs.max_pools
        self._alarms = TimerHeap()
        self._lobbies: dict[str, Lobby] = {}
        self._pools_made = 0
        self._rejections = 0
        self._next_sweep: float = -NEVER
        self._arrivals_until_sweep = 0
        self._input_ended = False

    def next_deadline(self) -> float:
        """When something next falls due; infinite if nothing will."""
        return self._alarms.due

    def advance(self, now: float) -> None:
        """Fire everything that is due at or before `now`."""
        while self._alarms.due <= now and self._alarms.due != NEVER:
            alarm = cast(Alarm, self._alarms.first())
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
        kind: str = event.type
        if kind == "request" or kind == "backfill":
            self.rearm(self._admit(event, now, sent))
        else:
            self.apply(event, now, sent)
        if self._alarms.due <= now:
            self.advance(now)

    def apply(self, event: Event, now: float, sent: float) -> None:
        """Act on an event about requests that wait."""
        kind: str = event.type
        if kind == "update":
            self._update(event, now)
        elif kind == "cancel":
            self._cancel(event, now, sent)
        elif kind in ("accept", "decline"):
            self._answer(event, now)
        else:
            raise refusal(event, unknown_type(kind))

    def offer(self, event: Event | EventError, now: float, line: int | None = None) -> None:
        """Like `submit`, but a bad event gives a `rejected` decision."""
        if isinstance(event, EventError):
            self.advance(now)
            self._reject(event, None, line)
            return
        try:
            self.submit(event, now)
        except EventError as error:
            self._reject(error, event.pool, line)

    def feed(self, events: Sequence[Event | EventError], lines: Sequence[int]) -> None:
        """Offer a log's events, each at its own time."""
        for position, event in enumerate(events):
            if isinstance(event, EventError):
                self._reject(event, None, lines[position])
                continue
            time = event.time
            try:
                if time is None:
                    raise EventError("bad_time", "time is missing; a log needs it", event.id)
                self.submit(event, time)
            except EventError as error:
                self._reject(error, event.pool, lines[position])

    def take(self) -> list[Decision]:
        """The decisions made since the last call."""
        decisions, self.ledger.decisions = self.ledger.decisions, []
        return decisions

    def expire_early(self, pool: Pool, until: float) -> None:
        """Expire those in the pool who are due by `until`, before an older timer can match them."""
        pool.excuse_downtime(until, self.clock)
        self.rearm(pool)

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

    def new_pool(self, name: str, born: float) -> Pool:
        """A pool that is not yet among `pools`, and has no strategy yet."""
        self._pools_made += 1
        if self.on_new_pool is not None:
            self.on_new_pool(name)
        pool = Pool(name, self.specs.of(name), self.ledger, self._pools_made, born)
        if pool.spec.accept_within > 0 or pool.spec.lobby is not None:
            pool.with_sidelines()
        return pool

    def install(self, pool: Pool) -> None:
        """Put a new pool in the place of any other of its name."""
        self.drop_pool(pool.name)
        self.pools[pool.name] = pool
        if pool.spec.lobby is not None:
            lobby = self._lobbies.setdefault(pool.spec.lobby, Lobby())
            pool.with_sidelines().join(lobby, max(self.clock, pool.now))

    def drop_pool(self, name: str) -> None:
        """Forget a pool, and whoever waits in it, without any decision."""
        pool = self.pools.pop(name, None)
        if pool is not None:
            self._alarms.remove(pool.alarm)
            self.ledger.waiting -= pool.count()
            if pool.sidelines is not None and (lobby := pool.sidelines.lobby) is not None:
                pool.sidelines.leave_lobby(self.clock)
                self._rearm_stirred(lobby)

    def rearm(self, pool: Pool) -> None:
        self._set_alarm(pool)
        if pool.sidelines is not None and (lobby := pool.sidelines.lobby) is not None:
            self._rearm_stirred(lobby)

    def is_waiting(self, event: Event) -> bool:
        pool = self.pools.get(event.pool)
        return pool is not None and pool.find(event.id or "") is not None

    def has_seen(self, event: Event) -> bool:
        """Whether a request of this id waits in its pool, or has lately left it."""
        pool = self.pools.get(event.pool)
        return pool is not None and (
            self.is_waiting(event) or pool.departures.has_id(event.id or "")
        )

    def _rearm_stirred(self, lobby: Lobby) -> None:
        while lobby.stirred:
            pool = self.pools.get(lobby.stirred.popitem()[0])
            if pool is not None:
                self._set_alarm(pool)

    def _set_alarm(self, pool: Pool) -> None:
        due = pool.deadline(self._input_ended)
        if due != pool.alarm.due:
            self._alarms.schedule(pool.alarm, due)

    def _abandoning(self, reason: str) -> Iterator[None]:
        for pool in list(self.pools.values()):
            for request in pool.everyone():
                pool.abandon(request, self.clock, reason)
                yield
            self.drop_pool(pool.name)
        self._input_ended = False

    def _admit(self, event: Event, now: float, sent: float) -> Pool:
        name = event.pool
        self._arrivals_until_sweep -= 1
        if now >= self._next_sweep:
            self._drop_idle_pools(now)
        known = self.pools.get(name)
        try:
            if known is None and len(self.pools) >= self._max_pools:
                message = f"there are {len(self.pools)} pools already; raise limits.pools"
                raise EventError("too_many_pools", message)
            # An idle pool counts as gone whether or not it has been swept away yet.
            pool = self.new_pool(name, now) if known is None or known.is_idle(now) else known
            request = pool.admission.request_from(event, pool.arrivals, now, sent)
            pool.admission.check(request, now, self.expects_redeliveries)
            if self.ledger.waiting >= self._max_waiting:
                message = f"{self.ledger.waiting} requests are waiting already"
                raise EventError("too_many_waiting", f"{message}; raise limits.waiting")
        except Exception as error:
            raise refusal(event, error) from None
        if pool is not known:
            self.install(pool)
            pool.supervisor.start()
        self.ledger.tally.admitted += 1
        pool.admit(request, now)
        return pool

    def _update(self, event: Event, now: float) -> None:
        try:
            pool, request = self._named_by(event)
            changed = pool.admission.changed_by(request, event)
        except Exception as error:
            raise refusal(event, error) from None
        pool.update(request, changed, now)
        self.rearm(pool)

    def _cancel(self, event: Event, now: float, sent: float) -> None:
        try:
            keep_data(event.data)  # unused, but the event is stored, and must be readable later
            requests = self._cancelled_by(event)
        except Exception as error:
            raise refusal(event, error) from None
        if not requests:
            return
        pool = self.pools[event.pool]
        for request in requests:
            # Within one timestamp, asking again after a cancel cannot be told from a retry.
            if event.time is None and request.stamp == sent:
                request.stamp = None
            pool.leave(request, "cancelled", now, "cancelled while it waited")
        self.rearm(pool)

    def _answer(self, event: Event, now: float) -> None:
        try:
            keep_data(event.data)
            pool, request = self._named_by(event)
            proposal, meant = pool.proposal_of(request), read_field("proposal", event.proposal)
            if proposal is None:
                raise EventError(NOT_PROPOSED, f"{quote(request.id)} is in no proposal")
            if meant is not None and meant != proposal.id:
                raise EventError(NOT_PROPOSED, f"{quote(request.id)} is not in {quote(meant)}")
        except Exception as error:
            raise refusal(event, error) from None
        if event.type == "accept":
            pool.now = now
            pool.with_sidelines().accept(request, proposal)
        else:
            pool.leave(request, "declined", now, "declined its proposal")
        self.rearm(pool)

    def _named_by(self, event: Event) -> tuple[Pool, Request]:
        id, pool = event.id, self.pools.get(event.pool)
        if id is None:
            raise EventError("bad_field", "id is missing")
        request = None if pool is None else pool.find(id)
        if pool is None or request is None:
            raise _not_waiting(f"with id {quote(id)}", event)
        return pool, request

    def _cancelled_by(self, event: Event) -> list[Request]:
        owner, pool = event.owner, self.pools.get(event.pool)
        if event.id is not None:
            return [self._named_by(event)[1]]
        if owner is None:
            require_all(event)
            return [] if pool is None else pool.everyone()
        owned = [] if pool is None else pool.owned_by(owner)
        if not owned:
            raise _not_waiting(f"of owner {quote(owner)}", event)
        return owned

    def _reject(self, error: EventError, pool: str | None, line: int | None) -> None:
        # One line of a mapped log can yield several events, so a line alone is not unique.
        self._rejections += 1
        time = 0.0 if self.clock == -NEVER else self.clock
        place = "" if line is None else f"line {line}: "
        decision = self.ledger.reject(error, pool, time, str(self._rejections), place)
        self.ledger.decisions.append(msgspec.structs.replace(decision, line=line))

    def _drop_idle_pools(self, now: float) -> None:
        """Arrivals pay for each sweep, or a sparse log of many pools would take quadratic time."""
        if self._arrivals_until_sweep > 0 and len(self.pools) < self._max_pools:
            return
        for name in [name for name, pool in self.pools.items() if pool.is_idle(now)]:
            self.drop_pool(name)
        self._next_sweep = now + _SWEEP_INTERVAL
        self._arrivals_until_sweep = len(self.pools) // _POOLS_SWEPT_PER_ARRIVAL


def require_all(cancel: Event) -> None:
    """Of one that names nobody."""
    if read_field("all", cancel.all) is not True:
        raise EventError("bad_field", 'a cancel needs an id, an owner or "all": true')


def _not_waiting(who: str, event: Event) -> EventError:
    return EventError(NOT_WAITING, f"no request {who} waits in pool {quote(event.pool)}")


def refusal(event: Event, error: Exception) -> EventError:
    """The fault boundary around an event: whatever it has raised, it is only rejected."""
    refused = EventError.of(error)
    refused.request = event.id
    return refused
