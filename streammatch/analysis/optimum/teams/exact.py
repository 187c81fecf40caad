"""Every group of a small log, and the best choice among them, by SciPy's MILP solver."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse import csc_array, vstack

from streammatch.analysis.optimum.distances import Flags, Floats
from streammatch.analysis.optimum.teams.problem import Members, Priced, Problem
from streammatch.domain.split import is_exact_for
from streammatch.timers import NEVER

MOST_GROUPS = 100_000
_FIRST_COLUMNS = 1000
_LARGEST_COST = 1e6  # as the solvers' tolerances are absolute
_ROUNDING = 1e-4


def solve_exactly(
    problem: Problem, seconds_left: Callable[[], float]
) -> dict[Members, Priced] | None:
    """None if the log is too large for that, or the time too short."""
    if not _is_small(problem):
        return None
    groups: dict[Members, Priced] = {}
    half = seconds_left() / 2
    for members in _subsets(problem):
        if seconds_left() < half != NEVER:
            return None
        cost = problem.before_split(members)
        if cost == NEVER or not _may_pay(problem, members, cost):
            continue
        if not is_exact_for(len(members), problem.shape):
            return None
        if (priced := problem.price(members, cost, exactly=True)) is not None:
            groups[members] = priced
    return _best_choice(problem, groups, seconds_left) if groups else {}


def _may_pay(problem: Problem, members: Members, cost: float) -> bool:
    return any(map(problem.is_required, members)) or cost < sum(problem.leaving[n] for n in members)


def _waiting_at(problem: Problem) -> Iterator[tuple[int, list[int]]]:
    """Each request, with those who wait for it and may meet it."""
    waiting: list[int] = []
    for last in range(len(problem.requests)):
        waiting = [number for number in waiting if problem.overlaps(number, last)]
        yield last, [number for number in waiting if problem.allow(number, last)]
        waiting.append(last)


def _is_small(problem: Problem) -> bool:
    """Counts the groups by their players alone, and the work of that count too."""
    seats, total = problem.shape.seats, 0
    for last, others in _waiting_at(problem):
        ways = [0] * (seats + 1)
        ways[problem.requests[last].size] = 1
        for size in (problem.requests[number].size for number in others):
            for players in range(seats, size - 1, -1):
                ways[players] += ways[players - size]
        total += sum(ways[players] for players in problem.shape.sizings) + last // 1000
        if total > MOST_GROUPS or len(others) > MOST_GROUPS // 100:
            return False
    return True


def _subsets(problem: Problem) -> Iterator[Members]:
    sizes, shape = [request.size for request in problem.requests], problem.shape

    def extend(later: Members, players: int, others: list[int]) -> Iterator[Members]:
        if players in shape.sizings:
            yield later
        others = [number for number in others if players + sizes[number] <= shape.seats]
        available = sum(sizes[number] for number in others)
        while others and players + available >= shape.fewest:
            number = others.pop()
            available -= sizes[number]
            rest = [earlier for earlier in others if problem.allow(earlier, number)]
            yield from extend((number, *later), players + sizes[number], rest)

    for last, others in _waiting_at(problem):
        yield from extend((last,), sizes[last], others)


def _best_choice(
    problem: Problem, groups: dict[Members, Priced], seconds_left: Callable[[], float]
) -> dict[Members, Priced] | None:
    """First the most players who have no ttl, and then the least cost."""
    rows = [number for members in groups for number in members]
    columns = [column for column, members in enumerate(groups) for _ in members]
    size = (len(problem.requests), len(groups))
    holds = csc_array((np.ones(len(rows)), (rows, columns)), shape=size)
    required = [r.size * problem.is_required(n) for n, r in enumerate(problem.requests)]
    served = holds.T @ np.array(required, dtype=float)
    extra = np.array([priced.cost for priced in groups.values()]) - holds.T @ np.array(
        problem.leaving
    )
    rules, limits = holds, np.ones(len(problem.requests))
    taken: Flags | None = None
    for objective in [-served, extra] if served.any() else [extra]:
        taken = _least(objective, rules, limits, seconds_left, taken)
        if taken is None:
            return None
        rules = csc_array(vstack([holds, csc_array(-served[None, :])]))
        limits = np.append(np.ones(len(problem.requests)), -served[taken].sum())
    assert taken is not None
    return {members: groups[members] for members, take in zip(groups, taken, strict=True) if take}


def _least(
    costs: Floats,
    rules: csc_array,
    limits: Floats,
    seconds_left: Callable[[], float],
    feasible: Flags | None,
) -> Flags | None:
    """The cheapest 0-1 vector x with rules @ x <= limits.

    A column whose reduced cost exceeds the gap to the linear relaxation is in no optimum. So the
    solver gets the most promising first, and more only while that gap calls for them.
    """
    if not np.isfinite(costs).all() or seconds_left() <= 0:
        return None
    costs = costs * (_LARGEST_COST / (np.abs(costs).max() or 1.0))
    relaxed = linprog(
        costs, A_ub=cast(Any, rules), b_ub=limits, options={"time_limit": min(seconds_left(), 1e9)}
    )
    if not relaxed.success:
        return None
    reduced = costs - rules.T @ relaxed.ineqlin.marginals
    ranked, count = np.argsort(reduced, kind="stable"), _FIRST_COLUMNS
    taken = np.zeros(len(costs), dtype=bool) if feasible is None else feasible
    while seconds_left() > 0:
        columns = np.union1d(ranked[:count], np.flatnonzero(taken))
        result = milp(
            costs[columns],
            integrality=np.ones(len(columns), dtype=np.uint8),
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(rules[:, columns], ub=limits),
            options={"mip_rel_gap": 0, "time_limit": min(seconds_left(), 1e9)},
        )
        if not result.success:
            return None
        taken = np.zeros(len(costs), dtype=bool)
        taken[columns[result.x > 0.5]] = True
        needed = int((reduced < costs[taken].sum() - relaxed.fun - _ROUNDING).sum())
        if needed <= count:
            return taken
        count = min(needed, 4 * count)
    return None
