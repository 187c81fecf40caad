"""Reaching the brokers, and letting go of them in bounded time."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import anyio
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.protocol.admin import DescribeConfigsRequest
from aiokafka.protocol.metadata import MetadataRequest

from streammatch.config.kafka import Kafka
from streammatch.errors import BrokerError
from streammatch.kafka import corrections, security
from streammatch.kafka.client import Address, Client, bootstrap_addresses, first_answer

# aiokafka raises AssertionError from a producer that was fenced or whose transaction timed out.
FAILURES = (errors.KafkaError, OSError, TimeoutError, AssertionError)
REFUSALS = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTransactionTimeout,
    errors.InconsistentGroupProtocolError,
)
TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)
_CLOSE_TIMEOUT = 2.0
_FAILED_CLOSE_TIMEOUT = 0.1  # a producer would first try to send what it holds

corrections.apply()


class Admin(AIOKafkaAdminClient):  # type: ignore[misc]
    @property
    def client(self) -> Client:
        client: Client = self._client
        return client

    async def _send_request(self, request: Any, node_id: int | None = None) -> Any:
        if node_id is None and isinstance(request, MetadataRequest | DescribeConfigsRequest):
            return await self.client.ask_any(request)
        return await super()._send_request(request, node_id)

    async def _send_request_to_node(self, node_id: int, request: Any) -> Any:
        """aiokafka would go on waiting for a node that has left the cluster."""
        return await self.client.send(node_id, request)


def client_options(kafka: Kafka) -> dict[str, Any]:
    """What every aiokafka client is given."""
    return _plain_options(kafka) | security.options(kafka)


def consumer(kafka: Kafka, **options: Any) -> AIOKafkaConsumer:
    """A consumer of committed bytes that commits and resets nothing by itself."""
    own = {"isolation_level": "read_committed", "enable_auto_commit": False}
    return _make(AIOKafkaConsumer, kafka, own | {"auto_offset_reset": "none"} | options)


def producer(kafka: Kafka, **options: Any) -> AIOKafkaProducer:
    compression = None if kafka.compression == "none" else kafka.compression
    return _make(AIOKafkaProducer, kafka, {"compression_type": compression} | options)


def admin(kafka: Kafka, **options: Any) -> Admin:
    made: Admin = _make(Admin, kafka, options)
    return made


@contextmanager
def deadline(kafka: Kafka, work: str) -> Iterator[None]:
    """For one step that needs the brokers: aiokafka retries for ever."""
    with anyio.move_on_after(kafka.commit_timeout) as scope:
        yield
    if scope.cancelled_caught:
        raise TimeoutError(work)


@asynccontextmanager
async def started(client: Any, kafka: Kafka, work: str = "connecting") -> AsyncIterator[Any]:
    """Start a client and close it again, each under a deadline."""
    patience = _FAILED_CLOSE_TIMEOUT
    try:
        with deadline(kafka, work):
            await client.start()
        yield client
        patience = _CLOSE_TIMEOUT
    finally:
        await _close(client, patience if isinstance(client, AIOKafkaProducer) else _CLOSE_TIMEOUT)


async def read_partition(
    kafka: Kafka, partition: TopicPartition, wait_for_open: bool = False, end: int | None = None
) -> AsyncGenerator[list[Any], None]:
    """All the committed records that a partition holds now, a fetch at a time.

    The end is found by position, since the last offsets may be markers or aborted records. It is
    where the first open transaction begins, unless `wait_for_open` says to see those through.
    If `end` is given, it waits for that offset instead.
    """
    reader = consumer(kafka, fetch_max_wait_ms=20, max_partition_fetch_bytes=8 << 20)
    async with started(reader, kafka):
        reader.assign([partition])
        reader.seek(partition, 0)  # any position, or aiokafka would look for one
        reader.pause(partition)
        work = f"reading topic {partition.topic}, partition {partition.partition}"
        with deadline(kafka, work):
            position = (await reader.beginning_offsets([partition]))[partition]
            if end is None:
                end = (await reader.end_offsets([partition]))[partition]
        reader.seek(partition, position)
        reader.resume(partition)
        while position < end or wait_for_open:
            before = position
            with deadline(kafka, work):
                while position == before and (position < end or wait_for_open):
                    records = (await reader.getmany(timeout_ms=20)).get(partition, [])
                    position = await reader.position(partition)
                    if wait_for_open and reader.highwater(partition) is not None:
                        end, wait_for_open = reader.highwater(partition), False
            yield [record for record in records if record.offset < end]


async def why_unreachable(kafka: Kafka) -> BrokerError | None:
    """None once some broker answers; else why none does, which aiokafka would hide.

    A refusal that waiting cannot mend is raised.
    """
    last_error: Exception | None = None

    async def greet(address: Address) -> None:
        nonlocal last_error
        try:
            await security.greet(kafka, *address)
        except (*FAILURES, ValueError, EOFError) as error:
            security.raise_if_refused(kafka, str(address), error)
            last_error = error
            raise errors.KafkaConnectionError() from None

    with anyio.move_on_after(kafka.connect_timeout):
        while True:
            with suppress(errors.KafkaConnectionError):
                await first_answer(bootstrap_addresses(kafka), greet)
                return None
            await anyio.sleep(0.25)
    cause = "no answer" if last_error is None else describe(last_error)
    return security.unreachable(kafka, cause)


async def require_broker(kafka: Kafka) -> None:
    if problem := await why_unreachable(kafka):
        raise problem


@asynccontextmanager
async def one_try(kafka: Kafka) -> AsyncIterator[None]:
    """For commands that do not outlive a failure: any trouble becomes a `BrokerError`."""
    await require_broker(kafka)
    try:
        yield
    except BrokenPipeError:
        raise  # the command's own output, not the broker
    except FAILURES as error:
        raise BrokerError(f"Kafka at {', '.join(kafka.bootstrap)}: {describe(error)}") from None


def describe(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return f"no answer in time while {error}" if error.args else "no answer in time"
    if isinstance(error, AssertionError):
        return "the producer was fenced, or its transaction timed out"
    return str(error) or type(error).__name__


def _plain_options(kafka: Kafka) -> dict[str, Any]:
    return {
        "bootstrap_servers": kafka.bootstrap,
        "client_id": "streammatch",
        "retry_backoff_ms": 20,
        # A group join may take a whole session to be answered, and a commit gives up first.
        "request_timeout_ms": round(
            1000 * max(40, 2 * kafka.session_timeout, kafka.commit_timeout + 10)
        ),
    }


def _make(kind: Any, kafka: Kafka, options: dict[str, Any]) -> Any:
    secured = security.options(kafka)
    made = kind(**_plain_options(kafka) | secured | options)
    Client.replace(_network_client(made), kafka, secured)
    return made


def _network_client(client: Any) -> Any:
    return getattr(client, "client", None) or client._client


async def _close(client: Any, patience: float) -> None:
    """Ask politely; then cancel what a failed client leaves retrying in the background."""
    with anyio.move_on_after(patience, shield=True), suppress(Exception):
        await _uncancelled(client.close if isinstance(client, AIOKafkaAdminClient) else client.stop)
        return
    owners = [getattr(client, name, None) for name in ("_sender", "_coordinator", "_fetcher")]
    tasks = [
        value
        for owner in filter(None, owners)
        for name, value in vars(owner).items()
        if name.endswith("_task") and value is not None
    ]
    with anyio.move_on_after(_CLOSE_TIMEOUT, shield=True), suppress(Exception):
        # A sender answers its first cancellation by waiting for its requests, one at a time.
        while tasks := [task for task in tasks if not task.done()]:
            for task in tasks:
                task.cancel()
            await anyio.sleep(0.01)
    with anyio.move_on_after(_CLOSE_TIMEOUT, shield=True), suppress(Exception):
        await _uncancelled(_network_client(client).close)


async def _uncancelled(close: Any) -> None:
    """aiokafka awaits tasks that it has just cancelled, and may let that escape as our own."""
    task = asyncio.ensure_future(close())
    try:
        await asyncio.wait([task])
    finally:
        task.cancel()
    if task.cancelled():
        raise errors.KafkaError("closing was cut short")
    task.result()
