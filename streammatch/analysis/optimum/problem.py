"""One pool's whole log as a matching problem on arrays.

This is the matcher's rules and bill in a form that prices millions of pairs. It only prunes and
ranks: the matcher's own code judges and bills the pairs that come out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from streammatch.analysis.optimum.distances import (
    Distances,
    Flags,
    Floats,
    Indices,
    LandmarkBounds,
    rounding_of,
)
from streammatch.analysis.optimum.windows import Window
from streammatch.analysis.outcome import MAX_COST
from streammatch.costs.delays import Delay, LogDelay, PiecewiseDelay, PowerDelay
from streammatch.domain.rules import Rules
from streammatch.matcher.spec import PoolSpec

NO_OWNER = -1


@dataclass(frozen=True)
class Problem:
    """Requests in order of arrival. Two are best paired as the later arrives, as waiting costs.

    Costs are cut off at `MAX_COST`, so that no sum of them overflows.
    """

    entered: Floats
    since: Floats
    window_end: Indices
    """Request i is still there when j arrives, for i < j < window_end[i]."""
    unmatched_cost: Floats
    """What it costs to leave each unmatched, its wait included."""
    required: Flags
    """As few of these as possible stay unmatched, whatever that costs."""
    side: Flags | None
    owner: Indices
    """A number for each owner, or NO_OWNER."""
    avoided: Indices
    """Sorted: request * len(self) + an owner that it avoids."""
    max_distance: Floats
    ranges: Floats | None
    """Three rows, if any request has a range: the locations, and the lower and upper bounds."""
    lists: list[csr_array]
    """For each `overlap` field, a row for each request with the values that it lists."""
    distances: Distances
    weight: float
    delay: Callable[[Floats], Floats]
    may_pair: Callable[[int, int], bool]
    """The matcher's own verdict on two requests, but for the cool-down."""

    def __len__(self) -> int:
        return len(self.entered)

    @cached_property
    def _cost_on_arrival(self) -> Floats:
        return self.delay(self.entered - self.since)

    @cached_property
    def _has_owners(self) -> bool:
        return bool((self.owner != NO_OWNER).any())

    @cached_property
    def _rounding(self) -> float | None:
        """The most by which a distance near a `max_distance` may be off; None if none binds."""
        diameter = self.distances.diameter
        binding = self.max_distance[self.max_distance <= diameter + rounding_of(np.array(diameter))]
        return float(rounding_of(binding).max()) if len(binding) else None

    @cached_property
    def max_saving(self) -> float:
        """Leaving one more request unmatched cannot save more than this."""
        longest_wait = self.entered[-1:] - self.since.min()
        max_pair_cost = self.weight * self.distances.diameter + 2 * self.delay(longest_wait)[0]
        return float(len(self) * np.fmin(max_pair_cost, MAX_COST) + self.unmatched_cost.max())

    def costs(self, rows: Indices, columns: Indices) -> Floats:
        """The matrix of what each pair costs: infinite where it is not allowed."""
        row, column = rows[:, None], columns[None, :]
        row_is_later = row > column
        first = np.where(row_is_later, column, row)
        last = np.where(row_is_later, row, column)
        distance = self.distances.between(rows, columns)
        allowed = (first < last) & (last < self.window_end[first])
        if self.side is not None:
            allowed &= self.side[row] != self.side[column]
        if self._has_owners:
            allowed &= (self.owner[row] != self.owner[column]) | (self.owner[row] == NO_OWNER)
            if len(self.avoided):
                allowed &= ~(self._avoids(row, column) | self._avoids(column, row))
        if self.ranges is not None:
            x, low, high = self.ranges
            allowed &= (low[row] <= x[column]) & (x[column] <= high[row])
            allowed &= (low[column] <= x[row]) & (x[row] <= high[column])
        for listed in self.lists:
            takes_any = np.diff(listed.indptr) == 0
            shared = (listed[rows] @ listed[columns].T).toarray()
            allowed &= shared | takes_any[row] | takes_any[column]
        if self._rounding is not None:
            beyond = distance - np.minimum(self.max_distance[row], self.max_distance[column])
            too_close_to_call = allowed & (beyond != 0) & (np.abs(beyond) <= self._rounding)
            allowed &= beyond <= 0
            if too_close_to_call.any():
                pairs = first[too_close_to_call].tolist(), last[too_close_to_call].tolist()
                allowed[too_close_to_call] = list(map(self.may_pair, *pairs))
        first, last = first[allowed], last[allowed]
        waiting = self.delay(self.entered[last] - self.since[first]) + self._cost_on_arrival[last]
        costs = np.full(allowed.shape, np.inf)
        costs[allowed] = np.fmin(self.weight * distance[allowed] + waiting, MAX_COST)
        return costs

    def _avoids(self, request: Indices, other: Indices) -> Flags:
        keys = request * len(self) + self.owner[other]
        found = self.avoided.take(np.searchsorted(self.avoided, keys), mode="clip")
        avoids: Flags = (found == keys) & (self.owner[other] != NO_OWNER)
        return avoids

    def surplus(self) -> int:
        """So many required requests stay unmatched by head count alone."""
        if self.side is None:
            return len(self) % 2 if self.required.all() else 0
        return sum(
            max(0, int((self.required & side).sum() - (~side).sum()))
            for side in (self.side, ~self.side)
        )

    def as_cardinality_problem(self) -> Problem:
        """The same rules, where the only cost is 1 for each required request left unmatched."""
        return replace(
            self,
            unmatched_cost=self.required.astype(float),
            required=np.zeros_like(self.required),
            weight=0.0,
            delay=np.zeros_like,
        )


def make_problem(
    windows: Sequence[Window], distances: Distances, spec: PoolSpec, rules: Rules
) -> Problem:
    """Every window must be open for some time, and the rules must hold no cool-down."""
    requests = [window.request for window in windows]
    entered = np.array([request.entered for request in requests])
    since = np.array([request.since for request in requests])
    due = np.array([request.due for request in requests])
    max_distance = np.array([request.max_distance for request in requests])
    ends = np.searchsorted([each.start for each in windows], [each.end for each in windows])
    names = dict.fromkeys(request.owner for request in requests if request.owner is not None)
    owners: dict[str | None, int] = {name: number for number, name in enumerate(names)}
    avoided = [
        number * len(requests) + owners[name]
        for number, request in enumerate(requests)
        for name in request.avoid
        if name in owners
    ]
    delay = _on_arrays(spec.delay)
    longest_waits = np.array([window.leaves for window in windows]) - since
    # Shortened distances allow more pairs, and being made to take them could cost more.
    may_overpair = isinstance(distances, LandmarkBounds) and bool(np.isfinite(max_distance).any())
    return Problem(
        entered=entered,
        since=since,
        window_end=np.minimum(np.searchsorted(entered, due), ends),
        unmatched_cost=np.fmin(delay(longest_waits) + spec.unmatched_cost, MAX_COST),
        required=np.isinf(due) & (not may_overpair),
        side=np.array([request.side == 1 for request in requests]) if spec.sides else None,
        owner=np.array([owners.get(request.owner, NO_OWNER) for request in requests]),
        avoided=np.array(sorted(avoided), dtype=np.intp),
        max_distance=max_distance,
        ranges=np.array([(r.point.x, r.min_location, r.max_location) for r in requests]).T
        if spec.terms.ranges
        else None,
        lists=[
            _incidence([r.choices[n] for r in requests]) for n in range(len(spec.terms.overlap))
        ],
        distances=distances,
        weight=spec.metric.weight,
        delay=delay,
        may_pair=lambda first, last: rules.allow(requests[first], requests[last], 0.0),
    )


def _incidence(lists: list[frozenset[str]]) -> csr_array:
    numbers: dict[str, int] = {}
    columns = [numbers.setdefault(value, len(numbers)) for each in lists for value in sorted(each)]
    starts = np.cumsum([0, *map(len, lists)])
    size = (len(lists), len(numbers) + 1)
    return csr_array((np.ones(len(columns), dtype=bool), columns, starts), shape=size)


def _on_arrays(delay: Delay) -> Callable[[Floats], Floats]:
    """The delay's own formula, which must round as the matcher's does even at absurd scales."""
    if isinstance(delay, LogDelay):
        return lambda waits: delay.scale * np.log(1.0 + waits / delay.scale)
    if isinstance(delay, PowerDelay):
        return lambda waits: delay.scale * (waits / delay.scale) ** delay.exponent
    if isinstance(delay, PiecewiseDelay):
        corners = np.cumsum([0.0, *delay.lengths[:-1]])
        costs = [delay.cost(corner) for corner in corners.tolist()]
        tail = delay.slopes[-1]
        return lambda waits: np.interp(waits, corners, costs) + tail * (waits - corners[-1]).clip(0)
    return lambda waits: np.fromiter(map(delay.cost, waits.tolist()), float, len(waits))
