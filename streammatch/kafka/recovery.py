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
from streammatch.kafka.formats import Admitted, Delta, Snapshot
from streammatch.kafka.shard import ended_ids, sent_time
from streammatch.matcher.engine import Engine
from streammatch.matcher.memory import pack_departures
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
        for event, sent in _unpacked(batch):
            if event.type == "request":
                sent = sent if event.time is None else event.time
                since = min(batch.time, sent, sent if event.since is None else event.since)
                event = msgspec.structs.replace(event, since=since)
            yield batch.time, event


def _unpacked(batch: Admitted) -> Iterator[tuple[Event, float]]:
    sent = map(sent_time, msgspec.json.decode(batch.sent))
    return zip(decode_stored(batch.events), sent, strict=True)


def _rerun(engine: Engine, delta: Delta, astray: set[str]) -> Iterator[None]:
    def give_up(pool: str) -> None:
        astray.add(pool)
        engine.drop_pool(pool)

    for batch in delta.admitted:
        for event, sent in _unpacked(batch):
            try:
                if event.pool not in astray:
                    engine.submit(event, batch.time, sent)
            except EventError:
                give_up(event.pool)
        yield
    engine.advance(delta.clock)
    ended, recorded = ended_ids(engine.take()), delta.ended_ids()
    for pool in ended.keys() | recorded.keys():
        if ended.get(pool) != recorded.get(pool):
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
        for name, ids in delta.ended_ids().items():
            if name in pools:
                ended[name].update(ids)
    for name, state in states.items():
        waiting, ids, stamps = [], [], []
        for event in came[name]:
            if ended[name][event.id] == 0:
                waiting.append(event)
                continue
            ended[name][event.id] -= 1
            if event.id is not None and event.time is not None:
                ids.append(event.id)
                stamps.append(event.time)
        state.departed.append(pack_departures(ids, stamps))
        yield state, waiting
