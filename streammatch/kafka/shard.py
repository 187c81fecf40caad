"""One shard without I/O: records go in, and the contents of transactions come out."""

from typing import Any, Final, NamedTuple

import msgspec

from streammatch.errors import EventError
from streammatch.events import (
    ARRIVALS,
    MAX_EVENT_BYTES,
    MAX_SECONDS,
    Decision,
    Event,
    decode_stored,
    encode_json,
    encode_lines,
    storable,
)
from streammatch.events.codec import decode_plain, decode_slowly, with_overlap
from streammatch.kafka.bulletins import FROM_API, roll_call
from streammatch.kafka.formats import (
    Admitted,
    Assembler,
    Bulletin,
    Delta,
    ForwardedRecord,
    Notice,
    Offset,
    Parcel,
    Trace,
)
from streammatch.kafka.routing import home_of
from streammatch.kafka.traces import Traces
from streammatch.matcher.engine import RACES, Engine, refusal
from streammatch.matcher.snapshots import adopt, give_up
from streammatch.matcher.tally import Histogram, Tally
from streammatch.runtime.clock import catch_up
from streammatch.timers import NEVER

_PARCEL_BYTES: Final = 256 * 1024
_RECORD_WEIGHT: Final = 200  # bytes held for a record beside its value
_DECISIONS_AT_ONCE: Final = 100
_LATEST_TIMESTAMP: Final = 1000 * int(MAX_SECONDS)  # ms; a later event time is out of range
_PLAIN_BYTES: Final = 512  # too short to hide a nesting that a restore could not read


class Lines(NamedTuple):
    """Decisions as JSON Lines. `key` is the name of their pool."""

    key: bytes | None
    text: bytes
    headers: list[tuple[str, bytes]]


class DeadLetter(NamedTuple):
    decision: Decision
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes | None]]


class Shipment(NamedTuple):
    shard: int
    parcel: Parcel


class Work:
    """What has happened since the last transaction began; as bytes, which are cheap to hold."""

    def __init__(self) -> None:
        self.admitted: list[Admitted] = []
        self.decisions: list[Lines] = []
        self.ended: list[bytes] = []
        self.notices: list[Notice] = []
        self.bulletins: list[Bulletin] = []
        self.dead_letters: list[DeadLetter] = []
        self.parcels: list[Shipment] = []
        self.tally = Tally()
        self.events = 0
        self.wants_snapshot = False
        self.size = 0  # about the bytes that this holds
        self.moved: set[tuple[str, int]] = set()  # partitions whose offset has changed


class Shard:
    """`offsets` are the next to read, as of the work in hand."""

    def __init__(self, number: int, count: int, engine: Engine, lateness: Histogram) -> None:
        self.number = number
        self.engine = engine
        self.offsets: dict[tuple[str, int], int] = {}
        self.work = Work()
        self.traces = Traces()
        self._count = count
        self._has_lobbies = engine.specs.has_lobbies()
        self._has_ready_checks = any(spec.accept_within for spec in engine.specs.named.values())
        self._was_down = True
        self._roll_call_interval = 0.0
        self._next_roll_call: float = NEVER
        self._overlap = engine.specs.overlap
        self._lateness = lateness
        self._replacements = 0
        self._events: list[bytes] = []  # as JSON
        self._sent: list[int] = []
        self._open_parcels: dict[int, Parcel] = {}
        self._parcel_bytes = 0

    def has_work(self) -> bool:
        work = self.work
        return bool(work.moved or work.decisions or work.bulletins or self.engine.ledger.decisions)

    def hand_over_strays(self, topic: str) -> None:
        """After a restore: send away the pools whose lobby, and so whose home, has changed."""
        for pool in list(self.engine.pools.values()):
            home = self._home_of(pool.name)
            if home == self.number:
                continue
            self._encode_decisions()
            records: list[ForwardedRecord] = []
            for event in give_up(self.engine, pool):
                headers = self.traces.take(pool.name, [event.id or ""])
                records.append(ForwardedRecord(0, 0, encode_json(event), list(headers)))
            if records:
                self.work.parcels.append(Shipment(home, Parcel(topic, self.number, records, True)))
            self.work.wants_snapshot = True

    def serve_api(self, roll_call_interval: float) -> None:
        self.engine.ledger.tickets = []
        self._roll_call_interval, self._next_roll_call = roll_call_interval, -NEVER

    def tick(self, now: float) -> None:
        """Fire what is due."""
        before = self.engine.clock
        expiries = catch_up(self.engine, now, self._lateness, self._was_down)
        self._was_down = False
        if expiries:
            self.work.admitted.append(
                Admitted(before, encode_json(expiries), encode_json([-1] * len(expiries)))
            )
        if now >= self._next_roll_call:
            self._next_roll_call = now + self._roll_call_interval
            self._encode_decisions()
            self.work.bulletins.append(roll_call(self.engine))

    def take_input(self, topic: str, partition: int, records: list[Any], now: float) -> None:
        self.tick(now)
        for record in records:
            self._take(topic, partition, record)
        self._close_batch(topic, partition, records)

    def take_mapped(
        self,
        outcomes: list[bytes | EventError | None],
        topic: str,
        partition: int,
        records: list[Any],
        now: float,
    ) -> None:
        """Each record's outcome is its event as JSON, or why it has none; None passes it over."""
        self.tick(now)
        for number, outcome in enumerate(outcomes):
            record = records[number]
            self.work.size += _RECORD_WEIGHT + len(record.value or b"")
            if isinstance(outcome, EventError):
                self._reject(outcome, None, topic, partition, record)
            elif outcome is not None:
                self._take(topic, partition, _to_forward(record, outcome, record.value))
        self._close_batch(topic, partition, records)

    def take_forwarded(self, topic: str, partition: int, records: list[Any], now: float) -> None:
        self.tick(now)
        chunks = [record.value for record in records]
        for parcel in Assembler(f"topic {topic}").entries(chunks):
            assert isinstance(parcel, Parcel)
            if parcel.is_handover:
                self._adopt(parcel.records)
                continue
            for record in parcel.records:
                self._take(parcel.topic, parcel.partition, record)
        self._close_batch(topic, partition, records)

    def move_to(self, topic: str, partition: int, offset: int) -> None:
        if self.offsets.get((topic, partition)) != offset:
            self.offsets[topic, partition] = offset
            self.work.moved.add((topic, partition))

    def cut(self) -> tuple[Work, Delta]:
        """Hand over the work for a transaction, and its facts. New work collects meanwhile."""
        self._encode_decisions()
        work, self.work = self.work, Work()
        ledger = self.engine.ledger
        work.tally, ledger.tally = ledger.tally, Tally()
        # A restore that redid this work would meet the strategy's fault again, and stall again.
        work.wants_snapshot = work.wants_snapshot or ledger.replacements != self._replacements
        self._replacements = ledger.replacements
        offsets = [Offset(key[0], key[1], self.offsets[key]) for key in work.moved]
        changes: list[Trace] = self.traces.take_changes()
        return work, Delta(
            self.engine.clock, work.admitted, work.ended, offsets, None, work.notices, changes
        )

    def _home_of(self, pool: str) -> int:
        if self._count == 1:
            return 0
        return home_of(
            self.engine.specs.routing_key(pool) if self._has_lobbies else pool, self._count
        )

    def _adopt(self, records: list[ForwardedRecord]) -> None:
        """No delta tells of these: they have been admitted, and recorded, once already."""
        events = decode_stored(b"[" + b",".join([record.value for record in records]) + b"]")
        self._encode_decisions()
        for number, event in enumerate(events):
            if not self.engine.is_waiting(event):
                self.traces.note(event, records[number].headers)
        adopt(self.engine, events[0].pool, events)
        self.engine.advance(self.engine.clock)
        self.work.wants_snapshot = True

    def _take(self, topic: str, partition: int, record: Any) -> None:
        engine = self.engine
        if len(engine.ledger.decisions) >= _DECISIONS_AT_ONCE:
            self._encode_decisions()
        value: bytes = record.value or b""
        timestamp: int = record.timestamp
        headers: list[Any] = record.headers
        self.work.size += _RECORD_WEIGHT + len(value)
        event = _plain_event(value)
        stored = value if event is not None and len(value) <= _PLAIN_BYTES else None
        try:
            if event is None:
                event = decode_slowly(value)
            home = self._home_of(event.pool)
            if home != self.number:
                forwarded = _to_forward(record, value, getattr(record, "original", None))
                self._forward(home, topic, partition, forwarded)
                return
            if self._overlap:
                event, stored = with_overlap(event, value, self._overlap), None
            if stored is None:
                stored = _stored_form(event)
            if headers and event.type in ARRIVALS:
                if FROM_API in headers and engine.has_seen(event):
                    return
                self._submit_with_headers(event, sent_time(timestamp), headers)
            else:
                engine.submit(event, engine.clock, sent_time(timestamp))
        except EventError as error:
            self._reject(error, None if event is None else event.pool, topic, partition, record)
            return
        self._events.append(stored)
        self._sent.append(timestamp)

    def _submit_with_headers(self, event: Event, sent: float, headers: list[Any]) -> None:
        engine = self.engine
        if self.traces.has_one(headers) and engine.ledger.decisions:
            self._encode_decisions()  # one may end an earlier request of this id
        engine.submit(event, engine.clock, sent)
        self.traces.note(event, headers)

    def _reject(
        self, error: EventError, pool: str | None, topic: str, partition: int, record: Any
    ) -> None:
        ledger, offset = self.engine.ledger, record.offset
        place = f"topic {topic}, partition {partition}, offset {offset}: "
        bare = ledger.reject(error, pool, self.engine.clock, f"{topic}-{partition}-{offset}", place)
        decision = msgspec.structs.replace(bare, topic=topic, partition=partition, offset=offset)
        ledger.decisions.append(decision)
        if error.cause not in RACES:
            value = getattr(record, "original", None) or record.value
            self.work.dead_letters.append(
                DeadLetter(decision, record.key, value, list(record.headers))
            )

    def _forward(self, home: int, topic: str, partition: int, record: ForwardedRecord) -> None:
        if self._parcel_bytes > _PARCEL_BYTES:
            self._close_parcels()
        parcel = self._open_parcels.get(home)
        if parcel is None:
            parcel = self._open_parcels[home] = Parcel(topic, partition, [])
            self.work.parcels.append(Shipment(home, parcel))
        parcel.records.append(record)
        size = len(record.value) + len(record.key or b"") + len(record.original or b"") + 24
        for name, content in record.headers:
            size += len(name) + len(content or b"")
        self._parcel_bytes += size

    def _close_parcels(self) -> None:
        self._open_parcels = {}
        self._parcel_bytes = 0

    def _close_batch(self, topic: str, partition: int, records: list[Any]) -> None:
        self._close_parcels()
        self.move_to(topic, partition, records[-1].offset + 1)
        if self._events:
            events = b"[" + b",".join(self._events) + b"]"
            self.work.admitted.append(Admitted(self.engine.clock, events, encode_json(self._sent)))
            self.work.events += len(self._events)
            self._events, self._sent = [], []
        self._encode_decisions()

    def _encode_decisions(self) -> None:
        """Done a few at a time, while the decisions are still in the processor's cache."""
        ledger, taken = self.engine.ledger, self.engine.take()
        if ledger.tickets is not None and (taken or ledger.tickets):
            self.work.bulletins.append(Bulletin(ledger.tickets, encode_lines(taken)))
            ledger.tickets = []
        pools = by_pool(taken)
        if not pools:
            return
        if self._has_ready_checks:
            self.work.notices += notices_among(taken)
        self.work.ended.append(encode_json(ended_ids(pools)))
        for pool, decisions in pools.items():
            key = None if pool is None else pool.encode()
            if pool is None or not self.traces.has_any():
                self.work.decisions.append(Lines(key, encode_lines(decisions), []))
                continue
            for decision in decisions:
                headers = self.traces.of_decision(pool, decision)
                self.work.decisions.append(Lines(key, encode_lines([decision]), headers))


def _to_forward(record: Any, value: bytes, original: bytes | None) -> ForwardedRecord:
    headers = list(record.headers)
    return ForwardedRecord(record.offset, record.timestamp, value, headers, record.key, original)


def _plain_event(value: bytes) -> Event | None:
    """The event, if it needs no normalising."""
    if len(value) > MAX_EVENT_BYTES:
        return None
    try:
        return decode_plain(value)
    except (ValueError, RecursionError):
        return None


def _stored_form(event: Event) -> bytes:
    """Made before the event is admitted: one that cannot be stored must not be."""
    try:
        return encode_json(storable(event))
    except Exception as error:
        raise refusal(event, error) from None


def sent_time(timestamp: int) -> float:
    """A record's timestamp in seconds; infinite if it has none."""
    return timestamp / 1000.0 if 0 < timestamp < _LATEST_TIMESTAMP else NEVER


def by_pool(decisions: list[Decision]) -> dict[str | None, list[Decision]]:
    pools: dict[str | None, list[Decision]] = {}
    last: str | None = None
    listed: list[Decision] = []
    for decision in decisions:
        pool = decision.pool
        if pool is not last or not listed:
            last, listed = pool, pools.setdefault(pool, [])
        listed.append(decision)
    return pools


def notices_among(decisions: list[Decision]) -> list[Notice]:
    return [
        Notice(
            each.pool or "", each.proposal or each.id, each.proposed or [], each.type == "proposed"
        )
        for each in decisions
        if each.type == "proposed"
        or (each.proposal is not None and each.type in ("match", "withdrawn"))
    ]


def ended_ids(pools: dict[str | None, list[Decision]]) -> dict[str, list[str]]:
    """Of the pools in which any request ended, in order."""
    ended: dict[str, list[str]] = {}
    for pool, decisions in pools.items():
        ids: list[str] = []
        for decision in decisions:
            ids.extend(decision.requests)
        if pool is not None and ids:
            ended[pool] = ids
    return ended
