"""The cheapest matching of a problem, proved by its duals, or a lower bound when time runs out.

The solver sees only a few candidate pairs. After each run, pricing searches all pairs for those
that break the duals, and they become candidates. Once there is none, the duals are feasible for
the complete problem and the matching is optimal (Cook and Rohe, "Computing minimum-weight perfect
matchings", 1999). Before that, lowering each price by half its worst excess makes them feasible,
which gives the bound.

Prices are held under a horizon that rises from round to round, so that a request whose partner is
not yet a candidate cannot drag all prices far from their final values.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from streammatch.analysis.optimum.places import Flags, Floats
from streammatch.analysis.optimum.pricing import Duals, Pricer
from streammatch.analysis.optimum.problem import Problem
from streammatch.strategies.matching.blossom import Solver

_SAMPLED_REQUESTS = 32
_SAMPLED_PARTNERS = 5
# The horizon rises once no more than this share of requests has a bargain.
_NEARLY_SETTLED = 0.08
# Later on it waits until none has, since settled prices give the best bound.
_SHARE_FOR_RISING = 0.6
# The rest of the time is kept for the search that turns the last prices into a bound.
_SHARE_FOR_SOLVING = 0.85
_MOST_DOUBLINGS = 4  # at once, after as many rounds without a bargain
_ROUNDS_KEPT = 8  # the best bound is not always the last


@dataclass(frozen=True)
class Solution:
    """The least cost and its pairs or, with no `pairs`, a lower bound on it."""

    cost: float
    pairs: list[tuple[int, int]] | None


def solve(
    problem: Problem, seconds: float, clock: Callable[[], float] = time.monotonic
) -> Solution:
    """Solve a problem of at least one request, or give up after `seconds`."""
    start = clock()
    return _Rounds(problem, lambda share: clock() - start > share * seconds).solve()


class _Rounds:
    def __init__(self, problem: Problem, has_used: Callable[[float], bool]) -> None:
        self._problem = problem
        self._has_used = has_used
        self._solver = Solver(len(problem))
        self._pricer = Pricer(problem)
        self._costs: dict[int, float] = {}  # by first * len(problem) + second
        self._dearest_required = float(problem.alone.max(where=problem.required, initial=0.0))

    def solve(self) -> Solution:
        size, forest = len(self._problem), self._solver.forest
        horizon = self._first_horizon()
        flat = Duals(np.full(size, horizon), np.arange(size), np.zeros(size))
        self._add_bargains(flat, thorough=False)
        feasible: deque[tuple[Floats, Flags, float]] = deque(maxlen=_ROUNDS_KEPT)
        quiet_rounds = 0
        while not self._must_stop():
            finished = self._solver.run(self._caps(horizon).tolist(), self._must_stop)
            single = np.zeros(size, dtype=bool)
            single[[region.base for region in forest.singles()]] = True
            price = np.array([forest.price(v) for v in range(size)])
            order, shared, rebates = forest.rebates()
            duals = Duals(price, np.array(order), np.array(shared))
            excess = self._add_bargains(duals, thorough=True)
            if excess is None:
                break
            final = finished and self._is_final(horizon, single)
            if final and not excess.any():
                return self._solution(single)
            feasible.append((price - excess / 2, single, rebates))
            quiet_rounds = 0 if excess.any() else quiet_rounds + 1
            tolerated = 0 if self._has_used(_SHARE_FOR_RISING) else _NEARLY_SETTLED * size
            if not final and np.count_nonzero(excess) <= tolerated:
                horizon *= 2 ** min(max(1, quiet_rounds), _MOST_DOUBLINGS)
        bounds = [self._worth(price, single) - rebates for price, single, rebates in feasible]
        return Solution(max([0.0, *bounds]), None)

    def _must_stop(self) -> bool:
        return self._has_used(_SHARE_FOR_SOLVING)

    def _first_horizon(self) -> float:
        """About what a request's few nearest partners cost."""
        problem, everyone = self._problem, np.arange(len(self._problem))
        costs = problem.costs(everyone[:: 1 + len(problem) // _SAMPLED_REQUESTS], everyone)
        costs[costs <= 0] = np.inf
        nearest = np.sort(costs, axis=1)[:, :_SAMPLED_PARTNERS]
        nearest = nearest[np.isfinite(nearest)]
        return float(np.median(nearest)) if len(nearest) else 1.0

    def _penalty(self, horizon: float) -> float:
        """What leaving a required request costs on top: it grows until the fewest are left."""
        return max(0.0, horizon - self._dearest_required)

    def _caps(self, horizon: float) -> Floats:
        problem = self._problem
        caps: Floats = np.minimum(problem.alone, horizon)
        return caps + self._penalty(horizon) * problem.required

    def _is_final(self, horizon: float, single: Flags) -> bool:
        """Whether a higher horizon would leave the best matching as it is."""
        problem = self._problem
        if (problem.alone[single] > horizon).any():
            return False
        left = int((single & problem.required).sum())
        if left == 0:
            return True
        if left == problem.fewest_left():
            return horizon >= self._dearest_required
        any_saving = len(problem) * problem.dearest_pair + float(problem.alone.max())
        return self._penalty(horizon) > any_saving

    def _add_bargains(self, duals: Duals, *, thorough: bool) -> Floats | None:
        """Make candidates of bargains. Return each request's worst excess, if time sufficed."""
        size = len(self._problem)
        worst = np.zeros(size)
        found: dict[int, float] = {}
        for bargains in self._pricer.bargains(duals, thorough=thorough):
            if self._has_used(1.0):
                return None
            np.maximum.at(worst, bargains.first, bargains.excess)
            low = np.minimum(bargains.first, bargains.second)
            high = np.maximum(bargains.first, bargains.second)
            found.update(zip((low * size + high).tolist(), bargains.cost.tolist(), strict=True))
        for key, cost in found.items():
            self._solver.add_edge(key // size, key % size, cost)
        self._costs.update(found)
        return worst

    def _worth(self, price: Floats, single: Flags) -> float:
        """A floor under the best matching, before rebates, from prices that no pair undercuts."""
        problem = self._problem
        # The best matching leaves no more required requests than the present one.
        left = int((single & problem.required).sum())

        def worth(price: Floats) -> float:
            above = np.maximum(price - problem.alone, 0.0)
            forgone = np.sort(above[problem.required])[::-1][:left].sum()
            return float(price.sum() - above[~problem.required].sum() - forgone)

        if problem.side is None:
            return worth(price)
        # Raising one side and lowering the other changes no pair, and charges for the surplus.
        tilt = np.where(problem.side, 1.0, -1.0) * float(problem.alone.max() + price.max())
        best = minimize_scalar(lambda x: -worth(price + x * tilt), bounds=(-1, 1))
        return max(worth(price), -float(best.fun))

    def _solution(self, single: Flags) -> Solution:
        pairs = self._solver.forest.take_pairs()
        paired = sum(self._costs[v * len(self._problem) + w] for v, w in pairs)
        return Solution(paired + float(self._problem.alone[single].sum()), pairs)
