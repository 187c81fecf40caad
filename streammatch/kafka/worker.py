"""One tenure of a shard: it fences, restores, and then reads, fires timers and commits."""

import logging
from collections.abc import Callable

import anyio
from aiokafka import TopicPartition

from streammatch.kafka import connection
from streammatch.kafka.bulletins import roll_call_interval
from streammatch.kafka.context import Context
from streammatch.kafka.intake import Intake, input_consumer
from streammatch.kafka.outputs import Outputs
from streammatch.kafka.shard import Shard
from streammatch.kafka.store import Store
from streammatch.matcher.engine import Engine
from streammatch.runtime.clock import time_to_sleep

log = logging.getLogger(__name__)

MAX_UNCOMMITTED_BYTES = 16 << 20
_PROBE_INTERVAL = 5.0  # between the commits of a shard that has nothing to do


class Worker:
    """Any failure ends it, with all that it held in memory."""

    def __init__(
        self, context: Context, number: int, partitions: set[TopicPartition], outputs: Outputs
    ) -> None:
        self.shard = Shard(
            number, context.topology.shards, Engine(context.specs), context.monitor.lateness
        )
        self.intake: Intake | None = None  # while it reads
        self._context = context
        self._partitions = partitions
        self._outputs = outputs
        self._finishing = anyio.Event()
        self._with_snapshot = False
        self._wanted = anyio.Event()
        self._committed = anyio.Event()

    def finish(self, with_snapshot: bool) -> None:
        """Have `run` return after the commit in progress; or after a last one, with a snapshot."""
        self._with_snapshot = with_snapshot
        self._finishing.set()
        self._wanted.set()

    async def wait_for_room(self) -> None:
        """Back-pressure: nothing more is admitted while too much is uncommitted."""
        while self.shard.work.size > MAX_UNCOMMITTED_BYTES:
            self._committed = anyio.Event()
            await self._committed.wait()

    async def run(self, on_commit: Callable[[], None]) -> None:
        context, kafka, number = self._context, self._context.kafka, self.shard.number
        batch_bytes = self._outputs.batch_bytes()
        # aiokafka sends no group generation with offsets, so the fence is one id for each shard.
        producer = connection.producer(
            kafka,
            transactional_id=f"{kafka.group}-{number}",
            transaction_timeout_ms=round(1000 * kafka.commit_timeout),
            max_batch_size=batch_bytes,
        )
        async with (
            connection.started(producer, kafka, "fencing the last owner"),
            connection.started(input_consumer(kafka), kafka) as consumer,
        ):
            began = anyio.current_time()
            store = Store(context, self.shard, producer, self._outputs)
            await store.restore()
            await context.formats.wait_until_writable(f"shard {number}", context.monitor)
            self.shard.hand_over_strays(kafka.forward_topic)
            if interval := roll_call_interval(kafka):
                self.shard.serve_api(interval)
            intake = Intake(context, self.shard, store, consumer, self._partitions)
            await intake.start()
            self._report_takeover(anyio.current_time() - began)
            self.intake = intake
            context.monitor.watch(number, self.shard.engine)
            try:
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(intake.run, self.wait_for_room, self._wake)
                    tasks.start_soon(store.keep_trimmed)
                    await self._serve(store, on_commit)
                    tasks.cancel_scope.cancel()
                if self._with_snapshot:
                    await intake.settle()
                    await store.close()
            finally:
                self.intake = None
                del context.monitor.engines[number]

    def _wake(self) -> None:
        self._wanted.set()

    def _report_takeover(self, seconds: float) -> None:
        self._context.monitor.restores.add(seconds)
        fields = {"shard": self.shard.number, "waiting": self.shard.engine.ledger.waiting}
        log.info("took over a shard", extra={"fields": fields | {"seconds": round(seconds, 3)}})

    async def _serve(self, store: Store, on_commit: Callable[[], None]) -> None:
        clock, interval = self._context.clock, self._context.kafka.commit_interval
        probe_at = 0.0
        while not self._finishing.is_set():
            self._wanted = anyio.Event()
            with store.schedule.matching():
                self.shard.tick(clock())
            began = anyio.current_time()
            if self.shard.has_work() or store.schedule.seconds_to_renewal() <= 0:
                await store.commit()
            elif began >= probe_at:
                await store.probe()
            else:
                timer = time_to_sleep(self.shard.engine, clock())
                with anyio.move_on_after(
                    min(timer, probe_at - began, store.schedule.seconds_to_renewal())
                ):
                    await self._wanted.wait()
                continue
            self._committed.set()
            on_commit()
            probe_at = anyio.current_time() + _PROBE_INTERVAL
            with anyio.CancelScope(deadline=began + interval):
                await self._finishing.wait()
