"""How all the requests of a run ended, as columns."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streammatch.analysis.team_outcome import TeamOutcome
from streammatch.events import Decision

PERCENTILES = (50, 90, 99)
# Below this, sums of costs and of their dual prices stay clear of the largest float.
MAX_COST = 1e280


def _column() -> "array[float]":
    return array("d")


@dataclass
class Outcome:
    """`ends` and `waits` have an entry for each request, `distances` one for each match."""

    delay_cost: float = 0.0  # in team pools, with latency, empty seats and premades
    unmatched_cost: float = 0.0
    ends: "array[float]" = field(default_factory=_column)
    waits: "array[float]" = field(default_factory=_column)
    distances: "array[float]" = field(default_factory=_column)
    cost_by_pool: dict[str, float] = field(default_factory=dict)
    unmatched: int = 0
    imbalance_cost: float = 0.0
    teams: TeamOutcome = field(default_factory=TeamOutcome)

    def add_match(
        self, pool: str, time: float, waits: list[float], distance: float, cost: float
    ) -> None:
        self.cost_by_pool[pool] = self.cost_by_pool.get(pool, 0.0) + cost
        self.ends.extend([time] * len(waits))
        self.waits.extend(waits)
        self.distances.append(distance)
        self.delay_cost += cost - distance

    def add_unmatched(self, pool: str, time: float, wait: float, cost: float) -> None:
        self.cost_by_pool[pool] = self.cost_by_pool.get(pool, 0.0) + cost
        self.ends.append(time)
        self.waits.append(wait)
        self.unmatched += 1
        self.unmatched_cost += cost

    def add_decisions(self, decisions: Iterable[Decision]) -> None:
        for decision in decisions:
            waits, cost = decision.waits, decision.cost
            if waits is None or cost is None:
                continue
            pool = decision.pool or ""
            if decision.players is not None:
                self.teams.add(decision)
            if decision.distance is None:
                self.add_unmatched(pool, decision.time, waits[0], cost)
            else:
                self.add_match(pool, decision.time, waits, decision.distance, cost)
                self.imbalance_cost += decision.imbalance or 0.0
                self.delay_cost -= decision.imbalance or 0.0

    @property
    def requests(self) -> int:
        return len(self.waits)

    @property
    def distance_cost(self) -> float:
        return float(np.sum(self.distances))

    @property
    def cost(self) -> float:
        return self.distance_cost + self.imbalance_cost + self.delay_cost + self.unmatched_cost

    def figures(self) -> dict[str, Any]:
        """The run in a few numbers; None where there is nothing to measure."""
        matches, requests, unmatched = len(self.distances), self.requests, self.unmatched
        return {
            "cost": self.cost,
            "requests": requests,
            "matches": matches,
            "unmatched": unmatched,
            "unmatched_share": unmatched / requests if requests else None,
            "mean_distance": self.distance_cost / matches if matches else None,
            **{
                f"wait_p{rank}": float(np.percentile(self.waits, rank)) if requests else None
                for rank in PERCENTILES
            },
            **self.teams.figures(),
        }

    def waiting_at(self, times: NDArray[np.float64]) -> NDArray[np.intp]:
        """How many had begun to wait, and not yet ended, at each of these times."""
        ends = np.asarray(self.ends)
        began = np.searchsorted(np.sort(ends - self.waits), times, side="right")
        return began - np.searchsorted(np.sort(ends), times, side="right")
