"""One pool's whole log as a matching problem on arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streammatch.analysis.optimum.places import Flags, Floats, Indices, Places

NOBODY = -1


@dataclass(frozen=True)
class Problem:
    """Requests in order of arrival. Two are best paired as the later arrives, as waiting costs."""

    entered: Floats
    since: Floats
    reach: Indices
    """Request i is still there when j arrives, for i < j < reach[i]."""
    alone: Floats
    """What it costs to leave each unmatched."""
    required: Flags
    """As few of these as possible stay unmatched, whatever that costs."""
    side: Flags | None
    owner: Indices
    """A number for each owner, or NOBODY."""
    avoided: Indices
    """Sorted: request * len(self) + an owner that it avoids."""
    max_distance: Floats
    places: Places
    weight: float
    delay: Callable[[Floats], Floats]

    def __len__(self) -> int:
        return len(self.entered)

    @cached_property
    def _sunk(self) -> Floats:
        return self.delay(self.entered - self.since)

    @cached_property
    def _has_owners(self) -> bool:
        return bool((self.owner != NOBODY).any())

    @cached_property
    def dearest_pair(self) -> float:
        """No allowed pair costs more."""
        longest = self.entered[-1:] - self.since.min()
        return self.weight * self.places.diameter + 2 * float(self.delay(longest)[0])

    def costs(self, rows: Indices, columns: Indices) -> Floats:
        """The matrix of what each pair costs: infinite where it is not allowed."""
        row, column = rows[:, None], columns[None, :]
        row_is_later = row > column
        first = np.where(row_is_later, column, row)
        last = np.where(row_is_later, row, column)
        distance = self.places.between(rows, columns)
        allowed = (first < last) & (last < self.reach[first])
        allowed &= (distance <= self.max_distance[row]) & (distance <= self.max_distance[column])
        if self.side is not None:
            allowed &= self.side[row] != self.side[column]
        if self._has_owners:
            allowed &= (self.owner[row] != self.owner[column]) | (self.owner[row] == NOBODY)
            if len(self.avoided):
                allowed &= ~(self._avoids(row, column) | self._avoids(column, row))
        first, last = first[allowed], last[allowed]
        waiting = self.delay(self.entered[last] - self.since[first]) + self._sunk[last]
        costs = np.full(allowed.shape, np.inf)
        costs[allowed] = self.weight * distance[allowed] + waiting
        return costs

    def _avoids(self, request: Indices, other: Indices) -> Flags:
        keys = request * len(self) + self.owner[other]
        found = self.avoided.take(np.searchsorted(self.avoided, keys), mode="clip")
        avoids: Flags = (found == keys) & (self.owner[other] != NOBODY)
        return avoids

    def fewest_left(self) -> int:
        """So many required requests stay unmatched by head count alone."""
        if self.side is None:
            return len(self) % 2 if self.required.all() else 0
        return sum(
            max(0, int((self.required & side).sum() - (~side).sum()))
            for side in (self.side, ~self.side)
        )
