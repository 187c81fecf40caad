"""The daemon on Kafka: one session after another, until it is told to stop.

There is one answer to every failure, be it fencing, a timeout or a broker that went away: drop
everything, rejoin the group, and restore from what was committed.
"""

import logging

import anyio

from streammatch.config.kafka import Kafka
from streammatch.errors import BrokerError
from streammatch.kafka import connection
from streammatch.kafka.session import Session
from streammatch.kafka.store import Context
from streammatch.kafka.topics import prepare_topics
from streammatch.matcher.spec import Specs
from streammatch.runtime.clock import WALL_CLOCK, Clock
from streammatch.runtime.loop import first_error
from streammatch.runtime.monitor import Monitor

log = logging.getLogger(__name__)

_TROUBLE = "kafka"
_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.1, 5.0
_PROOF_OF_HEALTH = 3.0  # seconds of work without a failure
_STOP_TIMEOUT = 15.0


async def serve_kafka(
    kafka: Kafka, specs: Specs, monitor: Monitor, stop: anyio.Event, clock: Clock = WALL_CLOCK
) -> None:
    await _Daemon(kafka, specs, monitor, stop, clock).run()


class _Daemon:
    def __init__(
        self, kafka: Kafka, specs: Specs, monitor: Monitor, stop: anyio.Event, clock: Clock
    ) -> None:
        self._kafka = kafka
        self._specs = specs
        self._monitor = monitor
        self._stop = stop
        self._clock = clock
        self._backoff = 0.0
        self._session: Session | None = None

    async def run(self) -> None:
        with first_error():
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._cut_short_after_stop, tasks.cancel_scope)
                self._monitor.worry(_TROUBLE, "connecting to Kafka")
                await connection.require_broker(self._kafka)
                while not self._stop.is_set():
                    await self._try_session()
                tasks.cancel_scope.cancel()
        log.info("stopped")

    async def _cut_short_after_stop(self, scope: anyio.CancelScope) -> None:
        await self._stop.wait()
        if self._session is not None:
            await anyio.sleep(_STOP_TIMEOUT)
        scope.cancel()

    async def _try_session(self) -> None:
        try:
            with first_error():
                await self._run_session()
            return
        except connection.REFUSALS as error:
            raise BrokerError(f"Kafka refuses this daemon: {connection.describe(error)}") from None
        except connection.FAILURES as error:
            cause = connection.describe(error)
        finally:
            self._session = None
        self._monitor.failures += 1
        self._monitor.worry(_TROUBLE, f"commits or reads are failing: {cause}")
        log.warning("dropping uncommitted work, to rejoin and restore: %s", cause)
        self._backoff = min(_LONGEST_BACKOFF, max(_FIRST_BACKOFF, 2 * self._backoff))
        with anyio.move_on_after(self._backoff):
            await self._stop.wait()

    async def _run_session(self) -> None:
        kafka = self._kafka
        async with connection.started(connection.admin(kafka), kafka) as admin:
            with anyio.fail_after(kafka.commit_timeout):
                topology = await prepare_topics(admin, kafka)
            context = Context(kafka, self._specs, topology, admin, self._monitor, self._clock)
            self._session = Session(context)
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._report_recovery, self._session)
                await self._session.run(self._stop)
                tasks.cancel_scope.cancel()

    async def _report_recovery(self, session: Session) -> None:
        await session.joined.wait()
        while self._backoff:
            await anyio.sleep(_PROOF_OF_HEALTH)
            if session.is_settled():
                self._backoff = 0.0
        self._monitor.relax(_TROUBLE)
