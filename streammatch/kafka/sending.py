"""Events to the input topic, keyed by pool as a well-behaved producer would."""

import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from typing import Any

import anyio
import msgspec

from streammatch.config.kafka import Kafka
from streammatch.errors import EventError
from streammatch.events import EVENT_TYPES, Event, encode_json, storable
from streammatch.kafka import connection
from streammatch.kafka.batches import add_records
from streammatch.kafka.routing import home_of
from streammatch.kafka.topics import ensure_topics
from streammatch.runtime.replay import Batches, Pace


class Sender:
    def __init__(self, kafka: Kafka, producer: Any, partitions: int) -> None:
        self._kafka = kafka
        self._producer = producer
        self._partitions = partitions

    async def send(self, events: Iterable[Event]) -> None:
        """Return when the broker has them all."""
        by_pool: dict[str, list[bytes]] = {}
        for event in events:
            by_pool.setdefault(event.pool, []).append(encode_json(storable(event)))
        by_partition: dict[int, list[Any]] = {}
        for pool, values in by_pool.items():
            batches = by_partition.setdefault(home_of(pool, self._partitions), [])
            add_records(self._producer, batches, values, pool.encode())
        with anyio.fail_after(self._kafka.commit_timeout):
            sends = []
            for partition, batches in by_partition.items():
                for batch in batches:
                    topic = self._kafka.json_input
                    sends.append(await self._producer.send_batch(batch, topic, partition=partition))
            for sent in sends:
                await sent


@asynccontextmanager
async def open_sender(kafka: Kafka) -> AsyncIterator[Sender]:
    """A sender to the first input topic without a mapping, which is made if it is missing."""
    async with connection.one_try(kafka):
        async with connection.started(connection.admin(kafka), kafka) as admin:
            with anyio.fail_after(kafka.commit_timeout):
                counts = await ensure_topics(admin, kafka, {kafka.json_input: None})
        producer = connection.producer(kafka, enable_idempotence=True, max_batch_size=512 << 10)
        async with connection.started(producer, kafka):
            yield Sender(kafka, producer, counts[kafka.json_input])


async def send_log(
    kafka: Kafka,
    batches: Batches,
    speed: float | None,
    advance: Callable[[int], None],
    skip: Callable[[int, str], None],
) -> int:
    """Send a log as if it happened now: at `speed`, or as fast as possible. Returns the count."""
    pace = Pace(speed) if speed else None
    sent = 0
    log_time, wall_time = None, 0.0
    async with open_sender(kafka) as sender:
        for events, lines in batches:
            due: list[Event] = []
            for event, line in zip(events, lines, strict=True):
                if isinstance(event, EventError):
                    skip(line, event.message)
                elif event.time is not None and event.type in EVENT_TYPES:
                    if event.time != log_time:  # equal times stay equal, and others distinct
                        moment = pace.wall_time(event.time) if pace else time.time()
                        log_time, wall_time = event.time, max(moment, wall_time + 1e-6)
                    if pace and wall_time > time.time():
                        await sender.send(due)
                        due = []
                        await anyio.sleep(max(0.0, wall_time - time.time()))
                    since = event.since
                    if since is not None:
                        since = wall_time - (event.time - since) / (speed or 1.0)
                    due.append(msgspec.structs.replace(event, time=wall_time, since=since))
                    sent += 1
            await sender.send(due)
            advance(len(events))
    return sent
