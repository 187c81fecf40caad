"""A matcher's state into records, and back. Records that make no sense raise `StateError`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from msgspec.structs import replace

from streammatch.costs.metrics import ORIGIN
from streammatch.domain.lineup import Lineup
from streammatch.errors import EventError, StateError, quote
from streammatch.events import ARRIVALS, Event, decode_stored, encode_json, keep_data, plain_data
from streammatch.matcher.departures import Generation
from streammatch.matcher.engine import Engine
from streammatch.matcher.ledger import NO_SIDE
from streammatch.matcher.pool import Pool
from streammatch.matcher.rechecks import Recheck
from streammatch.matcher.sidelines import Sidelines
from streammatch.matcher.state import (
    CooldownState,
    EngineState,
    FaultState,
    PoolState,
    ProposalState,
    RecheckState,
    SidelinesState,
)
from streammatch.strategies.base import Request
from streammatch.timers import NEVER

_LATEST = 1e100  # no clock gets here, and from here on a cost could overflow
_QUEUED_ANEW = "the pool's requests were queued anew, after a change of config or of release"


def snapshot(engine: Engine) -> EngineState:
    return EngineState(engine.clock, [_snapshot_pool(pool) for pool in engine.pools.values()])


def restore(engine: Engine, state: EngineState) -> None:
    """Fill a new engine. Pools that cannot be taken up as they were are queued anew."""
    engine.advance(state.clock)
    for saved in state.pools:
        if not restore_pool(engine, saved):
            requeue(engine, saved, waiting_in_order(saved), max(state.clock, saved.now))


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
    pool = _as_it_was(engine, saved, with_proposals=False) if still_fits else None
    if pool is not None:
        pool.vacate()
    if pool is None or pool.supervisor.has_failed:
        pool = _remembered(engine, saved)
        pool.now = now
        pool.supervisor.start()
    pool.now, pool.admission.last_match = now, -NEVER
    for proposal in saved.sidelines.proposals if saved.sidelines else ():
        pool.account.write_withdrawal(proposal.id, proposal.members, now, _QUEUED_ANEW)
    engine.install(pool)
    _admit_all(engine, pool, waiting, now)


def give_up(engine: Engine, pool: Pool) -> list[Event]:
    """Drop a pool that belongs elsewhere, and return its requests for `adopt`."""
    for proposal in pool.sidelines.checks.open if pool.sidelines else ():
        pool.account.write_withdrawal(
            proposal.id, proposal.lineup.ids(), engine.clock, _QUEUED_ANEW
        )
    events = [pool.admission.event_of(request) for request in pool.everyone()]
    engine.drop_pool(pool.name)
    return [replace(event, pool=pool.name) for event in events]


def adopt(engine: Engine, name: str, waiting: list[Event]) -> None:
    """Take over requests that were admitted elsewhere. Each will end in a decision."""
    pool = engine.pools.get(name)
    if pool is None:
        pool = engine.new_pool(name, engine.clock)
        engine.install(pool)
        pool.supervisor.start()
    _admit_all(engine, pool, waiting, engine.clock)


def _admit_all(engine: Engine, pool: Pool, waiting: list[Event], now: float) -> None:
    pool.now = now
    for event in waiting:
        try:
            request = pool.admission.request_from(event, pool.arrivals, now)
            pool.admission.check(request, now, may_be_redelivered=False)
        except Exception as error:
            _strand(pool, event, f"the config changed: {EventError.of(error).message}")
        else:  # a lobby's other pools may have yet to be restored
            pool.admit(request, now, at_once=pool.spec.lobby is None)
    engine.rearm(pool)


def waiting_in(saved: PoolState) -> list[Event]:
    """The stored requests, parallel to `orders`."""
    with reading(f"pool {quote(saved.name)}"):
        events = decode_stored(saved.requests)
        check_stored(events)
        return events


def waiting_in_order(saved: PoolState) -> list[Event]:
    """Of arrival, as far as that can be told."""
    events = waiting_in(saved)
    if len(events) != len(saved.orders):
        return events
    return [events[n] for n in sorted(range(len(events)), key=saved.orders.__getitem__)]


def check_stored(events: Iterable[Event]) -> None:
    """Raise ValueError unless each of these could be billed and published."""
    for event in events:
        if event.type in ARRIVALS and event.id is None:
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
    requests, supervisor = [*pool.waiting.values(), *pool.aside.values()], pool.supervisor
    faults = FaultState(supervisor.serving, supervisor.strikes, supervisor.probation_ends)
    return PoolState(
        name=pool.name,
        fingerprint=pool.spec.fingerprint,
        born=pool.born,
        now=pool.now,
        arrivals=pool.arrivals,
        requests=encode_json([pool.admission.event_of(request) for request in requests]),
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
        sidelines=None if pool.sidelines is None else _snapshot_sidelines(pool.sidelines),
    )


def _snapshot_sidelines(sidelines: Sidelines) -> SidelinesState:
    games = sidelines.backfills.games.values() if sidelines.backfills else ()
    return SidelinesState(
        count=len(sidelines.roster.waiting),
        unseen=sorted(request.id for request in sidelines.unseen),
        proposals=[
            ProposalState(
                id=proposal.id,
                members=proposal.lineup.ids(),
                teams=[[request.id for request in team] for team in proposal.lineup.teams],
                backfill=None if proposal.lineup.game is None else proposal.lineup.game.id,
                reason=proposal.lineup.reason,
                deadline=proposal.due,
                silent=sorted(request.id for request in proposal.silent),
                was_extended=proposal.was_extended,
            )
            for proposal in sidelines.checks.open
        ],
        proposals_made=sidelines.checks.made,
        games=[(game.request.id, game.due) for game in games],
    )


def _restore_sidelines(pool: Pool, saved: SidelinesState) -> bool:
    """False if they make no sense."""
    sidelines, free = pool.with_sidelines(), dict(pool.aside)
    try:
        sidelines.unseen = {free[id] for id in saved.unseen}
        for each in saved.proposals:
            teams = [[free.pop(id) for id in team] for team in each.teams]
            game = None if each.backfill is None else free.pop(each.backfill)
            lineup = Lineup(teams, each.reason, game)
            check_times([each.deadline])
            if len(teams) != len(pool.shape.teams) or not pool.shape.fits(lineup.whole_teams()):
                return False
            proposal = sidelines.propose(each.id, lineup, each.deadline)
            proposal.silent = {member for member in lineup.members if member.id in each.silent}
            proposal.was_extended = each.was_extended
        for id, review_at in saved.games:
            if free[id].seated is None or not review_at > -_LATEST:
                return False
            sidelines.games().open(free.pop(id), review_at)
    except (KeyError, ValueError):
        return False
    sidelines.checks.made = max(sidelines.checks.made, saved.proposals_made)
    for request in free.values():  # the pool that held it may not be restored as it was
        sidelines.look_again(request, pool.now)
    return True


def _as_it_was(engine: Engine, saved: PoolState, with_proposals: bool = True) -> Pool | None:
    if saved.fingerprint != engine.specs.of(saved.name).fingerprint or not saved.strategy:
        return None
    pool, events = _remembered(engine, saved), waiting_in(saved)
    pool.now, pool.admission.dimensions = saved.now, saved.dimensions
    pool.admission.last_match = saved.last_match
    for recheck in saved.rechecks:
        pool.rechecks.plan(Recheck(recheck.due, recheck.owner, recheck.other, recheck.after))
    pool.supervisor.start()
    sidelines = saved.sidelines if with_proposals else None
    if (
        _enter_all(pool, saved, events)
        and pool.supervisor.restore(saved.strategy, saved.now)
        and (sidelines is None or _restore_sidelines(pool, sidelines))
    ):
        return pool
    engine.ledger.waiting -= pool.count()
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
    if len(set(saved.orders)) < len(saved.orders) or min(saved.orders, default=0) < 0:
        return False
    shown = len(events) - (saved.sidelines.count if saved.sidelines else 0)
    try:
        check_times(saved.entered)
        for event, order, entered in zip(events, saved.orders, saved.entered, strict=True):
            request = pool.admission.request_from(event, order, entered)
            pool.admission.check(request, saved.now, may_be_redelivered=False)
            if entered > saved.now or pool.admission.note(request):
                return False
            is_aside = pool.count() >= shown
            if request.seated is not None and not is_aside:
                return False
            pool.enter(request, is_aside)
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
    request.size = _players_of(event)
    pool.account.write_departure(request, "unmatched", now, reason, None)


def _players_of(event: Event) -> int:
    with suppress(EventError):
        if isinstance(members := plain_data(event.members), list):
            return max(1, len(members))
        if event.type == "backfill" and isinstance(teams := plain_data(event.teams), list):
            return max(1, sum(len(team) for team in teams if isinstance(team, list)))
    return 1
