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

from streammatch.errors import EventError, InputError, describe
from streammatch.events import MAX_EVENT_BYTES, Decision, Event, decode_lines
from streammatch.matcher.engine import Engine
from streammatch.runtime.loop import Arrivals, serve
from streammatch.runtime.monitor import Monitor

log = logging.getLogger(__name__)

_LONG_AGO = 1e9  # 2001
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
    engine: Engine, write: Callable[[list[Decision]], None], monitor: Monitor, stop: anyio.Event
) -> None:
    """Nothing is stored, so on `stop`, or if the input fails, whoever waits ends as unmatched."""
    failures: list[BaseException] = []

    async def publish(decisions: list[Decision]) -> None:
        write(decisions)

    async def match() -> None:
        await serve(engine, inbox, publish, monitor.lateness)
        stop.set()

    def read(loop: EventLoopToken) -> None:
        with suppress(*_LOOP_HAS_ENDED):
            try:
                _read(Lines(engine.specs.overlap), to_inbox, loop)
            except BaseException as error:
                failures.append(error)
                anyio.from_thread.run_sync(stop.set, token=loop)

    monitor.engines[0] = engine
    monitor.tally = engine.ledger.tally
    to_inbox, inbox = anyio.create_memory_object_stream[Arrivals]()
    with to_inbox, inbox:
        async with anyio.create_task_group() as tasks:
            Thread(target=read, args=(current_token(),), daemon=True).start()
            tasks.start_soon(match)
            await stop.wait()
            failure = failures[0] if failures else None  # later ones only echo the stop
            tasks.cancel_scope.cancel()
    engine.abandon("the daemon was stopped" if failure is None else "the input failed")
    write(engine.take())
    if failure is not None:
        cause = failure.strerror if isinstance(failure, OSError) else describe(failure)
        raise InputError(f"standard input cannot be read: {cause}")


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
    anyio.from_thread.run(inbox.aclose, token=loop)


def _is_long_ago(arrivals: Arrivals) -> bool:
    first = arrivals[0][0] if arrivals else None
    return isinstance(first, Event) and first.time is not None and first.time < _LONG_AGO
