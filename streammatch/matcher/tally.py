"""Running totals of decisions, in constant memory: for summaries and for metrics."""

import math
from typing import Final

SHORTEST: Final = 2.0**-10
STEPS_PER_DOUBLING: Final = 16
_BUCKETS: Final = 32 * STEPS_PER_DOUBLING
_PER_LOG: Final = STEPS_PER_DOUBLING / math.log(2)


class Histogram:
    """Durations in buckets 4.4% apart, from a millisecond to 48 days."""

    def __init__(self) -> None:
        self.counts = [0] * (_BUCKETS + 1)
        self.count = 0
        self.total = 0.0
        self.longest = 0.0

    def add(self, seconds: float, times: int = 1) -> None:
        bucket = 0
        if seconds > SHORTEST:
            bucket = math.ceil(min(math.log(seconds / SHORTEST) * _PER_LOG, float(_BUCKETS)))
        self.counts[bucket] += times
        self.count += times
        self.total += seconds * times
        self.longest = max(self.longest, seconds)

    def merge(self, other: "Histogram") -> None:
        if other.count:
            for bucket, count in enumerate(other.counts):
                self.counts[bucket] += count
            self.count += other.count
            self.total += other.total
            self.longest = max(self.longest, other.longest)

    def quantile(self, share: float) -> float:
        """The upper edge of the bucket that holds this quantile; 0 for the first bucket."""
        seen = 0
        for bucket in range(_BUCKETS):
            seen += self.counts[bucket]
            if seen >= share * self.count:
                return min(upper_edge(bucket), self.longest) if bucket else 0.0
        return self.longest


def upper_edge(bucket: int) -> float:
    return SHORTEST * math.pow(2.0, bucket / STEPS_PER_DOUBLING)


class Tally:
    """`waits` are those of matched requests; `left` counts the other ends by decision type."""

    def __init__(self) -> None:
        self.admitted = 0
        self.matches = 0
        self.left: dict[str, int] = {}
        self.notices: dict[str, int] = {}  # of ready checks, by type
        self.rejected: dict[str, int] = {}  # by cause
        self.faults: dict[str, int] = {}  # by the name of the strategy that failed
        self.switches: dict[str, int] = {}  # of hedges, by the strategy that took the lead
        self.cost = 0.0
        self.distance = 0.0
        self.imbalance = 0.0
        self.team_players = 0  # matched in team pools
        self.empty_seats = 0
        self.waits = Histogram()

    def merge(self, other: "Tally") -> None:
        self.admitted += other.admitted
        self.matches += other.matches
        self.cost += other.cost
        self.distance += other.distance
        self.imbalance += other.imbalance
        self.team_players += other.team_players
        self.empty_seats += other.empty_seats
        self.waits.merge(other.waits)
        for mine, theirs in (
            (self.left, other.left),
            (self.notices, other.notices),
            (self.rejected, other.rejected),
            (self.faults, other.faults),
            (self.switches, other.switches),
        ):
            for key, count in theirs.items():
                mine[key] = mine.get(key, 0) + count
