"""A shard's matcher from its last snapshot and the deltas since.

The deltas' facts alone say who is waiting: whoever was admitted more often than they ended. A
strategy's own state (levels, what it has learned) is brought up to date by showing it the deltas'
events again, and is kept only if it then ends, and proposes, exactly as the facts say.
Otherwise, as after an upgrade, the waiting requests are queued anew with their waits: under the
snapshot's strategy, with what it had learned, unless the config has changed.
Nothing that a rerun decides is ever published.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import msgspec

from streammatch.errors import EventError
from streammatch.events import ARRIVALS, Event, decode_stored, updated
from streammatch.kafka.formats import Admitted, Delta, Notice, Snapshot
from streammatch.kafka.shard import by_pool, ended_ids, notices_among, sent_time
from streammatch.matcher.admission import wait_began
from streammatch.matcher.departures import pack_departures
from streammatch.matcher.engine import Engine
from streammatch.matcher.playback import redo_expiries
from streammatch.matcher.snapshots import (
    check_stored,
    check_times,
    reading,
    requeue,
    restore_pool,
    waiting_in_order,
)
from streammatch.matcher.spec import Specs
from streammatch.matcher.state import PoolState, ProposalState, SidelinesState
from streammatch.matcher.tally import Tally
from streammatch.timers import NEVER

log = logging.getLogger(__name__)


class _Entered(NamedTuple):
    event: Event
    sent: float


def recover(engine: Engine, snapshot: Snapshot, deltas: list[Delta], now: float) -> Iterator[None]:
    """Fill a new engine. It yields often, so that the caller can keep its heartbeats going."""
    saved = {pool.name: pool for pool in snapshot.state.pools}
    with reading("the state"):  # a shard's clock starts at minus infinity
        clocks = [snapshot.state.clock, *(delta.clock for delta in deltas)]
        clocks += [batch.time for delta in deltas for batch in delta.admitted]
        check_times(clock for clock in clocks if clock != -NEVER)
    engine.advance(snapshot.state.clock)
    astray: set[str] = set()
    for pool in saved.values():
        if not restore_pool(engine, pool):
            astray.add(pool.name)
        yield
    fitting = saved.keys() - astray
    engine.expects_redeliveries = False
    for delta in deltas:
        yield from _rerun(engine, delta, astray)
    engine.expects_redeliveries = True
    engine.ledger.tally = Tally()
    if astray:
        log.warning("%d pools are queued anew: their config or their strategy changed", len(astray))
        facts = _facts(engine.specs, {name: saved.get(name) for name in sorted(astray)}, deltas)
        for pool, waiting in facts:
            requeue(engine, pool, waiting, max(now, engine.clock, pool.now), pool.name in fitting)
            yield


def admitted_events(delta: Delta) -> Iterator[tuple[float, Event]]:
    """Each event with the time at which it entered; a request's `since` is spelled out."""
    for batch in delta.admitted:
        for event, sent in _unpacked(batch):
            if event.type in ARRIVALS:
                time = sent if event.time is None else event.time
                since = wait_began(batch.time, time, event.since)
                event = msgspec.structs.replace(event, since=since)
            yield batch.time, event


def _unpacked(batch: Admitted) -> list[_Entered]:
    with reading("a delta"):
        events = decode_stored(batch.events)
        check_stored(events)
        sent = msgspec.json.decode(batch.sent, type=list[int])
        return [_Entered(e, sent_time(ms)) for e, ms in zip(events, sent, strict=True)]


def _ended(delta: Delta) -> dict[str, list[str]]:
    """The ids that ended, by pool, in order."""
    ended: dict[str, list[str]] = {}
    with reading("a delta"):
        for part in delta.ended:
            for pool, ids in msgspec.json.decode(part, type=dict[str, list[str]]).items():
                ended.setdefault(pool, []).extend(ids)
    return ended


def _rerun(engine: Engine, delta: Delta, astray: set[str]) -> Iterator[None]:
    def give_up(pool: str) -> None:
        astray.add(pool)
        engine.drop_pool(pool)

    for batch in delta.admitted:
        for event, sent in _unpacked(batch):
            try:
                if event.pool not in astray:
                    _redo(engine, event, batch.time, sent)
            except EventError:
                give_up(event.pool)
        yield
    engine.advance(delta.clock)
    decisions = engine.take()
    for redone, recorded in (
        (ended_ids(by_pool(decisions)), _ended(delta)),
        (_by_pool(notices_among(decisions)), _by_pool(delta.notices)),
    ):
        for pool in sorted(redone.keys() | recorded.keys()):
            if redone.get(pool) != recorded.get(pool):
                give_up(pool)


def _by_pool(notices: list[Notice]) -> dict[str, list[Notice]]:
    pools: dict[str, list[Notice]] = {}
    for notice in notices:
        pools.setdefault(notice.pool, []).append(notice)
    return pools


def _redo(engine: Engine, event: Event, time: float, sent: float) -> None:
    if event.type == "expire":
        engine.advance(time)
        redo_expiries(engine, event)
    else:
        engine.submit(event, time, sent)


def _facts(
    specs: Specs, pools: dict[str, PoolState | None], deltas: list[Delta]
) -> Iterator[tuple[PoolState, list[Event]]]:
    """Each pool's memory, and who waits in it, by the record alone."""
    facts = {name: _PoolFacts(saved) for name, saved in pools.items() if saved}
    for delta in deltas:
        for time, event in admitted_events(delta):
            if event.type in ARRIVALS and event.pool in pools:
                if event.pool not in facts:
                    facts[event.pool] = _PoolFacts(PoolState.empty(event.pool, time))
                facts[event.pool].admit(event)
            elif event.type == "update" and event.pool in facts:
                facts[event.pool].update(event, bool(specs.of(event.pool).terms.overlap))
        for notice in delta.notices:
            if notice.pool in facts:
                facts[notice.pool].note(notice)
        for name, ids in _ended(delta).items():
            if name in facts:
                facts[name].ended.update(ids)
    return (each.outcome() for each in facts.values())


class _PoolFacts:
    def __init__(self, state: PoolState) -> None:
        self.ended: Counter[str | None] = Counter()
        self._state = state
        self._came = waiting_in_order(state)
        self._latest = {event.id: number for number, event in enumerate(self._came)}
        self._sidelines = state.sidelines or SidelinesState()
        self._proposals = {proposal.id: proposal for proposal in self._sidelines.proposals}

    def admit(self, event: Event) -> None:
        self._state.arrivals += 1  # so that no decision id is used twice
        self._latest[event.id] = len(self._came)
        self._came.append(event)

    def update(self, event: Event, has_lists: bool) -> None:
        if (number := self._latest.get(event.id)) is not None:
            with suppress(EventError):  # lists that the pool did not read then
                self._came[number] = updated(self._came[number], event, has_lists)

    def note(self, notice: Notice) -> None:
        if notice.is_open:
            self._proposals[notice.proposal] = ProposalState(notice.proposal, notice.members)
        else:
            self._proposals.pop(notice.proposal, None)

    def outcome(self) -> tuple[PoolState, list[Event]]:
        waiting, ids, stamps = [], [], []
        for event in self._came:
            if self.ended[event.id] == 0:
                waiting.append(event)
                continue
            self.ended[event.id] -= 1
            if event.id is not None and event.time is not None:
                ids.append(event.id)
                stamps.append(event.time)
        self._state.departed.append(pack_departures(ids, stamps))
        if self._proposals or self._state.sidelines:
            self._sidelines.proposals = list(self._proposals.values())
            self._state.sidelines = self._sidelines
        return self._state, waiting
