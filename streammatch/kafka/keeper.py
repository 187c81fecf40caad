"""One shard, for as long as the group gives it to this daemon.

There is one answer to every failure, be it fencing, a timeout or a refused record: drop the shard's
memory, make sure that it is still ours, and take it over afresh. Other shards are not touched.
"""

import logging
from contextlib import suppress

import anyio
from aiokafka import TopicPartition

from streammatch.kafka import connection
from streammatch.kafka.context import Context
from streammatch.kafka.outputs import Outputs
from streammatch.kafka.topics import prepare_topics
from streammatch.kafka.transactions import WriteError
from streammatch.kafka.worker import Worker
from streammatch.runtime.backoff import Backoff
from streammatch.runtime.loop import first_error

log = logging.getLogger(__name__)

_PROOF_OF_HEALTH = 3.0  # seconds of commits without a failure
_RELEASE_TIMEOUT = 1.0
_FLUSH_TIMEOUT = 10.0


class Keeper:
    def __init__(self, context: Context, number: int, partitions: set[TopicPartition]) -> None:
        self.partitions = partitions
        self.worker: Worker | None = None
        self.done = anyio.Event()
        self._context = context
        self._number = number
        self._concern = f"shard {number}"
        self._outputs = Outputs(context, number)
        self._scope = anyio.CancelScope()
        self._is_finishing = False
        self._backoff = Backoff()
        self._first_commit_at: float | None = None
        context.monitor.worry(self._concern, f"taking over shard {number}")

    def finish(self, with_snapshot: bool = False) -> None:
        """Let go of the shard. A takeover in progress is cancelled."""
        self._is_finishing = True
        if self.worker is None or self.worker.intake is None:
            self._scope.cancel()
        else:
            self.worker.finish(with_snapshot)
            timeout = _FLUSH_TIMEOUT if with_snapshot else _RELEASE_TIMEOUT
            self._scope.deadline = anyio.current_time() + timeout

    async def run(self, predecessor: "Keeper | None") -> None:
        """`predecessor` had the shard in this daemon before, and has been told to finish."""
        monitor = self._context.monitor
        if predecessor is not None:
            await predecessor.done.wait()
        try:
            with self._scope:
                monitor.worry(self._concern, f"taking over shard {self._number}")
                failure = await self._try_tenure(is_retry=False)
                while failure is not None and not self._is_finishing:
                    self._report(failure)
                    if isinstance(failure, WriteError):
                        with suppress(*connection.FAILURES):
                            await self._outputs.learn(failure)
                    await self._backoff.wait()
                    # Or it would fence whoever has been given the shard meanwhile.
                    await self._context.group.confirm()
                    failure = await self._try_tenure(is_retry=True)
        finally:
            monitor.relax(self._concern)
            monitor.failing_shards.discard(self._number)
            self.done.set()

    async def _try_tenure(self, is_retry: bool) -> Exception | None:
        self._first_commit_at = None
        try:
            with first_error():
                await self._look_at_topics(is_retry)
                self.worker = Worker(self._context, self._number, self.partitions, self._outputs)
                await self.worker.run(self._on_commit)
        except connection.REFUSALS:
            raise
        except connection.FAILURES as error:
            error.__cause__ = error.__context__ = None  # their frames hold the shard's memory
            return error.with_traceback(None)
        finally:
            self.worker = None
        return None

    async def _look_at_topics(self, is_retry: bool) -> None:
        context = self._context
        with connection.deadline(context.kafka, "describing the topics"):
            await context.watch.refresh()
            if context.watch.missing and is_retry:
                await prepare_topics(context.admin, context.kafka)
                await context.watch.refresh()

    def _report(self, failure: Exception) -> None:
        monitor, number, cause = self._context.monitor, self._number, connection.describe(failure)
        written = self._context.written_by(number)
        if trouble := self._context.watch.trouble(self.partitions, written):
            cause += f" ({trouble})"
        monitor.failures += 1
        monitor.failing_shards.add(number)
        monitor.worry(self._concern, f"shard {number} is failing: {cause}")
        log.warning("shard %d is dropping uncommitted work, to restore: %s", number, cause)

    def _on_commit(self) -> None:
        monitor, now = self._context.monitor, anyio.current_time()
        self._first_commit_at = self._first_commit_at or now
        if self._number in monitor.failing_shards:
            if now < self._first_commit_at + _PROOF_OF_HEALTH:
                return
            monitor.failing_shards.discard(self._number)
            self._backoff = Backoff()
            log.info("shard %d commits again", self._number)
        monitor.relax(self._concern)
