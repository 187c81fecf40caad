"""The library's face."""

from collections.abc import AsyncIterable, AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any, Self

import msgspec

from streammatch.config import build_engine, load_config
from streammatch.config.load import ConfigSource
from streammatch.errors import EventError
from streammatch.events import (
    Decision,
    Event,
    decode_event,
    event_from_mapping,
    finite_number,
    keep_data,
    plain_data,
)
from streammatch.matcher.engine import Engine
from streammatch.timers import NEVER

AnyEvent = Event | Mapping[str, Any] | str | bytes


class Matcher:
    """Pairs requests. It does no I/O and reads no clock: `now` is in seconds, on any axis.

    >>> matcher = Matcher.from_config({"defaults": {"strategy": "immediate"}})
    >>> matcher.submit({"id": "a"}, now=0)
    []
    >>> matcher.submit({"id": "b"}, now=2)[0].requests
    ['a', 'b']
    """

    def __init__(self, engine: Engine) -> None:
        """Not for direct use: call `from_config`."""
        self._engine = engine

    @classmethod
    def from_config(cls, config: ConfigSource = None) -> Self:
        """Build one from a TOML file's path or a mapping of the same shape; or with defaults."""
        return cls(build_engine(load_config(config)))

    def submit(self, event: AnyEvent, now: float) -> list[Decision]:
        """Fire what fell due by `now`, then take the event: an `Event`, a mapping, or JSON.

        A bad event gives a `rejected` decision. A `now` in the past counts as the latest one.
        """
        self._engine.advance(_moment(now))
        self._engine.offer(_check(event, self._engine.specs.overlap), self._engine.clock)
        return self._engine.take()

    def advance(self, now: float) -> list[Decision]:
        """Fire what fell due by `now`."""
        self._engine.advance(_moment(now))
        return self._engine.take()

    def next_deadline(self) -> float | None:
        """When to call `advance` next, if no event comes first. None: not before an event."""
        due = self._engine.next_deadline()
        return None if due == NEVER else due

    def finish(self) -> list[Decision]:
        """End the input: run through the remaining timers, and end who is left as `unmatched`."""
        self._engine.finish()
        return self._engine.take()

    def serve(
        self, events: AsyncIterable[AnyEvent]
    ) -> AbstractAsyncContextManager[AsyncIterator[Decision]]:
        """Match on the wall clock. The decisions end when the events and the timers have.

        async with matcher.serve(events) as decisions:
            async for decision in decisions:
                ...
        """
        from streammatch.runtime.loop import decisions_of

        overlap = self._engine.specs.overlap
        return decisions_of(self._engine, (_check(event, overlap) async for event in events))


def _moment(now: float) -> float:
    try:
        return finite_number("now", now)
    except EventError as error:
        raise ValueError(error.message) from None


def _check(event: AnyEvent, overlap: tuple[str, ...]) -> Event | EventError:
    try:
        if isinstance(event, str | bytes):
            text = event.encode(errors="surrogatepass") if isinstance(event, str) else event
            decoded = decode_event(text, overlap=overlap)
            return msgspec.structs.replace(decoded, data=plain_data(keep_data(decoded.data)))
        if isinstance(event, Event):
            return event_from_mapping(msgspec.structs.asdict(event))
        if isinstance(event, Mapping):
            return event_from_mapping(event, overlap=overlap)
        return EventError("malformed", f"an event cannot be a {type(event).__name__}")
    except Exception as error:  # a mapping or a value may be the caller's own code
        return EventError.of(error)
