"""The bill of a team match of k players. It is the sum of:

distance    weight * the distances of all pairs of players / (k - 1)
imbalance   balance * weight * (the highest team mean - the lowest) * k / 2
delay       each player's
latency     regions.weight * the players' latencies in the best region
empty seats empty_seat_cost for each
premades    premade_cost * the size of each team's largest party, the highest less the lowest
"""

from streammatch.costs.delays import Delay
from streammatch.costs.metrics import LineMetric, Metric
from streammatch.domain.party import least_latency
from streammatch.domain.request import Request
from streammatch.domain.shape import Shape, players_in
from streammatch.domain.team_rules import gap_of, regions_of
from streammatch.domain.terms import Terms


class TeamBill:
    """`waits` run parallel to the members. `spread` and `gap` are in the metric's own unit."""

    def __init__(self, waits: list[float]) -> None:
        self.waits = waits
        self.distance = 0.0
        self.imbalance = 0.0
        self.cost = 0.0
        self.spread = 0.0
        self.gap: float | None = None  # on a line
        self.region: str | None = None


class TeamBilling:
    """One team pool's prices."""

    def __init__(self, shape: Shape, metric: Metric, delay: Delay, terms: Terms) -> None:
        self.latency_weight = terms.latency_weight
        self.premade_cost = terms.premade_cost
        self.has_means = isinstance(metric, LineMetric)
        self._metric = metric
        self._delay = delay
        self._seats = shape.seats
        self._balance = terms.balance if self.has_means else 0.0
        self._empty_seat_cost = terms.empty_seat_cost

    def between(self, a: Request, b: Request) -> float:
        """The unweighted distances from each player of one to each of the other."""
        if a.size == 1 and b.size == 1:
            return self._metric.distance(a.point, b.point)
        total = 0.0
        for player in a.party.players:
            for other in b.party.players:
                total += self._metric.distance(player.point, other.point)
        return total

    def distance(self, of_all_pairs: float, players: int) -> float:
        return self._metric.weight * of_all_pairs / max(1, players - 1)

    def imbalance(self, gap: float, players: int) -> float:
        return self._balance * self._metric.weight * gap * players / 2

    def of_group(self, of_all_pairs: float, latency: float, players: int) -> float:
        """The terms that depend neither on the split nor on the time."""
        empty = self._empty_seat_cost * (self._seats - players)
        return self.distance(of_all_pairs, players) + self.latency_weight * latency + empty

    def of_split(self, teams: list[list[Request]], players: int) -> float:
        """Imbalance and premades."""
        largest = [max([request.size for request in team]) for team in teams]
        premades = self.premade_cost * (max(largest) - min(largest))
        return self.imbalance(gap_of(teams), players) + premades

    def of_waits(self, members: list[Request], now: float) -> float:
        cost = 0.0
        for member in members:
            cost += member.size * self._delay.cost(now - member.since)
        return cost

    def all_pairs(self, members: list[Request]) -> float:
        total = 0.0
        for later, member in enumerate(members):
            total += member.party.inner_distance
            for earlier in range(later):
                total += self.between(members[earlier], member)
        return total

    def match(self, teams: list[list[Request]], members: list[Request], now: float) -> TeamBill:
        """Of a legal match. `members` are all its requests."""
        bill = TeamBill([now - member.since for member in members])
        players, pairs, regions = players_in(members), self.all_pairs(members), regions_of(members)
        latency = least_latency(regions)
        if regions is not None:
            bill.region = min([name for name, total in regions.items() if total == latency])
        if self.has_means:
            bill.gap = gap = gap_of(teams)
            bill.imbalance = self.imbalance(gap, players)
        bill.distance = self.distance(pairs, players)
        bill.spread = self._spread(members)
        bill.cost = self.of_group(pairs, latency, players) + self.of_split(teams, players)
        bill.cost += self.of_waits(members, now)
        return bill

    def _spread(self, members: list[Request]) -> float:
        points = [player.point for member in members for player in member.party.players]
        spread = 0.0
        for later in range(len(points)):
            for earlier in range(later):
                spread = max(spread, self._metric.distance(points[earlier], points[later]))
        return spread
