"""From a log to its optimum, pool by pool."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from streammatch.analysis.optimum.distances import LandmarkBounds, distances_of
from streammatch.analysis.optimum.problem import make_problem
from streammatch.analysis.optimum.solve import OUT_OF_TIME, ROUNDING, Pair, Solution, solve
from streammatch.analysis.optimum.teams.pool import add_team_pool
from streammatch.analysis.optimum.windows import Window, windows_by_pool
from streammatch.analysis.outcome import MAX_COST, Outcome
from streammatch.config import Config, build_specs
from streammatch.errors import EventError
from streammatch.events import Event
from streammatch.matcher.spec import PoolSpec
from streammatch.timers import NEVER

_SMALL_POOL = 200  # requests; so few take milliseconds, and may use all the time that is left
# A larger pool may take this many times its share of that time, as most need far less.
_SHARE_FACTOR = 1.5

COOLDOWN = "its matching ignores the cool-down"
LARGE_GRAPH = "the graph's distances were bounded from below, as too many locations are in use"
TOO_COSTLY = f"a cost of {MAX_COST:g} or more is too large to compute with"


@dataclass
class Optimum:
    """The least cost or, if there are `caveats`, a lower bound on it.

    If a team pool was too large to solve, it `is_searched`: then the least may be lower.
    """

    requests: int = 0
    caveats: set[str] = field(default_factory=set)
    is_searched: bool = False
    ignored: list[str] = field(default_factory=list)
    """What it cannot honour. With any, it is a yardstick and no bound."""
    outcome: Outcome = field(default_factory=Outcome)
    """Beyond its `cost_by_pool`, complete only without `caveats`."""

    @property
    def cost(self) -> float:
        return math.fsum(self.outcome.cost_by_pool.values())

    @property
    def exact(self) -> bool:
        return not (self.caveats or self.is_searched or self.ignored)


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
    events = list(events)
    ignored = _ignored(events, config)
    config = config.with_settings(accept_within=0.0, lobby=None)
    specs = build_specs(config)
    deadline = clock() + seconds
    pools = windows_by_pool(events, config, recorded)
    unsolved = sum(map(len, pools.values()))
    optimum = Optimum(requests=unsolved, ignored=ignored)
    for name in sorted(pools, key=lambda name: len(pools[name])):
        size = len(pools[name])
        share = 1.0 if size <= _SMALL_POOL else min(1.0, _SHARE_FACTOR * size / unsolved)
        unsolved -= size
        allowed, spec = share * (deadline - clock()), specs.of(name)
        if spec.terms.teams:
            seconds_left = partial(_seconds_until, clock() + allowed, clock)
            found = add_team_pool(optimum.outcome, name, pools[name], config, spec, seconds_left)
            optimum.is_searched |= not found.is_exact
            optimum.caveats.update([COOLDOWN] * found.breaks_cooldown)
        else:
            _PoolOptimum(optimum, name, spec).add(pools[name], allowed, clock)
    return optimum


def _ignored(events: list[Event | EventError], config: Config) -> list[str]:
    kinds = {event.type for event in events if isinstance(event, Event)}
    findings = {
        "updates, and takes each request as it arrived": "update" in kinds,
        "backfills, which it leaves out": "backfill" in kinds,
        "lobbies, and may give an owner several games": any(p.lobby for p in config.every_pool()),
    }
    return [what for what, is_there in findings.items() if is_there]


def _seconds_until(deadline: float, clock: Callable[[], float]) -> float:
    return deadline - clock()


class _PoolOptimum:
    """Adds one pool's outcome and caveats to the optimum."""

    def __init__(self, optimum: Optimum, name: str, spec: PoolSpec) -> None:
        self._outcome = optimum.outcome
        self._caveats = optimum.caveats
        self._name = name
        self._spec = spec
        arena = spec.arena()
        self._billing = arena.billing
        self._rules = arena.rules
        self._timeless_rules = spec.arena().rules  # told of no meeting, so without cool-downs

    def add(self, windows: list[Window], seconds: float, clock: Callable[[], float]) -> None:
        costs = self._outcome.cost_by_pool
        costs[self._name] = 0.0
        present = []
        for window in windows:
            if window.request.due > window.request.entered:
                present.append(window)
            else:  # its ttl had passed when it came, so it meets nobody
                self._bill_unmatched(window)
        too_late = costs[self._name]
        solution = self._solve(present, seconds, clock)
        if solution.caveat is None and not self._are_allowed(present, solution.pairs):
            solution = solution._replace(caveat=ROUNDING)
        if solution.caveat is None:
            self._bill(present, solution.pairs)
        else:
            self._caveats.add(solution.caveat)
            costs[self._name] = too_late + solution.cost
        if not costs[self._name] < MAX_COST:
            self._caveats.add(TOO_COSTLY)
            costs[self._name] = MAX_COST

    def _solve(self, windows: list[Window], seconds: float, clock: Callable[[], float]) -> Solution:
        if len(windows) < 2:
            return Solution(0.0, [])
        if seconds <= 0:
            return Solution(0.0, [], OUT_OF_TIME)
        start, points = clock(), [window.request.point for window in windows]
        with np.errstate(over="ignore"):  # the problem cuts costs off
            metric = self._spec.metric
            distances = distances_of(metric, points, lambda: clock() - start > seconds / 2)
            problem = make_problem(windows, distances, self._spec, self._timeless_rules)
            solution = solve(problem, seconds - (clock() - start), clock)
        if isinstance(distances, LandmarkBounds):
            return Solution(solution.cost, [], LARGE_GRAPH)
        return solution

    def _are_allowed(self, windows: list[Window], pairs: list[Pair]) -> bool:
        """The arrays may let a pair through that lies on its `max_distance` to the last digit."""
        return all(
            self._timeless_rules.allow(windows[pair.first].request, windows[pair.last].request, 0.0)
            for pair in pairs
        )

    def _bill(self, windows: list[Window], pairs: list[Pair]) -> None:
        single = dict(enumerate(windows))
        for pair in sorted(pairs, key=lambda pair: pair.last):
            members = [single.pop(pair.first).request, single.pop(pair.last).request]
            now = members[-1].entered
            if not self._rules.allow(members[0], members[1], now):
                self._caveats.add(COOLDOWN)
            self._rules.note_meeting(members, now)
            bill = self._billing.match(members, now)
            self._outcome.add_match(self._name, now, bill.waits, bill.distance, bill.cost)
        for window in single.values():
            self._bill_unmatched(window)

    def _bill_unmatched(self, window: Window) -> None:
        end = max(window.leaves, window.request.entered)
        wait = end - window.request.since
        self._outcome.add_unmatched(self._name, end, wait, self._billing.leaving(wait))
