"""Find the pairs that cost less than their prices allow, without listing all pairs.

Requests are grouped in a k-d tree over time and place. A request goes down a branch only while a
floor under its costs there stays below the branch's highest price, so nothing is missed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streammatch.analysis.optimum.places import Floats, Indices
from streammatch.analysis.optimum.problem import NOBODY, Problem

_LEAF_SIZE = 48
_CROWD = 0.02  # of all requests
_ROWS_AT_ONCE = 8192
_ROWS_AT_A_GLANCE = 512
_BARGAINS_PER_REQUEST = 5
_ROUNDING = 1e-12


class Duals:
    """Each request's price, and the rebates of the blossoms that any two share."""

    def __init__(self, price: Floats, order: Indices, shared: Floats) -> None:
        self.price = price
        self.tolerance = _ROUNDING * float(np.abs(price).max())
        self.has_rebates = bool(shared.any())
        self._place = np.argsort(order)
        # What two share is the least that neighbours between them share: a sparse table finds it.
        levels = [shared]
        while self.has_rebates and 2 ** len(levels) <= len(shared):
            levels.append(np.minimum(levels[-1], np.roll(levels[-1], -(2 ** (len(levels) - 1)))))
        self._least = np.array(levels)

    def rebate(self, these: Indices, those: Indices) -> Floats:
        """What each of `these` shares with its counterpart; with itself, an arbitrary amount."""
        here, there = self._place[these], self._place[those]
        end = np.maximum(here, there) + 1
        length = np.maximum(np.abs(here - there), 1)
        level = np.frexp(length)[1] - 1
        left, right = self._least[level, end - length], self._least[level, end - (1 << level)]
        shared: Floats = np.minimum(left, right)
        return shared

    def highest_net_price(self, rows: Indices, group: Indices) -> Floats:
        """For each row, at least max(price - rebate shared with the row) over the group."""
        price = self.price[group]
        if not self.has_rebates:
            return np.full(len(rows), price.max())
        # Blossoms nest, so two share at least the lesser of what each shares with a third.
        middle = np.argpartition(self._place[group], len(group) // 2)[len(group) // 2]
        pivot = group[middle : middle + 1]
        own = np.where(group == pivot, np.inf, self.rebate(group, pivot))
        theirs = np.where(rows == pivot, np.inf, self.rebate(rows, pivot))
        highest: Floats = np.maximum(price.max() - theirs, (price - own).max())
        return highest


@dataclass(frozen=True)
class Bargains:
    """Some pairs that cost less than their prices allow, the worst of each request among them."""

    first: Indices
    second: Indices
    cost: Floats
    excess: Floats


class _Branch:
    def __init__(self, problem: Problem, members: Indices) -> None:
        self.members = members
        self.children: list[_Branch] = []
        self._problem = problem
        self._floor = problem.places.floor_to(members)
        self._first, self._last = int(members.min()), int(members.max())
        self._reach = int(problem.reach[members].max())
        self._max_distance = float(problem.max_distance[members].max())
        owners = problem.owner[members]
        self._sole_owner = int(owners[0]) if (owners == owners[0]).all() else NOBODY
        if len(members) > _LEAF_SIZE:
            self.children = [_Branch(problem, half) for half in self._halves()]

    def _halves(self) -> list[Indices]:
        problem, members = self._problem, self.members
        sketch = problem.places.sketch[members]
        widths = problem.weight * np.ptp(sketch, axis=0)
        duration = problem.delay(np.ptp(problem.entered[members], keepdims=True))[0]
        if widths.max() > duration:
            return np.array_split(members[np.argsort(sketch[:, widths.argmax()], kind="stable")], 2)
        return np.array_split(np.sort(members), 2)

    def tempted(self, rows: Indices, duals: Duals) -> Indices:
        """The rows that may have a bargain in this branch."""
        problem = self._problem
        rows = rows[(rows < self._reach) & (problem.reach[rows] > self._first)]
        if self._sole_owner != NOBODY:
            rows = rows[problem.owner[rows] != self._sole_owner]
        distance = self._floor(rows)
        near = distance <= np.minimum(problem.max_distance[rows], self._max_distance)
        rows, distance = rows[near], distance[near]
        entered = problem.entered[rows]
        gap = np.maximum(
            problem.entered[self._first] - entered, entered - problem.entered[self._last]
        )
        floor = problem.weight * distance + problem.delay(np.maximum(gap, 0.0))
        ceiling = duals.price[rows] + duals.highest_net_price(rows, self.members)
        return rows[floor < ceiling - duals.tolerance]


class Pricer:
    """Searches all pairs of one problem, round after round."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._random = np.random.default_rng(0)
        everyone, side = np.arange(len(problem)), problem.side
        sides = [(everyone, everyone)]
        if side is not None:
            sides = [(everyone[own], everyone[~own]) for own in (side, ~side)]
        # An owner's crowd gets a tree of its own, which its members then skip as a whole.
        owners, counts = np.unique(problem.owner, return_counts=True)
        crowds = owners[counts > max(_LEAF_SIZE, _CROWD * len(problem))]
        tree_of = np.where(np.isin(problem.owner, crowds), problem.owner, NOBODY)
        self._roots = [
            (_Branch(problem, own[tree_of[own] == tree]), partners)
            for own, partners in sides
            for tree in np.unique(tree_of[own])
        ]

    def bargains(self, duals: Duals, *, thorough: bool) -> Iterator[Bargains]:
        """Yield a few bargains of each request, leaf by leaf. Only a thorough search is a proof."""
        stack = list(self._roots)
        while stack:
            branch, rows = stack.pop()
            rows = branch.tempted(rows, duals)
            if len(rows) and branch.children:
                stack.extend((child, rows) for child in branch.children)
                continue
            if not thorough and len(rows) > _ROWS_AT_A_GLANCE:
                rows = self._random.choice(rows, _ROWS_AT_A_GLANCE, replace=False)
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                chunk = rows[start : start + _ROWS_AT_ONCE]
                yield self._best(chunk, branch.members, duals)

    def _best(self, rows: Indices, columns: Indices, duals: Duals) -> Bargains:
        count = _BARGAINS_PER_REQUEST
        costs = self._problem.costs(columns, rows)
        excess = duals.price[columns, None] + duals.price[None, rows] - costs
        column, row = np.nonzero(excess > duals.tolerance)
        if duals.has_rebates:
            excess[column, row] -= duals.rebate(columns[column], rows[row])
        if len(row) > count * len(columns):
            # Chance picks among the near-best, or a crowd would all ask for the same few partners.
            appeal = excess * self._random.uniform(0.5, 1.0, excess.shape)
            appeal[np.arange(len(columns)), excess.argmax(axis=1)] = np.inf
            row = np.argpartition(appeal, -count, axis=1)[:, -count:].ravel()
            column = np.repeat(np.arange(len(columns)), count)
        real = excess[column, row] > duals.tolerance
        column, row = column[real], row[real]
        return Bargains(columns[column], rows[row], costs[column, row], excess[column, row])
