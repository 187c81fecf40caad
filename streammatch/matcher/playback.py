"""A recording's own events: how they are written, and the engine that plays them back.

A `state` event holds a piece of a pool as it was when the recording begins. An `expire` event
repeats the expiries of a downtime.
"""

import base64
from collections.abc import Iterator
from typing import Final

import msgspec

from streammatch.errors import EventError, StateError, quote
from streammatch.events import Event, finite_number, plain_data
from streammatch.matcher.engine import Engine, refusal
from streammatch.matcher.snapshots import restore
from streammatch.matcher.spec import Specs
from streammatch.matcher.state import EngineState, PoolState
from streammatch.timers import NEVER

_PIECE_LENGTH: Final = 128 * 1024


def state_events(state: EngineState) -> Iterator[Event]:
    """The state as lines of a recording, each pool in pieces that fit an event's size limit."""
    for saved in state.pools:
        text = base64.b64encode(msgspec.msgpack.encode(saved)).decode()
        starts = range(0, len(text), _PIECE_LENGTH)
        for number, start in enumerate(starts, 1):
            piece = text[start : start + _PIECE_LENGTH]
            yield Event(f"{number}/{len(starts)}", "state", state.clock, saved.name, data=piece)


def expire_overdue(engine: Engine, now: float) -> list[Event]:
    """After downtime: expire whoever is past their ttl at `now`, and extend ready checks.

    Returns the `expire` events.
    """
    pools = [pool for pool in engine.pools.values() if pool.has_overdue(now)]
    for pool in pools:
        engine.expire_early(pool, now)
    return [Event(None, "expire", engine.clock, pool.name, data=now) for pool in pools]


def redo_expiries(engine: Engine, event: Event) -> None:
    """Act on an `expire` event, at the engine's present clock."""
    until = finite_number("data", plain_data(event.data))
    if event.pool in engine.pools:
        engine.expire_early(engine.pools[event.pool], until)


class Playback(Engine):
    """An engine for a recording, whose events were all admitted once already."""

    def __init__(self, specs: Specs) -> None:
        super().__init__(specs)
        self.expects_redeliveries = False
        self._pieces: list[str] = []

    def submit(self, event: Event, now: float, sent: float = NEVER) -> None:
        if event.type != "state":
            super().submit(event, now, sent)
            return
        if now > self.clock:  # else no timer may fire: the rest of a lobby has yet to be read
            self.advance(now)
        self.apply(event, self.clock, sent)

    def apply(self, event: Event, now: float, sent: float) -> None:
        try:
            if event.type == "state":
                self._take_piece(event)
            elif event.type == "expire":
                redo_expiries(self, event)
            else:
                super().apply(event, now, sent)
        except EventError as error:
            raise refusal(event, error) from None

    def _take_piece(self, event: Event) -> None:
        number, _, count = (event.id or "").partition("/")
        if number == "1":
            self._pieces = []
        self._pieces.append(str(plain_data(event.data)))
        if number != count:
            return
        text, self._pieces = "".join(self._pieces), []
        try:
            saved = msgspec.msgpack.decode(base64.b64decode(text), type=PoolState)
            if saved.name in self.pools and self.pools[saved.name].count():
                raise StateError(f"pool {quote(saved.name)} has requests already")
            restore(self, EngineState(self.clock, [saved]))
        except (ValueError, RecursionError, StateError) as error:
            raise EventError("malformed", f"the recorded state is damaged: {error}") from None
