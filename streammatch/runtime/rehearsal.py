"""Events that are known ahead, through the real wall-clock loop."""

from collections.abc import Callable, Iterable

import anyio

from streammatch.events import Decision, Event
from streammatch.matcher.engine import Engine
from streammatch.runtime.clock import WALL_CLOCK
from streammatch.runtime.loop import Arrivals, serve


async def rehearse(
    engine: Engine, events: Iterable[Event], show: Callable[[list[Decision]], None]
) -> None:
    """Send each event at its `time`. `show` is called after each, and with every decision."""
    to_inbox, inbox = anyio.create_memory_object_stream[Arrivals]()

    async def arrive() -> None:
        with to_inbox:
            for event in events:
                await anyio.sleep(max(0.0, (event.time or 0.0) - WALL_CLOCK()))
                await to_inbox.send([(event, None)])
                await anyio.sleep(0.001)  # so that it has entered
                show([])

    async def publish(decisions: list[Decision]) -> None:
        show(decisions)

    with inbox:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(arrive)
            await serve(engine, inbox, publish)
