"""What the team strategies store. Add fields only at the end, with defaults."""

from typing import Any

from msgspec import Struct


class _Record(Struct, array_like=True):
    pass


class ReviewState(_Record):
    due: float
    retry: float
    seen: int
    price: float
    rescue: float
    priced_at: int


class ReviewsState(Struct):
    """`reviews` run parallel to the pool's requests. `dormant` has ids, in turn."""

    reviews: list[ReviewState]
    dormant: list[str]
    arrivals: int
    last_arrival: float
    rested: float
    learned: Any = None


class SampleState(_Record):
    location: Any
    size: int
    side: int
    regions: dict[str, float] | None
    choices: list[list[str]]


class ForecastState(Struct):
    """`samples` are the oldest first."""

    samples: list[SampleState]
    dimensions: int
    last: float
    players_now: int
    players: float
    seconds: float
    moments: float


class ScarcityState(Struct):
    supply: list[float]
    demand: list[float]


class LearnedState(Struct):
    forecast: ForecastState
    scarcity: ScarcityState
