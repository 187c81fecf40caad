"""The wall-clock loop: it sleeps until the next deadline or the next event, and never polls."""

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager

import anyio
from anyio.abc import ObjectReceiveStream

from streammatch.errors import EventError
from streammatch.events import Decision, Event
from streammatch.matcher.engine import Engine
from streammatch.matcher.tally import Histogram
from streammatch.runtime.clock import WALL_CLOCK, Clock, catch_up, time_to_sleep
from streammatch.timers import NEVER

# Events that came together, each with its line number if it has one.
Arrivals = Sequence[tuple[Event | EventError, int | None]]
Publish = Callable[[list[Decision]], Awaitable[None]]


async def serve(
    engine: Engine,
    inbox: ObjectReceiveStream[Arrivals],
    publish: Publish,
    lateness: Histogram | None = None,
    clock: Clock = WALL_CLOCK,
    take: Callable[[], list[Decision]] | None = None,
) -> None:
    """Match until the inbox has closed and no timer is left; then end the rest as unmatched."""
    lateness = lateness or Histogram()
    take, receiving = take or engine.take, True
    while receiving or engine.next_deadline() != NEVER:
        arrivals: Arrivals = ()
        with anyio.move_on_after(time_to_sleep(engine, clock())):
            try:
                if not receiving:
                    await anyio.sleep_forever()
                arrivals = await inbox.receive()
            except anyio.EndOfStream:
                receiving = False
                engine.end_input()
        now = clock()
        catch_up(engine, now, lateness)
        for event, line in arrivals:
            engine.offer(event, now, line)
        if decisions := take():
            await publish(decisions)
    engine.finish()
    if decisions := take():
        await publish(decisions)


@asynccontextmanager
async def decisions_of(
    engine: Engine, events: AsyncIterable[Event | EventError]
) -> AsyncIterator[AsyncIterator[Decision]]:
    """`serve`, from one async iterator to another."""
    to_inbox, inbox = anyio.create_memory_object_stream[Arrivals](64)
    to_outbox, outbox = anyio.create_memory_object_stream[Decision](1024)

    async def pump() -> None:
        with to_inbox:
            async for event in events:
                await to_inbox.send([(event, None)])

    async def publish(decisions: list[Decision]) -> None:
        for decision in decisions:
            await to_outbox.send(decision)

    async def match() -> None:
        with to_outbox:
            await serve(engine, inbox, publish)

    with to_inbox, inbox, to_outbox, outbox, first_error():
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(pump)
            tasks.start_soon(match)
            yield outbox
            tasks.cancel_scope.cancel()


@contextmanager
def first_error() -> Iterator[None]:
    """Raise a task group's first error by itself, so that callers can catch it by its type."""
    try:
        yield
    except BaseExceptionGroup as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from error.__cause__
