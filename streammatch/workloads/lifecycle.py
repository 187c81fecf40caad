"""The rest of a request's life: what its pool's config asks for, backfills, moves and answers."""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import count
from random import Random
from typing import Any

from msgspec.structs import replace

from streammatch.config import Config, build_engine
from streammatch.config.models import PoolSettings
from streammatch.events import Decision, Event
from streammatch.timers import NEVER

_WITH_A_RANGE = 0.3
_WITHOUT_A_LOCATION = 0.1
_IN_ANOTHER_POOL_TOO = 0.3
_RANGE = (50, 400)  # how far it reaches to each side
_DRIFT, _DRIFT_IN_DEGREES = 5.0, 0.001
_ANSWER_WITHIN = 0.5  # of the time allowed


class Extras:
    """`backfills` is the share of arrivals that are running games."""

    def __init__(self, rng: Random, backfills: float) -> None:
        self._rng = rng
        self._backfills = backfills
        self._latest: dict[str, Event] = {}  # by lobby

    def add_to(self, event: Event, pool: PoolSettings, locate: Callable[[], object]) -> Event:
        rng, fields = self._rng, dict[str, Any]()
        if rng.random() < self._backfills:
            teams = self._running_game(pool, locate())
            return Event(event.id, "backfill", event.time, event.pool, teams=teams)
        if pool.default_location is not None and rng.random() < _WITHOUT_A_LOCATION:
            fields["location"] = None
        elif pool.ranges and event.location is not None and rng.random() < _WITH_A_RANGE:
            fields["min_location"] = event.location - rng.randint(*_RANGE)
            fields["max_location"] = event.location + rng.randint(*_RANGE)
        if pool.lobby is None:
            return replace(event, **fields)
        latest = self._latest.get(pool.lobby, event)
        is_same = latest.pool != event.pool and rng.random() < _IN_ANOTHER_POOL_TOO
        owner = latest.owner if is_same else f"owner-of-{event.id}"
        event = self._latest[pool.lobby] = replace(event, owner=owner, **fields)
        return event

    def _running_game(self, pool: PoolSettings, centre: object) -> list[list[dict[str, object]]]:
        sizes = list(pool.teams or (1, 1))
        for _ in range(self._rng.randint(1, min(2, sum(sizes) - 1))):
            sizes[self._rng.choice([team for team, size in enumerate(sizes) if size])] -= 1
        return [[{"location": moved(self._rng, centre)} for _ in range(size)] for size in sizes]


def has_extras(pool: PoolSettings) -> bool:
    return pool.ranges or pool.lobby is not None or pool.default_location is not None


def moved(rng: Random, location: Any) -> object:
    """A little way off. A named place stays."""
    if isinstance(location, dict):
        return {key: round(rng.gauss(at, _DRIFT_IN_DEGREES), 5) for key, at in location.items()}
    if isinstance(location, list):
        return [round(rng.gauss(part, _DRIFT / 10), 2) for part in location]
    return round(rng.gauss(location, _DRIFT)) if isinstance(location, int | float) else location


def answers_to(proposal: Decision, rng: Random, declines: float) -> Iterator[Event]:
    """Of the share that `declines`, half say so and half stay silent."""
    allowed = (proposal.deadline or proposal.time) - proposal.time
    for id in proposal.proposed or ():
        chance, time = rng.random(), proposal.time + rng.uniform(0, _ANSWER_WITHIN * allowed)
        if id != proposal.backfill and chance >= declines / 2:
            kind = "decline" if chance < declines else "accept"
            yield Event(id, kind, math.ceil(time * 1e6 + 1) / 1e6, proposal.pool or "")


def with_answers(
    events: Iterator[Event], config: Config, rng: Random, declines: float
) -> Iterator[Event]:
    """Only a matcher can tell who will be asked, so the answers fit this config alone."""
    engine, numbers = build_engine(config), count()
    due: list[tuple[float, int, Event]] = []
    upcoming = next(events, None)
    while True:
        for decision in engine.take():
            for answer in (
                answers_to(decision, rng, declines) if decision.type == "proposed" else ()
            ):
                heapq.heappush(due, (answer.time or 0.0, next(numbers), answer))
        if upcoming is None and not due:
            engine.end_input()
        arrival = NEVER if upcoming is None else upcoming.time or 0.0
        time = min(arrival, due[0][0] if due else NEVER)
        if engine.next_deadline() <= time:
            if engine.next_deadline() == NEVER:
                return
            engine.advance(engine.next_deadline())
            continue
        if upcoming is not None and arrival == time:
            event, upcoming = upcoming, next(events, None)
        else:
            event = heapq.heappop(due)[2]
        engine.offer(event, time)
        yield event
