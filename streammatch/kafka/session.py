"""The shards that the group gives this daemon, each kept by a task of its own."""

import anyio
from anyio.abc import TaskGroup

from streammatch.kafka import connection
from streammatch.kafka.context import Context
from streammatch.kafka.gateway import Gateway
from streammatch.kafka.group import Assignment
from streammatch.kafka.intake import Intake
from streammatch.kafka.keeper import Keeper

_CONCERN = "topics"
_WATCH_INTERVAL = 3.0


class Session:
    def __init__(self, context: Context, gateway: Gateway | None) -> None:
        self._context = context
        self._gateway = gateway
        self._held: dict[int, Keeper] = {}
        self._latest: dict[int, Keeper] = {}  # also of shards that have moved away
        self._is_stopping = False

    async def run(self, stop: anyio.Event) -> None:
        group, monitor = self._context.group, self._context.monitor
        monitor.lag = lambda: sum(intake.lag() for intake in self._intakes())
        monitor.blocked = lambda: sum(intake.blocked() for intake in self._intakes())
        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(group.attend, lambda assignment: self._follow(assignment, tasks))
                tasks.start_soon(self._watch_topics)
                if self._gateway is not None:
                    tasks.start_soon(self._gateway.run, self._context)
                await stop.wait()
                self._is_stopping = True
                for keeper in self._held.values():
                    keeper.finish(with_snapshot=True)
                for keeper in self._latest.values():
                    await keeper.done.wait()
                tasks.cancel_scope.cancel()
        finally:
            await group.leave()

    def _follow(self, assignment: Assignment, tasks: TaskGroup) -> None:
        """A shard that stays, with the same partitions, is left alone."""
        if self._is_stopping:
            return
        for number, keeper in list(self._held.items()):
            if keeper.partitions != assignment.get(number):
                self._held.pop(number).finish()
        for number in assignment.keys() - self._held.keys():
            keeper = Keeper(self._context, number, assignment[number])
            tasks.start_soon(keeper.run, self._latest.get(number))
            self._held[number] = self._latest[number] = keeper

    def _intakes(self) -> list[Intake]:
        workers = (keeper.worker for keeper in self._held.values())
        return [worker.intake for worker in workers if worker and worker.intake]

    async def _watch_topics(self) -> None:
        """Not ready while a commit could not succeed, whether or not there is one to make."""
        context, monitor = self._context, self._context.monitor
        while True:
            await anyio.sleep(_WATCH_INTERVAL)
            try:
                await context.watch.refresh()
                read = [part for keeper in self._held.values() for part in keeper.partitions]
                written = [part for shard in self._held for part in context.written_by(shard)]
                trouble = context.watch.trouble(read, written)
            except connection.FAILURES as error:
                trouble = f"cannot describe the topics: {connection.describe(error)}"
            if trouble is None:
                monitor.relax(_CONCERN)
            else:
                monitor.worry(_CONCERN, trouble)
