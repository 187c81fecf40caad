"""A log through the matcher, on the log's own clock."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from streammatch.errors import EventError
from streammatch.events import Decision, Event
from streammatch.matcher.engine import Engine
from streammatch.timers import NEVER

Batches = Iterable[tuple[Sequence[Event | EventError], Sequence[int]]]

_DECISIONS_AT_ONCE = 1000


class Pace:
    """Maps a log's time to the wall clock, `speed` times as fast, from the first time it sees."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._start: tuple[float, float] | None = None

    def wall_time(self, log_time: float) -> float:
        self._start = self._start or (time.time(), log_time)
        return self._start[0] + (log_time - self._start[1]) / self._speed

    def sleep_until(self, log_time: float) -> None:
        time.sleep(min(1e9, max(0.0, self.wall_time(log_time) - time.time())))


def replay(
    engine: Engine, batches: Batches, wait_until: Callable[[float], None] | None = None
) -> Iterator[tuple[int, list[Decision]]]:
    """Yield how many more events were read, and the decisions since, until no timer is left.

    `wait_until` paces the replay, and changes no decision.
    """
    for events, lines in batches:
        if wait_until is None:
            engine.feed(events, lines)
            yield len(events), engine.take()
            continue
        for event, line in zip(events, lines, strict=True):
            if isinstance(event, Event) and event.time is not None:
                yield from _timers_until(engine, event.time, wait_until)
                wait_until(event.time)
            engine.feed([event], [line])
            yield 1, engine.take()
    engine.end_input()
    if wait_until is not None:
        yield from _timers_until(engine, NEVER, wait_until)
    for _ in engine.finishing():
        if len(engine.ledger.decisions) >= _DECISIONS_AT_ONCE:
            yield 0, engine.take()
    yield 0, engine.take()


def _timers_until(
    engine: Engine, end: float, wait_until: Callable[[float], None]
) -> Iterator[tuple[int, list[Decision]]]:
    while (due := engine.next_deadline()) < end:
        wait_until(due)
        engine.advance(due)
        yield 0, engine.take()
