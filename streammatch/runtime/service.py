"""What the API stands on: somewhere to send events, and a board that shows what came of them."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from time import time_ns

import anyio
from anyio.streams.memory import MemoryObjectSendStream

from streammatch.config.models import Api
from streammatch.errors import StreammatchError
from streammatch.events import ARRIVALS, Decision, Event, encode_json
from streammatch.matcher.board import Board
from streammatch.matcher.engine import Engine
from streammatch.matcher.spec import Specs
from streammatch.matcher.state import Ticket
from streammatch.matcher.tally import Histogram
from streammatch.runtime.clock import WALL_CLOCK, catch_up
from streammatch.runtime.loop import Arrivals

_WRITE_WITHIN = 0.01  # seconds, in which decisions gather for one write
_Act = tuple[str, str, str, str | None]


class UnavailableError(StreammatchError):
    """A call that may succeed later."""


class Service:
    """`lag` is the seconds that the board may take to show an event that has been sent."""

    lag = 0.0

    def __init__(self, settings: Api, specs: Specs) -> None:
        self.settings = settings
        self.specs = specs
        self.board = Board(settings.keep_outcomes, settings.max_outcomes)
        self.on_posts: Callable[[], None] = lambda: None
        self.is_ready = False

    async def send(self, event: Event) -> None:
        """Raises `EventError` if it is refused at once, or `UnavailableError`."""
        raise NotImplementedError


class LocalService(Service):
    """A matcher in this process. Its loop, `serve`, must take its decisions from here."""

    def __init__(self, settings: Api, engine: Engine) -> None:
        super().__init__(settings, engine.specs)
        self._engine = engine
        self._sent: list[tuple[Event, asyncio.Future[None]]] = []
        self._tickets: list[Ticket] = []
        self._unwritten: list[Decision] = []
        self._offset = time_ns() // 1000  # so that a stream from before a restart cannot resume
        self._wake_at = 0.0
        self._waking: asyncio.TimerHandle | None = None
        self.board.begin([self._offset])
        engine.ledger.tickets = self._tickets

    def start(self, inbox: MemoryObjectSendStream[Arrivals], lateness: Histogram) -> None:
        self._inbox, self._lateness, self.is_ready = inbox, lateness, True

    async def send(self, event: Event) -> None:
        loop = asyncio.get_running_loop()
        if not self._sent:
            loop.call_soon(self._submit)
        verdict: asyncio.Future[None] = loop.create_future()
        self._sent.append((event, verdict))
        await verdict

    def take(self) -> list[Decision]:
        self._post(WALL_CLOCK())
        decisions, self._unwritten = self._unwritten, []
        return decisions

    def _submit(self) -> None:
        """All calls of one turn of the loop together, while the matcher is in the cache.

        None of them has seen the others on the board, so retries among them are dropped here.
        """
        sent, self._sent = self._sent, []
        engine, now = self._engine, WALL_CLOCK()
        done: set[_Act | None] = set()
        for event, verdict in sent:
            if verdict.cancelled():
                continue
            try:
                if not self.is_ready:
                    raise UnavailableError("the daemon is stopping")
                now = WALL_CLOCK()
                if engine.next_deadline() <= now:
                    catch_up(engine, now, self._lateness)
                act = _act_of(event)
                if act is None or act not in done:
                    engine.submit(event, now)
                    done.add(act)
                verdict.set_result(None)
            except Exception as error:
                verdict.set_exception(error)
        self._post(now)
        self._wake_loop(min(engine.next_deadline(), now + _WRITE_WITHIN), now)

    def _post(self, now: float) -> None:
        decisions = self._engine.take()
        lines = list(map(encode_json, decisions))
        self.board.post(0, self._offset, self._tickets, decisions, lines, now)
        self._tickets.clear()
        if decisions:
            self._offset += 1
            self._unwritten += decisions
            self.on_posts()

    def _wake_loop(self, time: float, now: float) -> None:
        """Its deadline may have changed. Not at once: a turn of it costs as much as a call."""
        if self._waking is not None:
            if time >= self._wake_at:
                return
            self._waking.cancel()
        self._wake_at = time
        self._waking = asyncio.get_running_loop().call_later(time - now, self._nudge)

    def _nudge(self) -> None:
        self._waking = None
        with suppress(anyio.WouldBlock, anyio.BrokenResourceError, anyio.ClosedResourceError):
            self._inbox.send_nowait(())


def _act_of(event: Event) -> _Act | None:
    """What an event has in common with its retry. None if each one counts."""
    if event.id is None or event.type == "update":
        return None
    if event.type in ARRIVALS:
        return "arrival", event.pool, event.id, None
    return event.type, event.pool, event.id, event.proposal
