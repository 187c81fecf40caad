"""The players of one request in a team pool."""

from typing import Final

from streammatch.costs.metrics import Metric, Point, PointMetric
from streammatch.timers import NEVER

NOBODY: Final[frozenset[str]] = frozenset()
ANY_ROLE: Final = -1


class Player:
    """`roles` has a bit for each of the pool's roles that the player can take."""

    def __init__(self, point: Point) -> None:
        self.point = point
        self.owner: str | None = None
        self.avoid: frozenset[str] = NOBODY
        self.max_distance: float = NEVER
        self.roles: int = ANY_ROLE
        self.latencies: dict[str, float] | None = None  # None: any region will do

    def copy(self) -> "Player":
        twin = Player(self.point)
        twin.owner, twin.avoid, twin.max_distance = self.owner, self.avoid, self.max_distance
        twin.roles = self.roles
        twin.latencies = None if self.latencies is None else self.latencies.copy()
        return twin


class Party:
    """`players`, and what rules and bills need of them together. Distances are unweighted."""

    def __init__(self, players: list[Player]) -> None:
        self.players = players
        self.owners: frozenset[str] = NOBODY
        self.avoided: frozenset[str] = NOBODY
        self.max_distance: float = NEVER  # the least of any player's
        self.total = 0.0  # of their locations on a line
        self.lowest: float = NEVER
        self.highest: float = -NEVER
        self.inner_distance = 0.0  # of all their pairs
        self.spread = 0.0
        self.regions: dict[str, float] | None = None  # that suit all, with the sum of latencies

    def summarise(self, metric: Metric, max_latency: float) -> None:
        players = self.players
        for number, player in enumerate(players):
            if player.owner is not None:
                self.owners = self.owners | {player.owner}
            if player.avoid:
                self.avoided = self.avoided | player.avoid
            self.max_distance = min(self.max_distance, player.max_distance)
            self.total += player.point.x
            self.lowest = min(self.lowest, player.point.x)
            self.highest = max(self.highest, player.point.x)
            if player.latencies is not None:
                near = {name: ms for name, ms in player.latencies.items() if ms <= max_latency}
                self.regions = common_regions(self.regions, near)
            for earlier in range(0 if isinstance(metric, PointMetric) else number):
                distance = metric.distance(players[earlier].point, player.point)
                self.inner_distance += distance
                self.spread = max(self.spread, distance)

    def copy(self) -> "Party":
        twin = Party([player.copy() for player in self.players])
        twin.owners, twin.avoided, twin.max_distance = self.owners, self.avoided, self.max_distance
        twin.total, twin.inner_distance, twin.spread = self.total, self.inner_distance, self.spread
        twin.lowest, twin.highest = self.lowest, self.highest
        twin.regions = None if self.regions is None else self.regions.copy()
        return twin


NO_PARTY: Final = Party([])  # of a request in a pool of pairs


def common_regions(
    these: dict[str, float] | None, those: dict[str, float] | None
) -> dict[str, float] | None:
    """The regions that suit both, with their latencies added. None stands for all, at no cost."""
    if these is None or those is None:
        return those if these is None else these
    common: dict[str, float] = {}
    for name, latency in these.items():
        if name in those:
            common[name] = latency + those[name]
    return common


def share_a_region(these: dict[str, float] | None, those: dict[str, float] | None) -> bool:
    if these is None or those is None:
        return True
    return any(name in those for name in these)


def least_latency(regions: dict[str, float] | None) -> float:
    """Infinite if no region is left."""
    if regions is None:
        return 0.0
    least: float = NEVER
    for latency in regions.values():
        least = min(least, latency)
    return least
