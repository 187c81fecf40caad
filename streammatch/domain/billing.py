"""The bill. A match costs its weighted distance and the delay of each member's wait. A request
that leaves without a match costs the delay of its wait and the pool's `unmatched_cost`, for each
of its players. A match of teams has a bill of its own, in `team_billing`.
"""

from mypy_extensions import mypyc_attr

from streammatch.costs.delays import Delay
from streammatch.costs.metrics import Metric
from streammatch.domain.request import Request
from streammatch.timers import NEVER


@mypyc_attr(acyclic=True, free_list_len=1)  # one is made, and dropped, very often
class Bill:
    """What a match costs. `waits` run parallel to its members; `cost` includes `distance`."""

    __slots__ = ("cost", "distance", "waits")

    def __init__(self, waits: list[float], distance: float, cost: float) -> None:
        self.waits = waits
        self.distance = distance
        self.cost = cost


class Billing:
    """One pool's prices."""

    def __init__(self, metric: Metric, delay: Delay, unmatched_cost: float) -> None:
        self._metric = metric
        self._delay = delay
        self._unmatched_cost = unmatched_cost

    def distance(self, a: Request, b: Request) -> float:
        """The weighted distance."""
        return self._metric.weight * self._metric.distance(a.point, b.point)

    def match(self, members: list[Request], now: float) -> Bill:
        """Of a pair."""
        cost = distance = self.distance(members[0], members[1])
        for member in members:
            cost += self._delay.cost(now - member.since)
        return Bill([now - member.since for member in members], distance, cost)

    def leaving(self, wait: float) -> float:
        """One player's cost of expiring, being cancelled or being left over, after this wait."""
        return self._delay.cost(wait) + self._unmatched_cost

    def departure(self, request: Request, time: float) -> float:
        """The cost of all its players, if it ends at `time` without a match."""
        return request.size * self.leaving(time - request.since)

    def still_to_pay(self, request: Request, now: float) -> float:
        """What each player costs from `now` on if no match comes: infinite, without a ttl."""
        if request.due == NEVER:
            return NEVER
        return self.leaving(request.due - request.since) - self._delay.cost(now - request.since)
