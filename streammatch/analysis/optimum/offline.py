"""From a log to its optimum, pool by pool."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from streammatch.analysis.optimum.places import Floats, Landmarks, Places, places_of
from streammatch.analysis.optimum.problem import NOBODY, Problem
from streammatch.analysis.optimum.solve import solve
from streammatch.analysis.optimum.stays import Stay, stays_by_pool
from streammatch.analysis.outcome import Outcome
from streammatch.config import Config, build_specs
from streammatch.costs.delays import Delay, LogDelay, PiecewiseDelay, PowerDelay
from streammatch.errors import EventError
from streammatch.events import Event
from streammatch.matcher.spec import PoolSpec
from streammatch.timers import NEVER

_ALWAYS_SOLVED = 200  # requests in a pool; so few take milliseconds
# A pool may take this many times its share of the time that is left, as most need far less.
_GENEROSITY = 1.5

OUT_OF_TIME = "the time for the search ran out"
COOLDOWN = "its matching ignores the cool-down"
LARGE_GRAPH = "the graph's distances were bounded from below, as too many locations are in use"


@dataclass
class Optimum:
    """The least cost or, if there are `caveats`, a lower bound on it."""

    requests: int = 0
    caveats: set[str] = field(default_factory=set)
    outcome: Outcome = field(default_factory=Outcome)
    """Beyond its `cost_by_pool`, complete only when `exact`."""

    @property
    def cost(self) -> float:
        return math.fsum(self.outcome.cost_by_pool.values())

    @property
    def exact(self) -> bool:
        return not self.caveats


def offline_optimum(
    events: Iterable[Event | EventError],
    config: Config,
    *,
    recorded: bool = False,
    seconds: float = NEVER,
    clock: Callable[[], float] = time.monotonic,
) -> Optimum:
    """Minimise the matcher's own bill over a log in time order, searching for about `seconds`.

    Of the requests that have no ttl, as many are paired as can be.
    """
    specs = build_specs(config)
    deadline = clock() + seconds
    pools = stays_by_pool(events, config, recorded)
    unsolved = sum(map(len, pools.values()))
    optimum = Optimum(requests=unsolved)
    for name, stays in sorted(pools.items(), key=lambda pool: len(pool[1])):
        share = min(1.0, _GENEROSITY * len(stays) / unsolved) * (deadline - clock())
        unsolved -= len(stays)
        allowed = share if len(stays) > _ALWAYS_SOLVED else NEVER
        cost = _solve_pool(optimum, stays, specs.of(name), allowed, clock)
        optimum.outcome.cost_by_pool[name] = cost
    return optimum


def _solve_pool(
    optimum: Optimum, stays: list[Stay], spec: PoolSpec, seconds: float, clock: Callable[[], float]
) -> float:
    """Return the pool's cost, and add its outcome and caveats to the optimum."""
    present = []
    too_late = 0.0
    for stay in stays:
        request = stay.request
        if request.due > request.entered:
            present.append(stay)
        else:  # its ttl had passed when it came, so it meets nobody
            too_late += _leave(optimum.outcome, stay, spec)
    if not present:
        return too_late
    start = clock()
    points = [stay.request.point for stay in present]
    places = places_of(spec.metric, points, lambda: clock() - start > seconds / 2)
    solution = solve(_problem(stays, present, places, spec), seconds - (clock() - start), clock)
    if isinstance(places, Landmarks):
        optimum.caveats.add(LARGE_GRAPH)
    elif solution.pairs is None:
        optimum.caveats.add(OUT_OF_TIME)
    else:
        _record(optimum, present, solution.pairs, spec)
    return too_late + solution.cost


def _problem(stays: list[Stay], present: list[Stay], places: Places, spec: PoolSpec) -> Problem:
    requests = [stay.request for stay in present]
    entered = np.array([request.entered for request in requests])
    since = np.array([request.since for request in requests])
    due = np.array([request.due for request in requests])
    max_distance = np.array([request.max_distance for request in requests])
    numbers = [n for n, stay in enumerate(stays) if stay.request.due > stay.request.entered]
    withdrawn = np.searchsorted(numbers, [stay.reach for stay in present])
    names = dict.fromkeys(request.owner for request in requests if request.owner is not None)
    owners: dict[str | None, int] = {name: number for number, name in enumerate(names)}
    avoided = [
        number * len(requests) + owners[name]
        for number, request in enumerate(requests)
        for name in request.avoid
        if name in owners
    ]
    delay = _on_arrays(spec.delay)
    # Shortened distances allow more pairs, and being made to take them could cost more.
    may_overpair = isinstance(places, Landmarks) and bool(np.isfinite(max_distance).any())
    return Problem(
        entered=entered,
        since=since,
        reach=np.minimum(np.searchsorted(entered, due), withdrawn),
        alone=delay(np.array([stay.leaves for stay in present]) - since) + spec.unmatched_cost,
        required=np.isinf(due) & (not may_overpair),
        side=np.array([request.side == 1 for request in requests]) if spec.sides else None,
        owner=np.array([owners.get(request.owner, NOBODY) for request in requests]),
        avoided=np.array(sorted(avoided), dtype=np.intp),
        max_distance=max_distance,
        places=places,
        weight=spec.metric.weight,
        delay=delay,
    )


def _on_arrays(delay: Delay) -> Callable[[Floats], Floats]:
    if isinstance(delay, LogDelay):
        return lambda waits: delay.scale * np.log1p(waits / delay.scale)
    if isinstance(delay, PowerDelay):
        return lambda waits: delay.scale * (waits / delay.scale) ** delay.exponent
    if isinstance(delay, PiecewiseDelay):
        corners = np.cumsum([0.0, *delay.lengths[:-1]])
        costs = [delay.cost(corner) for corner in corners.tolist()]
        tail = delay.slopes[-1]
        return lambda waits: np.interp(waits, corners, costs) + tail * (waits - corners[-1]).clip(0)
    return lambda waits: np.fromiter(map(delay.cost, waits.tolist()), float, len(waits))


def _leave(outcome: Outcome, stay: Stay, spec: PoolSpec) -> float:
    end = max(stay.leaves, stay.request.entered)
    cost = spec.delay.cost(end - stay.request.since) + spec.unmatched_cost
    outcome.add_unmatched(end, end - stay.request.since, cost)
    return cost


def _record(
    optimum: Optimum, stays: list[Stay], pairs: list[tuple[int, int]], spec: PoolSpec
) -> None:
    single = dict(enumerate(stays))
    last_met: dict[frozenset[str], float] = {}
    for first, last in sorted(pairs, key=lambda pair: pair[1]):
        a, b = single.pop(first).request, single.pop(last).request
        now = b.entered
        waits = [now - a.since, now - b.since]
        distance = spec.metric.weight * spec.metric.distance(a.point, b.point)
        optimum.outcome.add_match(now, waits, distance, distance + sum(map(spec.delay.cost, waits)))
        if a.owner is not None and b.owner is not None:
            owners = frozenset((a.owner, b.owner))
            if now < last_met.get(owners, -NEVER) + spec.cooldown:
                optimum.caveats.add(COOLDOWN)
            last_met[owners] = now
    for stay in single.values():
        _leave(optimum.outcome, stay, spec)
