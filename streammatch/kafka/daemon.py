"""The daemon on Kafka: it connects, prepares its topics, and keeps shards until told to stop."""

import logging
from contextlib import AsyncExitStack

import anyio

from streammatch.config.models import Config
from streammatch.errors import BrokerError
from streammatch.kafka import connection, presence
from streammatch.kafka.context import Context
from streammatch.kafka.gateway import Gateway
from streammatch.kafka.group import Group
from streammatch.kafka.session import Session
from streammatch.kafka.topics import prepare_topics
from streammatch.kafka.watch import TopicWatch
from streammatch.matcher.spec import Specs
from streammatch.runtime.backoff import Backoff
from streammatch.runtime.clock import WALL_CLOCK, Clock
from streammatch.runtime.loop import first_error
from streammatch.runtime.monitor import Monitor
from streammatch.topics.formats import TopicFormats

log = logging.getLogger(__name__)

_CONCERN = "kafka"
_STOP_TIMEOUT = 15.0
_REMINDER_INTERVAL = 10.0


async def serve_kafka(
    config: Config,
    specs: Specs,
    monitor: Monitor,
    stop: anyio.Event,
    clock: Clock = WALL_CLOCK,
    gateway: Gateway | None = None,
) -> None:
    await _Daemon(config, specs, monitor, stop, clock, gateway).run()


class _Daemon:
    def __init__(
        self,
        config: Config,
        specs: Specs,
        monitor: Monitor,
        stop: anyio.Event,
        clock: Clock,
        gateway: Gateway | None,
    ) -> None:
        assert config.kafka is not None
        self._kafka = config.kafka
        self._formats = TopicFormats(config)
        self._specs = specs
        self._monitor = monitor
        self._stop = stop
        self._clock = clock
        self._gateway = gateway
        self._has_session = False

    async def run(self) -> None:
        self._monitor.worry(_CONCERN, "connecting to Kafka")
        with first_error():
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._cut_short_after_stop, tasks.cancel_scope)
                tasks.start_soon(self._remind)
                await self._reach_broker()
                tasks.start_soon(self._formats.register_decisions)
                backoff = Backoff()
                while not await self._try_session():
                    await backoff.wait()
                tasks.cancel_scope.cancel()
        log.info("stopped")

    async def _cut_short_after_stop(self, scope: anyio.CancelScope) -> None:
        await self._stop.wait()
        if self._has_session:
            await anyio.sleep(_STOP_TIMEOUT)
        scope.cancel()

    async def _remind(self) -> None:
        """Whatever is being waited for, the log says so."""
        while True:
            await anyio.sleep(_REMINDER_INTERVAL)
            if problems := self._monitor.why_not_ready(for_at_least=_REMINDER_INTERVAL):
                log.warning("not ready: %s", "; ".join(problems))

    async def _reach_broker(self) -> None:
        while problem := await connection.why_unreachable(self._kafka):
            if not self._kafka.wait_for_broker:
                raise problem
            self._monitor.worry(_CONCERN, str(problem))

    async def _try_session(self) -> bool:
        """Returns whether it ran until the stop. Once it runs, shards mend their own failures."""
        try:
            with first_error():
                async with AsyncExitStack() as stack:
                    session = Session(await self._prepare(stack), self._gateway)
                    self._has_session = True
                    self._monitor.relax(_CONCERN)
                    await session.run(self._stop)
            return True
        except connection.REFUSALS as error:
            raise BrokerError(f"Kafka refuses this daemon: {connection.describe(error)}") from None
        except connection.FAILURES as error:
            self._monitor.failures += 1
            self._monitor.worry(_CONCERN, f"the start is failing: {connection.describe(error)}")
            log.warning("cannot start yet: %s", connection.describe(error))
            return False

    async def _prepare(self, stack: AsyncExitStack) -> Context:
        kafka, monitor = self._kafka, self._monitor
        admin = await stack.enter_async_context(connection.started(connection.admin(kafka), kafka))
        with connection.deadline(kafka, "preparing the topics"):
            topology = await prepare_topics(admin, kafka)
        client_id = stack.enter_context(presence.present())
        # The metadata's age is how soon a new partition is noticed.
        member = connection.admin(kafka, client_id=client_id, metadata_max_age_ms=5000)
        await stack.enter_async_context(connection.started(member, kafka))
        group = Group(kafka, topology, member.client, client_id, monitor)
        watch = TopicWatch(admin, list(topology.partitions))
        return Context(
            kafka, self._specs, topology, admin, group, watch, monitor, self._clock, self._formats
        )
