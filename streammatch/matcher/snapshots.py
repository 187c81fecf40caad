"""A matcher's state into records, and back. Records that make no sense raise `StateError`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise

from streammatch.costs.metrics import ORIGIN
from streammatch.errors import EventError, StateError, quote
from streammatch.events import MAX_SECONDS, Event, decode_stored, encode_json, keep_data, plain_data
from streammatch.matcher.departures import Generation
from streammatch.matcher.engine import Engine
from streammatch.matcher.ledger import NO_SIDE
from streammatch.matcher.parties import with_terms
from streammatch.matcher.pool import Pool
from streammatch.matcher.rechecks import Recheck
from streammatch.matcher.state import (
    CooldownState,
    EngineState,
    FaultState,
    PoolState,
    RecheckState,
)
from streammatch.strategies.base import Request
from streammatch.timers import NEVER

_LATEST = 1e100  # no clock gets here, and from here on a cost could overflow


def snapshot(engine: Engine) -> EngineState:
    return EngineState(engine.clock, [_snapshot_pool(pool) for pool in engine.pools.values()])


def restore(engine: Engine, state: EngineState) -> None:
    """Fill a new engine. Pools that cannot be taken up as they were are queued anew."""
    engine.advance(state.clock)
    for saved in state.pools:
        if not restore_pool(engine, saved):
            requeue(engine, saved, waiting_in(saved), max(state.clock, saved.now))


def restore_pool(engine: Engine, saved: PoolState) -> bool:
    """Take a pool up exactly as it was, if its settings and its strategy still allow that."""
    pool = _as_it_was(engine, saved)
    if pool is not None:
        engine.install(pool)
        engine.rearm(pool)
    return pool is not None


def requeue(
    engine: Engine, saved: PoolState, waiting: list[Event], now: float, still_fits: bool = False
) -> None:
    """Queue a pool's requests anew at `now`, with their waits, under today's settings.

    If the strategy's state `still_fits`, the strategy keeps what it has learned.
    """
    pool = _as_it_was(engine, saved) if still_fits else None
    if pool is not None:
        pool.vacate()
    if pool is None or pool.supervisor.has_failed:
        pool = _remembered(engine, saved)
        pool.now = now
        pool.supervisor.start()
    pool.now, pool.admission.last_match = now, -NEVER
    for event in waiting:
        try:
            request = pool.admission.request_from(event, pool.arrivals, now)
            pool.admission.check(request, now, may_be_redelivered=False)
        except Exception as error:
            _strand(pool, event, f"the config changed: {EventError.of(error).message}")
        else:
            pool.admit(request, now)
    engine.install(pool)
    engine.rearm(pool)


def waiting_in(saved: PoolState) -> list[Event]:
    """The stored requests, in order of arrival."""
    with reading(f"pool {quote(saved.name)}"):
        events = decode_stored(saved.requests)
        check_stored(events)
        return events


def check_stored(events: Iterable[Event]) -> None:
    """Raise ValueError unless each of these could be billed and published."""
    for event in events:
        if event.type == "request" and event.id is None:
            raise ValueError("a request has no id")
        check_times(time for time in (event.time, event.since) if time is not None)
        if event.ttl is not None and event.ttl <= 0:
            raise ValueError(f"a request has a ttl of {event.ttl}")
        if event.data is not None:
            keep_data(event.data)


def check_times(times: Iterable[float]) -> None:
    for time in times:
        if not abs(time) < _LATEST:
            raise ValueError(f"{time} is not a time")


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Blame whatever is wrong with stored bytes on the state."""
    try:
        yield
    except (ValueError, RecursionError, EventError) as error:
        raise StateError(f"{what} cannot be read: {error}") from None


def _snapshot_pool(pool: Pool) -> PoolState:
    requests, supervisor = pool.waiting.values(), pool.supervisor
    faults = FaultState(supervisor.serving, supervisor.strikes, supervisor.probation_ends)
    return PoolState(
        name=pool.name,
        fingerprint=pool.spec.fingerprint,
        born=pool.born,
        now=pool.now,
        arrivals=pool.arrivals,
        requests=encode_json([_event_of(pool, request) for request in requests]),
        orders=[request.order for request in requests],
        entered=[request.entered for request in requests],
        strategy=supervisor.snapshot(),
        dimensions=pool.admission.dimensions,
        departed=pool.departures.newer.packs(),
        departed_before=pool.departures.older.packs(),
        departures_turned=pool.departures.turned,
        cooldowns=[CooldownState(*cooldown) for cooldown in pool.rules.cooldowns.queue],
        outcomes=[outcomes.in_order() for outcomes in pool.account.outcomes],
        last_match=pool.admission.last_match,
        rechecks=[RecheckState(*recheck) for recheck in pool.rechecks.unfinished.values()],
        faults=faults if faults.strikes else None,
    )


def _event_of(pool: Pool, request: Request) -> Event:
    event = Event(
        id=request.id,
        time=request.stamp,
        side=pool.sides[request.side] if pool.two_sided else None,
        location=pool.metric.location(request.point),
        since=request.since,
        ttl=MAX_SECONDS if request.ttl == NEVER else request.ttl,  # JSON has no infinity
        data=request.data,
        owner=request.owner,
        avoid=tuple(sorted(request.avoid)) if request.avoid else (),
        max_distance=None if request.max_distance == NEVER else request.max_distance,
    )
    if not request.choices and not request.party.players:
        return event
    return with_terms(event, request, pool.admission.parties, pool.terms)


def _as_it_was(engine: Engine, saved: PoolState) -> Pool | None:
    if saved.fingerprint != engine.specs.of(saved.name).fingerprint or not saved.strategy:
        return None
    pool, events = _remembered(engine, saved), waiting_in(saved)
    pool.now, pool.admission.dimensions = saved.now, saved.dimensions
    pool.admission.last_match = saved.last_match
    for recheck in saved.rechecks:
        pool.rechecks.plan(Recheck(recheck.due, recheck.owner, recheck.other, recheck.after))
    pool.supervisor.start()
    if _enter_all(pool, saved, events) and pool.supervisor.restore(saved.strategy, saved.now):
        return pool
    engine.ledger.waiting -= len(pool.waiting)
    return None


def _remembered(engine: Engine, saved: PoolState) -> Pool:
    """A new pool, with all that the saved one remembered but for who waited and its strategy."""
    with reading(f"pool {quote(saved.name)}"):
        check_times([saved.born, saved.now, *(cooldown.end for cooldown in saved.cooldowns)])
        check_times(recheck.due for recheck in saved.rechecks)
        pool = engine.new_pool(saved.name, saved.born)
        pool.departures.newer = Generation(saved.departed)
        pool.departures.older = Generation(saved.departed_before)
    pool.arrivals = max(saved.arrivals, max(saved.orders, default=-1) + 1)
    pool.departures.turned = saved.departures_turned
    for cooldown in saved.cooldowns:
        end = min(cooldown.end, saved.now + pool.spec.cooldown)
        pool.rules.cooldowns.start(end, cooldown.owner, cooldown.other)
    for outcomes, waits in zip(pool.account.outcomes, saved.outcomes, strict=False):
        outcomes.waits = list(waits)
    if saved.faults is not None and saved.fingerprint == pool.spec.fingerprint:
        supervisor, faults = pool.supervisor, saved.faults
        supervisor.serving, supervisor.strikes = faults.serving, faults.strikes
        supervisor.probation_ends = faults.probation_ends
    return pool


def _enter_all(pool: Pool, saved: PoolState, events: list[Event]) -> bool:
    """False if they cannot all wait just as they did."""
    if any(earlier >= later for earlier, later in pairwise([-1, *saved.orders])):
        return False
    try:
        check_times(saved.entered)
        for event, order, entered in zip(events, saved.orders, saved.entered, strict=True):
            request = pool.admission.request_from(event, order, entered)
            pool.admission.check(request, saved.now, may_be_redelivered=False)
            if entered > saved.now or pool.admission.note(request):
                return False
            pool.enter(request)
    except (ValueError, EventError):
        return False
    return True


def _strand(pool: Pool, event: Event, reason: str) -> None:
    """End a request that today's settings cannot hold."""
    now = pool.now
    since = now if event.since is None else min(now, event.since)
    request = Request(event.id or "", pool.arrivals, NO_SIDE, ORIGIN, since, now)
    request.data = keep_data(event.data)
    pool.arrivals += 1
    cost = _players_of(event) * pool.billing.leaving(now - since)
    pool.account.write_departure(request, "unmatched", now, cost, reason)


def _players_of(event: Event) -> int:
    with suppress(EventError):
        if isinstance(members := plain_data(event.members), list):
            return max(1, len(members))
    return 1
