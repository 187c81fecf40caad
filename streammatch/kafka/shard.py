"""One shard without I/O: records go in, and the contents of transactions come out."""

from typing import Any, Final

from streammatch.errors import EventError
from streammatch.events import Decision, Event, decode_event, encode_json
from streammatch.kafka.formats import Admitted, Assembler, Delta, Parcel
from streammatch.kafka.routing import home_of
from streammatch.matcher.engine import NOT_WAITING, Engine
from streammatch.matcher.tally import Histogram, Tally
from streammatch.runtime.clock import catch_up
from streammatch.timers import NEVER

_PARCEL_BYTES: Final = 256 * 1024
_RECORD_WEIGHT: Final = 200  # bytes held for a record beside its value
_MAX_HOMES: Final = 200_000


class Work:
    """What has happened since the last transaction began."""

    def __init__(self) -> None:
        self.admitted: list[Admitted] = []
        self.decisions: list[Decision] = []
        self.dead_letters: list[tuple[Decision, bytes | None, bytes | None]] = []  # key, value
        self.parcels: list[tuple[int, Parcel]] = []  # with the shard that each is for
        self.tally = Tally()
        self.events = 0
        self.size = 0  # about the bytes that this holds
        self.moved: set[tuple[str, int]] = set()  # partitions whose offset has changed


class Shard:
    """`offsets` are the next to read, as of the work in hand."""

    def __init__(self, number: int, count: int, engine: Engine, lateness: Histogram) -> None:
        self.number = number
        self.engine = engine
        self.offsets: dict[tuple[str, int], int] = {}
        self.work = Work()
        self._count = count
        self._lateness = lateness
        self._homes: dict[str, int] = {}
        self._events: list[Event] = []
        self._sent: list[int] = []
        self._open_parcels: dict[int, Parcel] = {}
        self._parcel_bytes = 0

    def has_work(self) -> bool:
        return bool(self.work.moved or self.engine.ledger.decisions)

    def tick(self, now: float) -> None:
        """Fire what is due."""
        before = self.engine.clock
        expiries = catch_up(self.engine, now, self._lateness)
        if expiries:
            self.work.admitted.append(Admitted(before, encode_json(expiries), [-1] * len(expiries)))

    def take_input(self, topic: str, partition: int, records: list[Any], now: float) -> None:
        self.tick(now)
        for record in records:
            self._take(topic, partition, record.offset, record.timestamp, record.key, record.value)
        self._close_batch(topic, partition, records)

    def take_forwarded(self, topic: str, partition: int, records: list[Any], now: float) -> None:
        self.tick(now)
        chunks = [record.value for record in records]
        for parcel in Assembler(f"topic {topic}").entries(chunks):
            assert isinstance(parcel, Parcel)
            for offset, timestamp, value in parcel.records:
                self._take(parcel.topic, parcel.partition, offset, timestamp, None, value)
        self._close_batch(topic, partition, records)

    def move_to(self, topic: str, partition: int, offset: int) -> None:
        if self.offsets.get((topic, partition)) != offset:
            self.offsets[topic, partition] = offset
            self.work.moved.add((topic, partition))

    def cut(self) -> tuple[Work, Delta]:
        """Hand over the work for a transaction, and its facts. New work collects meanwhile."""
        work, self.work = self.work, Work()
        ledger = self.engine.ledger
        work.decisions = self.engine.take()
        work.tally, ledger.tally = ledger.tally, Tally()
        offsets = [(key[0], key[1], self.offsets[key]) for key in work.moved]
        return work, Delta(self.engine.clock, work.admitted, ended_ids(work.decisions), offsets)

    def _take(
        self,
        topic: str,
        partition: int,
        offset: int,
        timestamp: int,
        key: bytes | None,
        value: bytes | None,
    ) -> None:
        engine = self.engine
        self.work.size += _RECORD_WEIGHT + (0 if value is None else len(value))
        pool: str | None = None
        try:
            event = decode_event(value)
            pool = name = event.pool
            home = self._homes.get(name, -1)
            if home < 0:
                home = self._find_home(name)
            if home != self.number:
                assert value is not None
                self._forward(home, topic, partition, (offset, timestamp, value))
                return
            engine.submit(event, engine.clock, sent_time(timestamp))
            self._events.append(event)
            self._sent.append(timestamp)
        except EventError as error:
            engine.reject(error, pool, None, (topic, partition, offset))
            if error.cause != NOT_WAITING:
                self.work.dead_letters.append((engine.ledger.decisions[-1], key, value))

    def _find_home(self, pool: str) -> int:
        if len(self._homes) >= _MAX_HOMES:
            self._homes.clear()
        home = self._homes[pool] = home_of(pool, self._count)
        return home

    def _forward(
        self, home: int, topic: str, partition: int, record: tuple[int, int, bytes]
    ) -> None:
        if self._parcel_bytes > _PARCEL_BYTES:
            self._close_parcels()
        parcel = self._open_parcels.get(home)
        if parcel is None:
            parcel = self._open_parcels[home] = Parcel(topic, partition, [])
            self.work.parcels.append((home, parcel))
        parcel.records.append(record)
        self._parcel_bytes += len(record[2]) + 24

    def _close_parcels(self) -> None:
        self._open_parcels = {}
        self._parcel_bytes = 0

    def _close_batch(self, topic: str, partition: int, records: list[Any]) -> None:
        self._close_parcels()
        self.move_to(topic, partition, records[-1].offset + 1)
        if self._events:
            admitted = Admitted(self.engine.clock, encode_json(self._events), self._sent)
            self.work.admitted.append(admitted)
            self.work.events += len(self._events)
            self._events, self._sent = [], []


def sent_time(timestamp: int) -> float:
    """A record's timestamp in seconds; infinite if it has none."""
    return timestamp / 1000.0 if timestamp > 0 else NEVER


def ended_ids(decisions: list[Decision]) -> dict[str, list[str]]:
    ended: dict[str, list[str]] = {}
    for decision in decisions:
        pool, ids = decision.pool, decision.requests
        if pool is not None and ids:
            if pool in ended:
                ended[pool].extend(ids)
            else:
                ended[pool] = list(ids)
    return ended


def decision_records(decisions: list[Decision]) -> list[tuple[bytes | None, bytes]]:
    """Keys and values for the output topic. The key is the pool."""
    records: list[tuple[bytes | None, bytes]] = []
    for decision in decisions:
        pool = decision.pool
        records.append((None if pool is None else pool.encode(), encode_json(decision)))
    return records
