"""How a daemon reads each input topic, and writes its decisions."""

import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

import anyio

from streammatch.config.models import Config
from streammatch.config.topics import TopicMapping
from streammatch.errors import EventError, printable
from streammatch.events import encode_json
from streammatch.runtime.backoff import Backoff
from streammatch.runtime.monitor import Monitor
from streammatch.topics.decisions import AvroDecisions
from streammatch.topics.mapper import RecordMapper
from streammatch.topics.payloads import Payloads, SchemaNeeded, is_framed
from streammatch.topics.registry import RegistryClient, UnavailableError, in_background

log = logging.getLogger(__name__)

Outcome = bytes | EventError | None
"""What a record stands for: an event as JSON, a rejection, or nothing."""

_RECORDS_AT_ONCE = 200
_POLL_INTERVAL = 0.1
_PATIENCE = 1.0
_Result = TypeVar("_Result")


class TopicFormats:
    def __init__(self, config: Config) -> None:
        assert config.kafka is not None
        kafka = config.kafka
        self.registry = RegistryClient(kafka.registry) if kafka.registry else None
        self.avro: AvroDecisions | None = None
        if self.registry is not None and kafka.output_format == "avro":
            self.avro = AvroDecisions(self.registry, kafka.output)
        self._mapped = set(kafka.topics)
        self._payloads = Payloads(self.registry)
        self._mappers = {
            topic: RecordMapper(
                topic, kafka.topics.get(topic, TopicMapping()), config, self._payloads
            )
            for topic in (kafka.input if self.registry else kafka.topics)
        }
        self._registration_problem = "registering the schema of decisions"

    def are_plain(self, topic: str, records: list[Any]) -> bool:
        """Whether these are events as they stand."""
        if topic not in self._mappers:
            return True
        return topic not in self._mapped and not any(is_framed(each.value) for each in records)

    async def read(
        self, topic: str, partition: int, records: list[Any], monitor: Monitor
    ) -> list[Outcome]:
        """The outcomes of the first few records. While a schema cannot be had, it waits."""
        outcomes: list[Outcome] = []
        for record in records[:_RECORDS_AT_ONCE]:
            while True:
                try:
                    outcomes.append(self._outcome(topic, partition, record))
                    break
                except SchemaNeeded as needed:
                    if outcomes:
                        return outcomes
                    age = time.time() - record.timestamp / 1000
                    load = partial(self._payloads.load, needed.id, age)
                await self._pause_until(load, f"topic {topic}, partition {partition}", monitor)
        return outcomes

    async def register_decisions(self) -> None:
        """Run it beside the shards: one that has stored the schema's id need not wait for it."""
        if self.avro is None:
            return

        def on_failure(problem: str) -> None:
            self._registration_problem = f"cannot register the schema of decisions: {problem}"
            log.warning("%s", self._registration_problem)

        register = partial(in_background, self.avro.register)
        self.avro.registration = await _persevere(register, on_failure)

    async def wait_until_writable(self, concern: str, monitor: Monitor) -> None:
        while self.avro is not None and self.avro.registration is None:
            monitor.worry(concern, self._registration_problem)
            await anyio.sleep(_POLL_INTERVAL)

    def _outcome(self, topic: str, partition: int, record: Any) -> Outcome:
        if topic not in self._mapped and not is_framed(record.value):
            return record.value or b""
        try:
            event = self._mappers[topic].event(partition, record)
            return None if event is None else encode_json(event)
        except SchemaNeeded:
            raise
        except Exception as raised:
            error = EventError.of(raised)  # a kept error must not keep its frames alive
            return EventError(error.cause, printable(error.message), error.request)

    async def _pause_until(
        self, load: Callable[[], Awaitable[None]], place: str, monitor: Monitor
    ) -> None:
        problems = []

        def on_failure(problem: str) -> None:
            problems.append(problem)
            monitor.worry(place, f"{place} is paused: {problem}", _PATIENCE)
            log.warning("%s is paused: %s", place, problem)

        try:
            await _persevere(load, on_failure)
        finally:
            monitor.relax(place)
        if problems:
            log.info("%s is read again", place)


async def _persevere(
    attempt: Callable[[], Awaitable[_Result]], on_failure: Callable[[str], None]
) -> _Result:
    """`on_failure` hears of each problem once."""
    backoff, last_problem = Backoff(), ""
    while True:
        try:
            return await attempt()
        except UnavailableError as error:
            if str(error) != last_problem:
                on_failure(last_problem := str(error))
        await backoff.wait()
