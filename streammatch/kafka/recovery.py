"""A shard's matcher from its last snapshot and the deltas since.

The deltas' facts alone say who is waiting: whoever was admitted more often than they ended. A
strategy's own state (levels, what it has learned) is brought up to date by showing it the deltas'
events again, and is kept only if it then ends exactly the requests that the facts say ended.
Otherwise, as when the config has changed, the waiting requests are queued anew with their waits.
Nothing that a rerun decides is ever published.
"""

import logging
from collections import Counter
from collections.abc import Iterator

import msgspec

from streammatch.errors import EventError
from streammatch.events import Event, decode_stored
from streammatch.kafka.formats import Delta, Snapshot
from streammatch.kafka.shard import ended_ids, sent_time
from streammatch.matcher.engine import Engine
from streammatch.matcher.snapshots import PoolState, requeue, restore_pool
from streammatch.matcher.tally import Tally

log = logging.getLogger(__name__)


def recover(engine: Engine, snapshot: Snapshot, deltas: list[Delta], now: float) -> Iterator[None]:
    """Fill a new engine. It yields often, so that the caller can keep its heartbeats going."""
    saved = {pool.name: pool for pool in snapshot.state.pools}
    engine.advance(snapshot.state.clock)
    astray: set[str] = set()
    for pool in saved.values():
        if not restore_pool(engine, pool):
            astray.add(pool.name)
        yield
    for delta in deltas:
        yield from _rerun(engine, delta, astray)
    engine.ledger.tally = Tally()
    if astray:
        log.warning("%d pools are queued anew: their config or their strategy changed", len(astray))
        facts = _facts({name: saved.get(name) for name in sorted(astray)}, deltas)
        for pool, waiting in facts:
            requeue(engine, pool, waiting, max(now, engine.clock))
            yield


def admitted_events(delta: Delta) -> Iterator[tuple[float, Event]]:
    """Each event with the time at which it entered; a request's `since` is spelled out."""
    for batch in delta.admitted:
        for event, timestamp in zip(decode_stored(batch.events), batch.sent, strict=True):
            if event.type == "request":
                sent = sent_time(timestamp) if event.time is None else event.time
                since = min(batch.time, sent, sent if event.since is None else event.since)
                event = msgspec.structs.replace(event, since=since)
            yield batch.time, event


def _rerun(engine: Engine, delta: Delta, astray: set[str]) -> Iterator[None]:
    def give_up(pool: str) -> None:
        astray.add(pool)
        engine.drop_pool(pool)

    for count, (time, event) in enumerate(admitted_events(delta)):
        try:
            if event.pool not in astray:
                engine.submit(event, time)
        except EventError:
            give_up(event.pool)
        if count % 1000 == 0:
            yield
    engine.advance(delta.clock)
    ended = ended_ids(engine.take())
    for pool in ended.keys() | delta.ended.keys():
        if ended.get(pool) != delta.ended.get(pool):
            give_up(pool)


def _facts(
    pools: dict[str, PoolState | None], deltas: list[Delta]
) -> Iterator[tuple[PoolState, list[Event]]]:
    """Each pool's memory, and who waits in it, by the record alone."""
    came = {name: decode_stored(saved.requests) if saved else [] for name, saved in pools.items()}
    ended: dict[str, Counter[str | None]] = {name: Counter() for name in pools}
    states = {name: saved for name, saved in pools.items() if saved}
    for delta in deltas:
        for time, event in admitted_events(delta):
            if event.type == "request" and event.pool in pools:
                if event.pool not in states:
                    states[event.pool] = PoolState(event.pool, "", time, time, 0, b"", [], [], b"")
                states[event.pool].arrivals += 1  # so that no decision id is used twice
                came[event.pool].append(event)
        for name in delta.ended.keys() & pools.keys():
            ended[name].update(delta.ended[name])
    for name, state in states.items():
        waiting = []
        for event in came[name]:
            if ended[name][event.id] == 0:
                waiting.append(event)
                continue
            ended[name][event.id] -= 1
            if event.id is not None and event.time is not None:
                state.departed[0].append(event.id)
                state.departed[1].append(event.time)
        yield state, waiting
