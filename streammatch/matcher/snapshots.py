"""A matcher's state as plain records, and back.

These records are stored in Kafka and in recordings, and every later release must open them:
add fields only at the end, with defaults.
"""

import base64
import logging
from collections.abc import Iterator

import msgspec
from msgspec import Struct

from streammatch.errors import EventError, quote
from streammatch.events import Decision, Event, decode_stored, encode_json, fields_of, plain_data
from streammatch.matcher.engine import Engine
from streammatch.matcher.memory import Generation
from streammatch.matcher.pool import Pool
from streammatch.strategies.base import Request
from streammatch.timers import NEVER

log = logging.getLogger(__name__)

_PIECE_LENGTH = 128 * 1024


class PoolState(Struct):
    """`requests` is a JSON array of events, each with its `since`; two lists run parallel to it."""

    name: str
    fingerprint: str
    born: float
    now: float
    arrivals: int
    requests: bytes
    orders: list[int]
    entered: list[float]
    strategy: bytes
    dimensions: int = 0
    departed: list[bytes] = []  # each is MessagePack: a list of ids, and one of their times
    departed_before: list[bytes] = []
    departures_turned: float = -NEVER
    cooldowns: list[tuple[float, str, str]] = []
    outcomes: list[list[float]] = []


class EngineState(Struct):
    clock: float
    pools: list[PoolState]


def snapshot(engine: Engine) -> EngineState:
    return EngineState(engine.clock, [_snapshot_pool(pool) for pool in engine.pools.values()])


def restore(engine: Engine, state: EngineState) -> None:
    """Fill a new engine. Pools that cannot be taken up as they were are queued anew."""
    engine.advance(state.clock)
    for saved in state.pools:
        if not restore_pool(engine, saved):
            requeue(engine, saved, decode_stored(saved.requests), state.clock)


def restore_pool(engine: Engine, saved: PoolState) -> bool:
    """Take a pool up exactly as it was, if its settings and its strategy still allow that."""
    if saved.fingerprint != engine.specs.of(saved.name).fingerprint:
        return False
    pool = engine.new_pool(saved.name, saved.born)
    _restore_memory(pool, saved)
    pool.now, pool.dimensions = saved.now, saved.dimensions
    try:
        events = decode_stored(saved.requests)
        for event, order, entered in zip(events, saved.orders, saved.entered, strict=True):
            request = pool.request_from(fields_of(event), entered, entered)
            request.order = order
            pool.enter(request)
        pool.strategy.restore(msgspec.msgpack.decode(saved.strategy), saved.now)
    except Exception as error:  # a plugin's, or another release's, state: any failure is survivable
        log.warning("pool %s: the strategy's state does not fit: %r", quote(saved.name), error)
        engine.ledger.waiting -= len(pool.waiting)
        return False
    _install(engine, pool)
    return True


def requeue(engine: Engine, saved: PoolState, waiting: list[Event], now: float) -> None:
    """Queue a pool's requests anew at `now`, with their waits, under today's settings."""
    pool = engine.new_pool(saved.name, saved.born)
    _restore_memory(pool, saved)
    pool.now = now
    for event in waiting:
        try:
            pool.admit(pool.request_from(fields_of(event), now, now), now)
            engine.ledger.tally.admitted -= 1
        except EventError as error:
            _strand(engine, pool, event, f"the config changed: {error.message}")
    _install(engine, pool)


def state_events(state: EngineState) -> Iterator[Event]:
    """The state as lines of a recording, each pool in pieces that fit an event's size limit."""
    for saved in state.pools:
        text = base64.b64encode(msgspec.msgpack.encode(saved)).decode()
        starts = range(0, len(text), _PIECE_LENGTH)
        for number, start in enumerate(starts, 1):
            piece = text[start : start + _PIECE_LENGTH]
            yield Event(f"{number}/{len(starts)}", "state", state.clock, saved.name, data=piece)


class StateLoader:
    """Takes the events of `state_events`, and puts their pools into an engine."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._pieces: list[str] = []

    def __call__(self, event: Event) -> None:
        number, _, count = (event.id or "").partition("/")
        self._pieces.append(str(plain_data(event.data)))
        if number != count:
            return
        text, self._pieces = "".join(self._pieces), []
        try:
            saved = msgspec.msgpack.decode(base64.b64decode(text), type=PoolState)
            restore(self._engine, EngineState(self._engine.clock, [saved]))
        except ValueError as error:
            raise EventError("malformed", f"the recorded state is damaged: {error}") from None


def _event_of(pool: Pool, request: Request) -> Event:
    return Event(
        request.id,
        "request",
        request.stamp,
        side=pool.sides[request.side] if pool.two_sided else None,
        location=pool.metric.location(request.point),
        since=request.since,
        ttl=request.ttl,
        data=request.data,
        owner=request.owner,
        avoid=tuple(sorted(request.avoid)),
        max_distance=None if request.max_distance == NEVER else request.max_distance,
    )


def _snapshot_pool(pool: Pool) -> PoolState:
    requests = pool.waiting.values()
    return PoolState(
        pool.name,
        pool.spec.fingerprint,
        pool.born,
        pool.now,
        pool.arrivals,
        encode_json([_event_of(pool, request) for request in requests]),
        [request.order for request in requests],
        [request.entered for request in requests],
        msgspec.msgpack.encode(pool.strategy.snapshot()),
        pool.dimensions,
        pool.departures.newer.packs(),
        pool.departures.older.packs(),
        pool.departures.turned,
        list(pool.cooldowns.queue),
        [outcomes.in_order() for outcomes in pool.outcomes],
    )


def _restore_memory(pool: Pool, saved: PoolState) -> None:
    pool.arrivals = saved.arrivals
    pool.departures.newer = Generation(saved.departed)
    pool.departures.older = Generation(saved.departed_before)
    pool.departures.turned = saved.departures_turned
    for end, a, b in saved.cooldowns:
        pool.cooldowns.start(min(end, saved.now + pool.spec.cooldown), a, b)
    for outcomes, waits in zip(pool.outcomes, saved.outcomes, strict=False):
        outcomes.waits = list(waits)


def _install(engine: Engine, pool: Pool) -> None:
    engine.drop_pool(pool.name)
    engine.pools[pool.name] = pool
    engine.rearm(pool)


def _strand(engine: Engine, pool: Pool, event: Event, reason: str) -> None:
    """End a request that today's settings cannot hold."""
    wait = 0.0 if event.since is None else max(0.0, pool.now - event.since)
    tally = engine.ledger.tally
    tally.left["unmatched"] = tally.left.get("unmatched", 0) + 1
    engine.ledger.decisions.append(
        Decision(
            "unmatched",
            pool.decision_id(pool.arrivals),
            pool.name,
            pool.now,
            [event.id or ""],
            [wait],
            cost=pool.delay.cost(wait) + pool.unmatched_cost,
            reason=reason,
            data=None if event.data is None else [event.data],
        )
    )
    pool.arrivals += 1
