"""Bringing a matcher up to the wall clock."""

import math
import time
from collections.abc import Callable

from streammatch.events import Event
from streammatch.matcher.engine import Engine
from streammatch.matcher.playback import expire_overdue
from streammatch.matcher.tally import Histogram

Clock = Callable[[], float]
WALL_CLOCK: Clock = time.time

DOWNTIME = 1.0  # seconds; a timer that is later than this was not merely slow to wake


def catch_up(
    engine: Engine, now: float, lateness: Histogram, was_down: bool = False
) -> list[Event]:
    """Fire what is due. If the clock has stepped back, the engine's own time stands still.

    Returns the events by which a recording repeats the expiries of a downtime.
    """
    late = now - engine.next_deadline()
    if late >= 0:
        lateness.add(late)
    expiries = expire_overdue(engine, now) if was_down or late > DOWNTIME else []
    engine.advance(now)
    return expiries


def time_to_sleep(engine: Engine, now: float) -> float:
    """Until the next deadline. Event loops count in milliseconds, so less would only spin."""
    remaining = engine.next_deadline() - now
    return 0.0 if remaining <= 0 else max(remaining, 0.001) if remaining < 1e9 else math.inf
