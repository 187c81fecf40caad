"""A shard's place in Kafka: reading its state back, and writing its transactions."""

import logging
import time

import anyio
from aiokafka import TopicPartition, errors
from aiokafka.admin import RecordsToDelete

from streammatch.errors import StateError
from streammatch.kafka import connection
from streammatch.kafka.context import Context
from streammatch.kafka.formats import BARRIER, Delta, Offset, Snapshot, Traffic, to_chunks
from streammatch.kafka.forwarding import Serial
from streammatch.kafka.history import History, read_history
from streammatch.kafka.outputs import Outputs
from streammatch.kafka.recovery import recover
from streammatch.kafka.schedule import SnapshotSchedule
from streammatch.kafka.shard import Shard, Work
from streammatch.kafka.transactions import Transaction
from streammatch.matcher.snapshots import snapshot
from streammatch.timers import NEVER
from streammatch.topics.decisions import Registration

log = logging.getLogger(__name__)

_SNAPSHOTS_PER_RETENTION = 16
_COMMIT_PATIENCE = 2.0
_TRIM_TIMEOUT = 2.0


class Store:
    """Use it only with a started producer of this shard, which has fenced the last owner."""

    def __init__(self, context: Context, shard: Shard, producer: object, outputs: Outputs) -> None:
        self.is_new = True  # whether there was no state
        self.has_counted = True  # whether `traffic` covers all that the shard has read
        self.traffic = Traffic()
        self.topic_ids: dict[str, bytes] = {}
        self.schedule = SnapshotSchedule(context.kafka.state_retention)
        self._context = context
        self._shard = shard
        self._producer = producer
        self._outputs = outputs
        self._state = TopicPartition(context.kafka.state_topic, shard.number)
        self._bulletins = TopicPartition(context.kafka.api_topic, shard.number)
        self._state_id = context.watch.ids.get(self._state.topic)
        self._chunk_bytes = outputs.batch_bytes()
        self._new_traffic = Traffic()
        self._recorded = -NEVER
        self._stored_registration: Registration | None = None
        self._last_snapshot = 0  # its offset
        self._has_new_snapshot = anyio.Event()

    async def restore(self) -> None:
        history = await self._read()
        last, shards = history.snapshot, self._context.topology.shards
        if last is None:
            if history.deltas:
                self.allow_lost_state("has lost its snapshot")
            return
        if last.shards != shards:
            raise StateError(
                f"topic {self._state.topic} was written by {last.shards} shards, not "
                f"{shards}; set kafka.shards = {last.shards}"
            )
        traffic = history.traffic()
        self.is_new, self.has_counted, self.traffic = (
            False,
            traffic is not None,
            traffic or Traffic(),
        )
        self._recorded, self.topic_ids = last.recorded, last.topic_ids
        self._stored_registration = last.registration
        if avro := self._context.formats.avro:
            avro.recall(last.registration)
        self._shard.offsets.update(history.offsets())
        for changes in (last.traces, *(delta.traces for delta in history.deltas)):
            self._shard.traces.restore(changes)
        pause_at = 0.0
        for _ in recover(self._shard.engine, last, history.deltas, self._context.clock()):
            if anyio.current_time() > pause_at:
                await anyio.sleep(0.001)
                pause_at = anyio.current_time() + 0.02

    def allow_lost_state(self, finding: str) -> None:
        """Raise, unless the operator has said to go on."""
        problem = (
            f"topic {self._state.topic}, partition {self._state.partition} {finding}. Was it "
            "deleted, or its records? The requests that waited there would never end"
        )
        if self._context.kafka.on_lost_state == "fail":
            advice = 'to go on without them, set kafka.on_lost_state = "continue"'
            raise StateError(f"{problem}; {advice}")
        log.warning("%s; going on without them", problem)

    def remade_topics(self) -> list[str]:
        """Those in which the shard's offsets mean nothing any more."""
        current = self._context.watch.ids
        return [topic for topic, id in self.topic_ids.items() if current.get(topic, id) != id]

    def check_topics(self) -> None:
        """Fail if a topic has been replaced since the takeover. The next one says what follows."""
        remade = self.remade_topics()
        if self._state_id not in (None, self._context.watch.ids.get(self._state.topic)):
            remade.append(self._state.topic)
        if remade:
            raise errors.StaleMetadata(f"topic {remade[0]} was deleted and made again")

    def count_read(self, serial: Serial) -> None:
        self.traffic.read[serial.sender] = self._new_traffic.read[serial.sender] = serial.number

    async def commit(self, force_snapshot: bool = False) -> None:
        """Commit all the work in hand."""
        monitor, began = self._context.monitor, anyio.current_time()
        work, delta = self._shard.cut()
        transaction = Transaction(self._producer)
        self._outputs.add(transaction, work)
        self._add_parcels(transaction, work)
        for bulletin in work.bulletins:
            transaction.add(self._bulletins, to_chunks(bulletin, self._chunk_bytes))
        delta.traffic, self._new_traffic = self._new_traffic, Traffic()
        force_snapshot |= self._note_registration() or work.wants_snapshot
        with_snapshot = self._add_state(transaction, work, delta, force_snapshot)
        first_offsets = await self._commit(transaction, delta.offsets)
        monitor.commits.add(anyio.current_time() - began)
        monitor.tally.merge(work.tally)
        monitor.forwarded += sum(len(parcel.records) for _, parcel in work.parcels)
        if with_snapshot:
            self._last_snapshot = first_offsets[self._state]
            self._has_new_snapshot.set()

    async def keep_trimmed(self) -> None:
        """Beside the commits, since a deletion waits for every replica."""
        while True:
            await self._has_new_snapshot.wait()
            self._has_new_snapshot = anyio.Event()
            await self._trim()

    async def close(self) -> None:
        """Commit a last snapshot, so that the next owner has nothing to redo."""
        await self.commit(force_snapshot=True)
        await self._trim()

    async def probe(self) -> None:
        """With no work in hand: commit an offset again, which needs the fence and both
        coordinators, and adds nothing to the daemon's topics.
        """
        forwards = (self._context.kafka.forward_topic, self._shard.number)
        offsets = [Offset(*forwards, self._shard.offsets[forwards])]
        await self._commit(Transaction(self._producer), offsets)

    async def _commit(
        self, transaction: Transaction, offsets: list[Offset]
    ) -> dict[TopicPartition, int]:
        kafka, monitor = self._context.kafka, self._context.monitor
        self.check_topics()
        work = f"committing shard {self._shard.number}"
        with (
            monitor.doing(work, patience=_COMMIT_PATIENCE, limit=kafka.commit_timeout),
            anyio.move_on_after(kafka.commit_timeout),
        ):
            return await transaction.commit(offsets, kafka.group)
        raise TimeoutError(transaction.waiting_for())

    async def _read(self) -> History:
        """Commit a barrier to the state topic, and read up to it.

        A broker that has just become the leader, or has just ceased to be, may show less than was
        committed. None can show the barrier without all that came before.

        The commit's marker goes to every partition that the shard writes. Kafka 4.3.0 to 4.4.0 drop
        markers for partitions that have no leader just then. The next commit would complete such a
        transaction unseen; this one does so before the restore.
        """
        transaction = Transaction(self._producer)
        transaction.add(self._state, [BARRIER])
        transaction.touch(self._context.written_by(self._shard.number))
        barrier = (await self._commit(transaction, []))[self._state]
        if barrier < 0:  # as a repeated send may report
            raise errors.KafkaError(f"topic {self._state.topic} gave no offset")
        return await read_history(self._context.kafka, self._shard.number, until=barrier + 1)

    def _note_registration(self) -> bool:
        """Whether it is new. Once it is stored, a restore needs no registry."""
        avro, before = self._context.formats.avro, self._stored_registration
        self._stored_registration = avro.registration if avro else None
        return self._stored_registration != before

    def _add_parcels(self, transaction: Transaction, work: Work) -> None:
        topic, sent = self._context.kafka.forward_topic, self.traffic.sent
        for home, parcel in work.parcels:
            for chunk in to_chunks(parcel, self._outputs.chunk_bytes(topic)):
                sent[home] = self._new_traffic.sent[home] = sent.get(home, 0) + 1
                key = Serial(self._shard.number, sent[home]).key()
                transaction.add(TopicPartition(topic, home), [chunk], key)

    def _add_state(self, transaction: Transaction, work: Work, delta: Delta, force: bool) -> bool:
        """Add the delta, or a snapshot in its place; returns which."""
        kafka = self._context.kafka
        record = TopicPartition(kafka.record_topic, self._shard.number)
        changes = to_chunks(delta, self._chunk_bytes)
        if kafka.record_retention and delta.admitted:
            transaction.add(record, changes)
        # A recording needs a snapshot to start from once its beginning has been deleted.
        period = kafka.record_retention / _SNAPSHOTS_PER_RETENTION
        to_record = period > 0 and delta.clock - self._recorded >= max(period, 1.0)
        self.schedule.count(work)
        if not (force or to_record or self.schedule.is_due()):
            transaction.add(self._state, changes)
            return False

        self._recorded = delta.clock if to_record else self._recorded if period else -NEVER
        began = time.thread_time()
        whole = to_chunks(self._snapshot(), self._chunk_bytes)
        for partition in (self._state, record) if to_record else (self._state,):
            transaction.add(partition, whole)
        self.schedule.restart(sum(map(len, whole)), time.thread_time() - began)
        return True

    def _snapshot(self) -> Snapshot:
        return Snapshot(
            shards=self._context.topology.shards,
            state=snapshot(self._shard.engine),
            offsets=[Offset(*partition, at) for partition, at in self._shard.offsets.items()],
            recorded=self._recorded,
            topic_ids=self.topic_ids,
            traffic=self.traffic,
            traces=self._shard.traces.snapshot(),
            registration=self._stored_registration,
        )

    async def _trim(self) -> None:
        """Delete what lies before the snapshot. If this fails, the next one makes up for it."""
        if self._last_snapshot <= 0:  # -1, as a repeated send may report, would delete everything
            return
        try:
            with anyio.fail_after(_TRIM_TIMEOUT):
                before = {self._state: RecordsToDelete(self._last_snapshot)}
                await self._context.admin.delete_records(before)
        except connection.FAILURES as error:
            log.warning("cannot trim topic %s: %s", self._state.topic, connection.describe(error))
