"""What a synthetic log is like, and the named ones."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from streammatch.errors import ConfigError, quote, suggest

_RANGES = {
    "count": (0, 1e12),
    "rate": (1e-6, 1e9),
    "duration": (0, 1e10),
    "start": (0, 1e10),
    "period": (1e-3, 1e9),
    "imbalance": (0, 1),
    "cancels": (0, 1),
    "parties": (0, 1),
    "updates": (0, 1000),
    "backfills": (0, 1),
    "declines": (0, 1),
    "patience": (1e-3, 1e6),
    "pools": (1, 1e6),
}


@dataclass(frozen=True)
class Workload:
    """Requests stop at `count`, or after `duration` seconds; with neither they never do."""

    arrivals: Literal["steady", "daily", "bursts", "surge", "tide", "trap"] = "steady"
    count: int | None = 10_000
    duration: float | None = None
    rate: float = 20.0  # mean requests a second, over all pools
    period: float | None = None  # of the day, the bursts, the surge, the tide or the trap
    start: float = 0.0
    seed: int = 0
    imbalance: float = 0.5  # the share of requests on the first side
    cancels: float = 0.0  # the share of requests that send a cancel
    patience: float = 5.0  # mean seconds until they do
    pools: int | None = None  # the nth gets 1/n of the first's traffic; None: the config's pools
    uniform: bool = False  # spread locations evenly instead of in crowds
    metric: Literal["point", "line", "geo"] = "point"  # where the config names none
    parties: float = 0.25  # in a team pool, the share of requests with several players
    updates: float = 0.0  # the mean number of moves of a request, `patience` seconds apart
    backfills: float = 0.0  # the share of arrivals that are running games
    declines: float = 0.1  # the share of those who are asked that do not accept
    has_answers: bool = True  # not for a live daemon, whose proposals cannot be known ahead
    id_prefix: str = "r"

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise ConfigError(f"{name} must be from {low:g} to {high:g}, not {value}")

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)


WORKLOADS = {
    "steady": Workload(),
    "daily": Workload("daily", rate=0.12),
    "bursts": Workload("bursts"),
    "imbalance": Workload(imbalance=0.7),
    "surge": Workload("surge", rate=0.5, metric="geo"),
    "tide": Workload("tide", rate=0.5, metric="geo"),
    "ratings": Workload(metric="line"),
    "city": Workload(metric="geo"),
    "cancels": Workload(cancels=0.2),
    "lifecycle": Workload(metric="line", cancels=0.05, updates=1, backfills=0.03),
    "pools": Workload(pools=100),
    "trap": Workload("trap", count=400),
}


def find_workload(name: str) -> Workload:
    if name not in WORKLOADS:
        raise ConfigError(f"unknown workload {quote(name)}; {suggest(name, list(WORKLOADS))}")
    return WORKLOADS[name]
