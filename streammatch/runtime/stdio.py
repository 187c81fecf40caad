"""The daemon without Kafka: JSON lines from standard input, decisions to standard output."""

import logging
import os
import select
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from threading import Thread

import anyio
from anyio.abc import ObjectSendStream
from anyio.lowlevel import EventLoopToken, current_token

from streammatch.errors import EventError, InputError, describe, quote
from streammatch.events import MAX_EVENT_BYTES, Decision, Event, decode_lines
from streammatch.matcher.engine import Engine
from streammatch.runtime.clock import WALL_CLOCK
from streammatch.runtime.loop import Arrivals, serve
from streammatch.runtime.monitor import Monitor
from streammatch.runtime.service import LocalService

log = logging.getLogger(__name__)

_LONG_AGO = 1e9  # 2001
_LAST_REPLIES = 0.1  # seconds for open waits and streams to hear the last decisions
_FIRST_REMINDER, _REMINDER_INTERVAL = 0.5, 60.0
_MOST_NAMED = 3
_LOOP_HAS_ENDED = (RuntimeError, CancelledError)


class Lines:
    """Cuts bytes into numbered events as they come, in bounded memory."""

    def __init__(self, overlap: tuple[str, ...] = ()) -> None:
        self._overlap = overlap
        self._rest = b""
        self._number = 0
        self._skipping = False

    def feed(self, chunk: bytes) -> Arrivals:
        """An empty chunk ends the input."""
        text = self._rest + (chunk or b"\n")
        if self._skipping:
            _, newline, text = text.partition(b"\n")
            self._skipping = not newline
        complete, newline, self._rest = text.rpartition(b"\n")
        events = decode_lines(complete + newline, overlap=self._overlap)
        if len(self._rest) > MAX_EVENT_BYTES + 1:
            events.append(EventError("too_large", f"the line has over {MAX_EVENT_BYTES} bytes"))
            self._rest, self._skipping = b"", True
        first, self._number = self._number + 1, self._number + len(events)
        return [(event, line) for line, event in enumerate(events, first) if event is not None]


async def serve_stdio(
    engine: Engine,
    write: Callable[[list[Decision]], None],
    monitor: Monitor,
    stop: anyio.Event,
    service: LocalService | None = None,
) -> None:
    """Nothing is stored, so on `stop`, or if the input fails, whoever waits ends as unmatched.

    With a `service`, the API is an input too, and one that never ends.
    """
    failures: list[BaseException] = []
    take = engine.take if service is None else service.take

    async def publish(decisions: list[Decision]) -> None:
        write(decisions)

    async def match() -> None:
        await serve(engine, inbox, publish, monitor.lateness, take=take)
        stop.set()

    def read(loop: EventLoopToken) -> None:
        with suppress(*_LOOP_HAS_ENDED):
            try:
                _read(Lines(engine.specs.overlap), to_inbox, loop)
                if service is None:
                    anyio.from_thread.run_sync(input_has_ended.set, token=loop)
                    anyio.from_thread.run(to_inbox.aclose, token=loop)
            except BaseException as error:
                if service is None:
                    failures.append(error)
                    anyio.from_thread.run_sync(stop.set, token=loop)
                elif isinstance(error, OSError):
                    log.warning("standard input cannot be read: %s", error.strerror)

    monitor.watch(0, engine)
    monitor.tally = engine.ledger.tally
    input_has_ended = anyio.Event()
    to_inbox, inbox = anyio.create_memory_object_stream[Arrivals](int(service is not None))
    with to_inbox, inbox:
        async with anyio.create_task_group() as tasks:
            if service is not None:
                service.start(to_inbox, monitor.lateness)
            if service is None or not os.isatty(0):  # a job in the background must not read one
                Thread(target=read, args=(current_token(),), daemon=True).start()
            tasks.start_soon(match)
            tasks.start_soon(_tell_what_is_left, engine, input_has_ended)
            await stop.wait()
            failure = failures[0] if failures else None  # later ones only echo the stop
            tasks.cancel_scope.cancel()
    engine.abandon("the daemon was stopped" if failure is None else "the input failed")
    write(take())
    if service is not None:
        service.is_ready = False
        await anyio.sleep(_LAST_REPLIES)
    if failure is not None:
        cause = failure.strerror if isinstance(failure, OSError) else describe(failure)
        raise InputError(f"standard input cannot be read: {cause}")


async def _tell_what_is_left(engine: Engine, input_has_ended: anyio.Event) -> None:
    await input_has_ended.wait()
    await anyio.sleep(_FIRST_REMINDER)
    while engine.ledger.waiting:
        oldest = [
            (pool.name, request.id)
            for pool in engine.pools.values()
            for request in pool.everyone()[:_MOST_NAMED]
        ]
        named = ", ".join(f"{quote(id)} in pool {quote(pool)}" for pool, id in oldest[:_MOST_NAMED])
        more = engine.ledger.waiting - len(oldest[:_MOST_NAMED])
        log.info(
            "the input has ended; still waiting for a match or an expiry: %s%s. The next timer is "
            "in %.0f s, and Ctrl-C ends them as unmatched",
            named,
            f" and {more:,} more" if more else "",
            max(0.0, engine.next_deadline() - WALL_CLOCK()),
        )
        await anyio.sleep(_REMINDER_INTERVAL)


def _read(lines: Lines, inbox: ObjectSendStream[Arrivals], loop: EventLoopToken) -> None:
    """In a thread that may be left blocked at exit. The event loop cannot wait for a file, and
    would make a terminal non-blocking for everyone who shares it.
    """
    warned, chunk = False, b"\n"
    while chunk:
        try:
            chunk = os.read(0, 1 << 16)
        except BlockingIOError:  # whoever shares it has made it non-blocking
            select.select([0], [], [])
            continue
        arrivals = lines.feed(chunk)
        if not warned and (warned := _is_long_ago(arrivals)):
            log.warning("`time` counts from 1970 here; for a log's own times, use replay")
        anyio.from_thread.run(inbox.send, arrivals, token=loop)


def _is_long_ago(arrivals: Arrivals) -> bool:
    first = arrivals[0][0] if arrivals else None
    return isinstance(first, Event) and first.time is not None and first.time < _LONG_AGO
