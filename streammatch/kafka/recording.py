"""The record topic as a log that replays to the decisions that the daemons made."""

import heapq
import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, aclosing
from itertools import islice
from typing import IO

import anyio
import msgspec
from aiokafka import TopicPartition

from streammatch.config.kafka import Kafka
from streammatch.errors import BrokerError
from streammatch.eventlog.json_events import RECORDING_FORMAT
from streammatch.events import EVENT_TYPES, Event, decode_stored, encode_json, keep_data, storable
from streammatch.kafka import connection
from streammatch.kafka.formats import Assembler, Delta, Snapshot
from streammatch.kafka.recovery import admitted_events
from streammatch.kafka.topics import partition_counts
from streammatch.matcher.playback import state_events

log = logging.getLogger(__name__)


async def export(kafka: Kafka, write: Callable[[Sequence[object]], None]) -> int:
    """Write every shard's events in time order, by way of temporary files. Returns how many."""
    with ExitStack() as files:
        async with connection.one_try(kafka):
            async with connection.started(connection.admin(kafka), kafka) as admin:
                with anyio.fail_after(kafka.commit_timeout):
                    partitions = (await partition_counts(admin)).get(kafka.record_topic)
            if partitions is None:
                raise BrokerError(
                    f"there is no topic {kafka.record_topic}: no daemon of group {kafka.group} "
                    "has run with kafka.record_retention above 0"
                )
            spools = [files.enter_context(tempfile.TemporaryFile()) for _ in range(partitions)]
            for number, spool in enumerate(spools):
                await _copy_shard(kafka, TopicPartition(kafka.record_topic, number), spool)
        write([{"type": "recording", "format": RECORDING_FORMAT}])
        merged = heapq.merge(*map(_read_back, spools), key=lambda event: event.time or 0.0)
        count = 0
        while events := list(islice(merged, 1000)):
            write(events)
            count += sum(event.type in EVENT_TYPES for event in events)
        return count


def log_events(delta: Delta) -> Iterator[Event]:
    """`time` becomes the moment of entry, and `since` the start of the wait if that is earlier."""
    for time, event in admitted_events(delta):
        since = None if event.since == time else event.since
        data = keep_data(event.data)
        yield msgspec.structs.replace(storable(event), time=time, since=since, data=data)


async def _copy_shard(kafka: Kafka, partition: TopicPartition, spool: IO[bytes]) -> None:
    """Start at the first snapshot that is retained: without one, a replay cannot be exact."""
    assembler = Assembler(f"topic {partition.topic}, partition {partition.partition}")
    anchored = False
    async with aclosing(connection.read_partition(kafka, partition)) as fetches:
        async for records in fetches:
            for entry in assembler.entries(record.value for record in records):
                if isinstance(entry, Delta):
                    spool.write(encode_json(list(log_events(entry))) + b"\n")
                elif isinstance(entry, Snapshot) and not anchored:
                    anchored = True
                    spool.seek(0)
                    spool.truncate()
                    spool.writelines(encode_json([e]) + b"\n" for e in state_events(entry.state))
    if spool.tell() and not anchored:
        log.warning("shard %d has no retained snapshot; its replay may differ", partition.partition)


def _read_back(spool: IO[bytes]) -> Iterator[Event]:
    spool.seek(0)
    for line in spool:
        yield from decode_stored(line)
