"""What a daemon process needs around its work: logs, signals, the HTTP routes, a fast loop."""

import asyncio
import json
import logging
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.util import find_spec
from typing import TypeVar

import anyio

from streammatch.config.models import Http, Logging
from streammatch.errors import printable
from streammatch.runtime.loop import first_error
from streammatch.runtime.monitor import Monitor
from streammatch.runtime.service import Service
from streammatch.runtime.watchdog import expect_stop

log = logging.getLogger(__name__)
Result = TypeVar("Result")


class _Formatter(logging.Formatter):
    """One line for each record, whatever its message holds."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        details = dict(getattr(record, "fields", {}))
        if record.exc_info:
            details["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps({"time": moment, "level": level, "message": message, **details})
        pairs = "".join(f" {key}={value}" for key, value in details.items())
        return printable(f"{moment[11:19]} {level:7} {message}{pairs}")


def configure_logging(settings: Logging) -> None:
    handler = logging.StreamHandler()
    as_json = settings.format == "json" or (settings.format == "auto" and not sys.stderr.isatty())
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("streammatch").setLevel(settings.level.upper())
    # These repeat every retry and every abandoned task; and aiokafka's debug lines hold passwords.
    for library in ("aiokafka", "asyncio"):
        level = logging.WARNING if settings.level == "debug" else logging.CRITICAL
        logging.getLogger(library).setLevel(level)


def run_async(work: Callable[[], Awaitable[Result]]) -> Result:
    with first_error():
        return anyio.run(work, backend_options={"use_uvloop": find_spec("uvloop") is not None})


def run_daemon(
    work: Callable[[Monitor, anyio.Event], Awaitable[None]],
    http: Http | None,
    service: Service | None = None,
    on_listening: Callable[[int], None] = lambda port: None,
) -> None:
    """Run `work` until it returns. SIGTERM and SIGINT set the event that asks it to."""

    async def main() -> None:
        monitor, stop = Monitor(), anyio.Event()
        with _stopping_on_signals(stop):
            async with anyio.create_task_group() as tasks:
                if http is not None:
                    from streammatch.runtime.http import serve_http

                    on_listening(
                        await tasks.start(serve_http, monitor, http.host, http.port, service)
                    )
                await work(monitor, stop)
                tasks.cancel_scope.cancel()

    run_async(main)


@contextmanager
def _stopping_on_signals(stop: anyio.Event) -> Iterator[None]:
    """With handlers of our own: the event loop's would not run while a strategy holds it up."""
    loop = asyncio.get_running_loop()

    def begin_to_stop(number: int) -> None:
        log.info("stopping on %s", signal.Signals(number).name)
        stop.set()

    def handle(number: int, _: object) -> None:
        expect_stop()
        loop.call_soon_threadsafe(begin_to_stop, number)

    before = {number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
