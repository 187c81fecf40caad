"""What a load test drives: a daemon on Kafka or through its API, or the runtime in this process."""

import multiprocessing
import signal
import time
from collections.abc import AsyncIterator, Awaitable, Callable, MutableSequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import anyio
import msgspec
from aiokafka import TopicPartition
from anyio.lowlevel import checkpoint

from streammatch.config import Config, build_engine
from streammatch.config.kafka import Kafka
from streammatch.errors import BrokerError, StreammatchError
from streammatch.events import Decision, Event
from streammatch.kafka import connection
from streammatch.kafka.sending import open_sender
from streammatch.kafka.topics import partition_counts
from streammatch.loadtest.api_client import Address, Poster, connect
from streammatch.loadtest.observer import Observer
from streammatch.loadtest.producer import Plan, Produced, Send, produce
from streammatch.runtime.loop import Arrivals, first_error, serve
from streammatch.runtime.process import configure_logging, run_async
from streammatch.topics.decisions import AvroDecisions
from streammatch.topics.registry import RegistryClient

_PROCESSES = multiprocessing.get_context("spawn")
_decode = msgspec.json.Decoder(Decision).decode


@dataclass(frozen=True)
class Target:
    """`run[n]` runs producer n, which keeps `progress[n]` up to date."""

    send: Send
    run: list[Callable[[Plan], Awaitable[Produced]]]
    progress: MutableSequence[int]
    shares_a_core: bool


@asynccontextmanager
async def embedded(config: Config, observer: Observer, producers: int) -> AsyncIterator[Target]:
    to_inbox, inbox = anyio.create_memory_object_stream[Arrivals](producers)
    progress = [0] * producers

    async def send(events: list[Event]) -> None:
        await to_inbox.send([(event, None) for event in events])

    async def publish(decisions: list[Decision]) -> None:
        observer.see(0, decisions, time.time())

    def runner(slot: int) -> Callable[[Plan], Awaitable[Produced]]:
        return lambda plan: produce(plan, send, progress, slot)

    with to_inbox, inbox, first_error():
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(serve, build_engine(config), inbox, publish)
            yield Target(send, [runner(slot) for slot in range(producers)], progress, True)
            tasks.cancel_scope.cancel()


@asynccontextmanager
async def through_api(
    address: Address, observer: Observer, producers: int
) -> AsyncIterator[Target]:
    progress = [0] * producers

    def see(decisions: list[Decision]) -> None:
        observer.see(0, decisions, time.time())

    def runner(poster: Poster, slot: int) -> Callable[[Plan], Awaitable[Produced]]:
        return lambda plan: produce(plan, poster.send, progress, slot)

    with first_error():
        async with AsyncExitStack() as stack:
            (stream,) = await stack.enter_async_context(connect(address, 1))
            await stream.open_stream()
            own, *posters = [
                Poster(await stack.enter_async_context(connect(address)), see)
                for _ in range(producers + 1)
            ]
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(stream.follow, see)
                # A producer that falls behind has waited for replies, so the daemon is to blame.
                yield Target(
                    own.send,
                    [runner(poster, n) for n, poster in enumerate(posters)],
                    progress,
                    True,
                )
                tasks.cancel_scope.cancel()


@asynccontextmanager
async def on_kafka(config: Config, observer: Observer, producers: int) -> AsyncIterator[Target]:
    kafka = config.kafka
    assert kafka is not None
    progress: Any = _PROCESSES.RawArray("q", producers)
    children = [_Child(config, progress, slot) for slot in range(producers)]
    try:
        async with (
            open_sender(kafka) as sender,
            connection.started(connection.consumer(kafka), kafka) as reader,
        ):
            await _seek_to_end(reader, kafka)
            for child in children:
                await child.reply()
            with first_error():
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(_watch, reader, observer, _decoder_for(kafka))
                    yield Target(sender.send, [child.run for child in children], progress, False)
                    tasks.cancel_scope.cancel()
    finally:
        for child in children:
            child.close()


async def _seek_to_end(reader: Any, kafka: Kafka) -> None:
    count: int | None = None
    with anyio.fail_after(kafka.commit_timeout):
        async with connection.started(connection.admin(kafka), kafka) as admin:
            # A daemon that was started a moment ago has yet to make it.
            with anyio.move_on_after(min(kafka.connect_timeout, kafka.commit_timeout / 2)):
                while count is None:
                    count = (await partition_counts(admin)).get(kafka.output)
                    await anyio.sleep(0.1 if count is None else 0)
        if count is None:
            raise BrokerError(f"there is no topic {kafka.output}; start `streammatch run` first")
        partitions = [TopicPartition(kafka.output, number) for number in range(count)]
        reader.assign(partitions)
        for partition in partitions:  # or aiokafka would look for committed offsets
            reader.seek(partition, 0)
        reader.pause(*partitions)
        for partition, end in (await reader.end_offsets(partitions)).items():
            reader.seek(partition, end)
        reader.resume(*partitions)


def _decoder_for(kafka: Kafka) -> Callable[[bytes], Decision]:
    if kafka.registry is None or kafka.output_format == "json":
        return _decode
    return AvroDecisions(RegistryClient(kafka.registry), kafka.output).decode


async def _watch(reader: Any, observer: Observer, decode: Callable[[bytes], Decision]) -> None:
    while True:
        fetched = await reader.getmany(timeout_ms=1000)
        now = time.time()
        for partition, records in fetched.items():
            try:
                decisions = [decode(record.value) for record in records]
            except (ValueError, TypeError) as error:
                problem = f"topic {partition.topic} holds something other than decisions"
                raise BrokerError(f"{problem}: {error}") from None
            observer.see(partition.partition, decisions, now)
        await checkpoint()


class _Child:
    """A producer in a process of its own. It replies once when ready, and once when done."""

    def __init__(self, config: Config, progress: MutableSequence[int], slot: int) -> None:
        self._pipe, theirs = _PROCESSES.Pipe()
        self._process = _PROCESSES.Process(
            target=_child_main, args=(config, theirs, progress, slot), daemon=True
        )
        self._process.start()
        theirs.close()

    async def run(self, plan: Plan) -> Produced:
        self._pipe.send(plan)
        report: Produced = await self.reply()
        return report

    async def reply(self) -> Any:
        try:
            reply = await anyio.to_thread.run_sync(self._pipe.recv, abandon_on_cancel=True)
        except (EOFError, OSError):
            raise StreammatchError("a producer's process has died") from None
        if isinstance(reply, StreammatchError):
            raise reply
        return reply

    def close(self) -> None:
        self._process.kill()
        self._process.join()


def _child_main(
    config: Config, pipe: Connection, progress: MutableSequence[int], slot: int
) -> None:
    async def work() -> Produced:
        assert config.kafka is not None
        async with open_sender(config.kafka) as sender:
            pipe.send("ready")
            return await produce(pipe.recv(), sender.send, progress, slot)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    configure_logging(config.logging)
    try:
        pipe.send(run_async(work))
    except StreammatchError as error:
        pipe.send(error)
