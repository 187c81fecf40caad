"""A cheap partition of a log that is too large to solve: the best that a strategy made, with each
match moved to its last arrival, and then improved by trades between groups.
"""

import heapq
from collections.abc import Callable, Iterator

from streammatch.analysis.optimum.teams.problem import Members, Priced, Problem
from streammatch.matcher.engine import Engine
from streammatch.timers import NEVER

_IN_TIME = 150  # arrivals before and after a request, among which it looks for
_NEIGHBOURS = 14  # so many to trade with
_PASSES = 8
_LEAST_GAIN = 1e-9  # as a share


def groups_made_by(engine: Engine, pool_name: str, problem: Problem) -> list[Members]:
    """The pool's requests and cancels again, under the engine's strategy."""
    pool = engine.new_pool(pool_name, problem.requests[0].entered)
    engine.install(pool)
    pool.supervisor.start()
    steps = [(window.start, True, n) for n, window in enumerate(problem.windows)]
    steps += [(int(w.end), False, n) for n, w in enumerate(problem.windows) if w.end != NEVER]
    for _, arrives, number in sorted(steps):
        request = problem.requests[number].copy()
        request.id, request.order, request.stamp = str(number), number, None
        if arrives:
            engine.advance(request.entered)
            pool.admit(request, engine.clock)
        else:
            engine.advance(min(problem.windows[number].leaves, _next_arrival(problem, number)))
            if request.id in pool.waiting:
                pool.leave(pool.waiting[request.id], "cancelled", engine.clock, "")
        engine.rearm(pool)
    engine.finish()
    matches = (decision for decision in engine.take() if decision.type == "match")
    return [tuple(map(int, match.requests)) for match in matches]


def _next_arrival(problem: Problem, number: int) -> float:
    """The first that a request misses, as it has been cancelled or its id is used again."""
    later = number + int(problem.windows[number].end) - problem.windows[number].start
    return problem.requests[min(later, len(problem.requests) - 1)].entered


class Partition:
    """No trade leaves more players without a ttl unmatched."""

    def __init__(self, problem: Problem, groups: list[Members]) -> None:
        self.groups: dict[Members, Priced] = {}
        self._problem = problem
        self._group_of: dict[int, Members] = {}
        for members in groups:
            cost = problem.before_split(members)
            priced = None if cost == NEVER else problem.price(members, cost, exactly=True)
            if priced is not None:
                self._add(members, priced)

    def rank(self) -> tuple[int, float]:
        """The lower the better."""
        left = tuple(n for n in range(len(self._problem.requests)) if n not in self._group_of)
        return self._required(left), self._leaving(left) + sum(p.cost for p in self.groups.values())

    def improve(self, seconds_left: Callable[[], float]) -> None:
        neighbours: dict[int, list[int]] = {}
        changed = set(range(len(self._problem.requests)))
        for _ in range(_PASSES):
            looking, changed = sorted(changed), set()
            for number in looking:
                if seconds_left() <= 0:
                    return
                if number not in neighbours:
                    neighbours[number] = self._neighbours(number)
                for other in neighbours[number]:
                    changed.update(self._trade(number, other))
        for members, priced in list(self.groups.items()):
            if not self._required(members) and self._leaving(members) < priced.cost:
                self._drop(members)

    def _neighbours(self, number: int) -> list[int]:
        """Near in place, and in what it would cost the earlier to wait for the later."""
        problem, billing = self._problem, self._problem.teamwork.billing
        request = problem.requests[number]

        def apart(other: int) -> float:
            first, last = problem.requests[min(number, other)], problem.requests[max(number, other)]
            distance = billing.distance(billing.between(first, last), 2) / (first.size * last.size)
            return distance + billing.of_waits([first], last.entered) / (2 * first.size)

        others = range(max(0, number - _IN_TIME), min(len(problem.requests), number + _IN_TIME))
        return heapq.nsmallest(
            _NEIGHBOURS + problem.shape.seats,
            (n for n in others if n != number and problem.requests[n].side == request.side),
            key=apart,
        )

    def _trade(self, number: int, other: int) -> Members:
        """Give one for the other, or let one move over. Returns all whose group has changed."""
        ours, theirs = self._group_of.get(number), self._group_of.get(other)
        if ours == theirs:
            return ()
        for given in self._offers(number, other, theirs):
            new_ours = None if ours is None else _exchanged(ours, (number,), given)
            new_theirs = None if theirs is None else _exchanged(theirs, given, (number,))
            freed = given if ours is None else (number,) if theirs is None else ()
            placed = (number,) if ours is None else given if theirs is None else ()
            if self._required(freed) > self._required(placed):
                continue
            budget = self._leaving(placed) - self._leaving(freed)
            if self._replace([ours, theirs], [new_ours, new_theirs], budget):
                return (*(ours or (number,)), *(theirs or (other,)))
        return ()

    def _offers(self, number: int, other: int, theirs: Members | None) -> Iterator[Members]:
        requests, shape = self._problem.requests, self._problem.shape
        short = requests[number].size - requests[other].size
        if short == 0 or shape.fewest < shape.seats:
            yield (other,)
        if shape.fewest < shape.seats and theirs is not None:
            yield ()
        for third in theirs or ():
            if third != other and requests[third].size == short:
                yield (other, third)

    def _replace(self, old: list[Members | None], new: list[Members | None], budget: float) -> bool:
        before, after = [each for each in old if each], [each for each in new if each]
        budget += (1 - _LEAST_GAIN) * sum(self.groups[members].cost for members in before)
        floors = [self._problem.before_split(members) for members in after]
        spare, prices = budget - sum(floors), []
        for members, floor in zip(after, floors, strict=True):
            priced = self._problem.price(members, floor, exactly=False) if spare > 0 else None
            if priced is None:
                return False
            spare -= priced.cost - floor
            prices.append(priced)
        if not spare > 0:
            return False
        for members in before:
            self._drop(members)
        for members, priced in zip(after, prices, strict=True):
            self._add(members, priced)
        return True

    def _leaving(self, members: Members) -> float:
        return sum(self._problem.leaving[number] for number in members)

    def _required(self, members: Members) -> int:
        problem = self._problem
        return sum(problem.requests[n].size for n in members if problem.is_required(n))

    def _add(self, members: Members, priced: Priced) -> None:
        self.groups[members] = priced
        self._group_of.update(dict.fromkeys(members, members))

    def _drop(self, members: Members) -> None:
        del self.groups[members]
        for number in members:
            del self._group_of[number]


def _exchanged(members: Members, leaving: Members, joining: Members) -> Members:
    return tuple(sorted([*(number for number in members if number not in leaving), *joining]))
