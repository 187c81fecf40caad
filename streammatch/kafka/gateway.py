"""The API on Kafka: events go to the input topic, and the board follows the API topic.

There each shard commits a bulletin with its decisions: who was admitted, and what was decided. Now
and then it also calls the roll of all who wait, so a daemon that starts need not read far back.
"""

import logging
from typing import Any

import anyio
import msgspec
from aiokafka import TopicPartition

from streammatch.config.kafka import Kafka
from streammatch.config.models import Api
from streammatch.errors import BrokerError, EventError
from streammatch.events import ARRIVALS, MAX_EVENT_BYTES, Event, encode_json, storable
from streammatch.kafka import connection, fetching
from streammatch.kafka.bulletins import FROM_API, roll_call_interval
from streammatch.kafka.context import Context
from streammatch.kafka.formats import Assembler, Bulletin
from streammatch.kafka.routing import home_of
from streammatch.matcher.screening import Screening
from streammatch.matcher.spec import Specs
from streammatch.runtime.backoff import Backoff
from streammatch.runtime.clock import WALL_CLOCK
from streammatch.runtime.loop import first_error
from streammatch.runtime.service import Service, UnavailableError

log = logging.getLogger(__name__)

_CONCERN = "api"
_SEND_TIMEOUT = 10.0


class _Gist(msgspec.Struct, gc=False):
    """What the board reads of a decision. Its `data` need not be fit for decoding."""

    type: str
    pool: str | None
    requests: list[str]
    waits: list[float] | None = None
    sides: list[str] | None = None
    proposed: list[str] | None = None
    request: str | None = None
    cause: str | None = None


_decode_gists = msgspec.json.Decoder(_Gist).decode_lines


class Gateway(Service):
    lag = 2.0

    def __init__(self, settings: Api, specs: Specs, kafka: Kafka) -> None:
        super().__init__(settings, specs)
        self._kafka = kafka
        self._screening = Screening(specs)
        self._offsets: list[int] = []  # the next to read, by shard
        self._assemblers: list[Assembler] = []
        self._producer: Any = None
        self._shards = self._partitions = 1
        self._failure: Exception | None = None

    async def send(self, event: Event) -> None:
        """Returns once the broker has it."""
        self._screening.check(event)
        value = encode_json(storable(event))
        if len(value) > MAX_EVENT_BYTES:
            raise EventError(
                "too_large", f"with its id, the event has over {MAX_EVENT_BYTES} bytes"
            )
        key = self.specs.routing_key(event.pool)
        partition = home_of(key, self._shards) % self._partitions
        headers = [FROM_API] if event.type in ARRIVALS else None
        try:
            if self._producer is None:
                raise UnavailableError("Kafka is away; send it again with the same id")
            with anyio.fail_after(_SEND_TIMEOUT):
                await self._producer.send_and_wait(
                    self._kafka.json_input, value, key.encode(), partition, headers=headers
                )
        except connection.FAILURES as error:
            if isinstance(error, connection.TOO_LARGE):
                raise EventError("too_large", "the input topic takes no event so large") from None
            self._failure = error
            problem = f"Kafka may not have the event ({connection.describe(error)})"
            raise UnavailableError(f"{problem}; send it again with the same id") from None

    async def run(self, context: Context) -> None:
        self._shards = context.topology.shards
        self._partitions = context.topology.partitions[self._kafka.json_input]
        backoff, monitor = Backoff(), context.monitor
        monitor.worry(_CONCERN, "reading what the API must know")
        while True:
            try:
                with first_error():
                    await self._serve(context)
            except connection.REFUSALS as error:
                raise BrokerError(f"Kafka refuses the API: {connection.describe(error)}") from None
            except connection.FAILURES as error:
                monitor.failures += 1
                monitor.worry(_CONCERN, f"the API is failing: {connection.describe(error)}")
                log.warning("the API connects anew: %s", connection.describe(error))
            finally:
                self._producer = self._failure = None
            await backoff.wait()

    async def _serve(self, context: Context) -> None:
        kafka = self._kafka
        reader = connection.consumer(kafka, value_deserializer=fetching.raw)
        async with (
            connection.started(
                connection.producer(kafka, enable_idempotence=True), kafka
            ) as producer,
            connection.started(reader, kafka),
        ):
            self._producer = producer
            partitions = [TopicPartition(kafka.api_topic, shard) for shard in range(self._shards)]
            with connection.deadline(kafka, f"finding where to read topic {kafka.api_topic}"):
                ends = await self._seek(reader, partitions)
            while self._failure is None:
                for partition in list(ends):
                    if await reader.position(partition) >= ends[partition]:
                        del ends[partition]
                if not ends:
                    self.is_ready = True
                    context.monitor.relax(_CONCERN)
                fetched = await reader.getmany(timeout_ms=50 if ends else 1000, max_records=100)
                fetching.raise_if_dead(reader)
                for partition, records in fetched.items():
                    for record in records:
                        self._read(partition.partition, record)
                        await anyio.lowlevel.checkpoint()
            raise self._failure

    async def _seek(
        self, reader: Any, partitions: list[TopicPartition]
    ) -> dict[TopicPartition, int]:
        """Returns where each partition ends now."""
        fetching.fetch_partitions_together(reader)
        reader.assign(partitions)
        for partition in partitions:
            reader.seek(partition, 0)  # any position, or aiokafka would look for one
        reader.pause(*partitions)
        firsts = await reader.beginning_offsets(partitions)
        ends: dict[TopicPartition, int] = await reader.end_offsets(partitions)
        if not self._offsets:
            back = max(self.settings.keep_outcomes, 2 * roll_call_interval(self._kafka))
            since = round(1000 * (WALL_CLOCK() - back))
            found = await reader.offsets_for_times(dict.fromkeys(partitions, since))
            self._offsets = [
                ends[each] if found[each] is None else found[each].offset for each in partitions
            ]
            self._assemblers = [Assembler(f"topic {self._kafka.api_topic}") for _ in partitions]
            self.board.begin(self._offsets)
        for partition, offset in zip(partitions, self._offsets, strict=True):
            # After a long outage, or on a new topic, the next roll call makes up for what is gone.
            is_kept = firsts[partition] <= offset <= ends[partition]
            reader.seek(partition, offset if is_kept else firsts[partition])
        reader.resume(*partitions)
        return ends

    def _read(self, shard: int, record: Any) -> None:
        self._offsets[shard] = record.offset + 1
        for entry in self._assemblers[shard].entries([record.value]):
            if not isinstance(entry, Bulletin):
                continue
            gists, lines = _decode_gists(entry.decisions), entry.decisions.split(b"\n")[:-1]
            if entry.is_roll_call:
                self.board.call_roll(shard, entry.tickets, gists, lines)
            else:
                self.board.post(shard, record.offset, entry.tickets, gists, lines, WALL_CLOCK())
                self.on_posts()
