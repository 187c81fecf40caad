"""`adaptive`'s snapshot. It is stored as arrays: add fields only at the end, with defaults.

Each field is the attribute of that name in the part that the record is named after.
"""

from typing import Any

from msgspec import Struct, field

FORMAT = 1


class _Record(Struct, array_like=True, gc=False):
    pass


class TrafficCounts(_Record):
    arrivals: int
    since_silence: int
    at_this_moment: int
    burst_credit: int


class TrafficPace(_Record):
    first: float
    last: float
    crowd: float
    gaps: float
    gap_sum: float
    gap_squares: float


class TrafficWeights(_Record):
    brief_unit: float
    long_unit: float
    brief_total: float
    long_total: float
    trust: float


class TrafficCancels(_Record):
    cancels: float
    exposure: float


class TrafficSteadiness(_Record):
    rate: float = 0.0
    arrivals: int = 0


class TrafficState(_Record):
    counts: TrafficCounts
    pace: TrafficPace
    weights: TrafficWeights
    cancels: TrafficCancels
    steady: TrafficSteadiness = field(default_factory=TrafficSteadiness)


class PlaceSite(_Record):
    location: Any
    side: int
    visits: int


class PlaceFigures(_Record):
    brief: float
    long: float
    spread: float
    gap: float
    ttl: float
    price: float
    wait_cost: float
    last_resort: float
    chance: float = 0.0


class LinkState(_Record):
    place: int  # a position in `PlacesState.places`
    distance: float
    wanted: bool


class PlaceState(_Record):
    site: PlaceSite
    figures: PlaceFigures
    links: list[LinkState]


class PlacesState(_Record):
    turn: int
    min_width: tuple[float, float]
    places: list[PlaceState]


class GuardFigures(_Record):
    hold: float
    budget: float
    time: float
    distance: float
    possible_regret: float
    charged: float


class GuardState(_Record):
    watched: list[Any]  # the newcomer's location, if there is one
    side: int
    figures: GuardFigures


class BalanceState(_Record):
    alarm: float
    last: float
    brief: float
    brief_first: float
    long: float
    long_first: float


class WaiterState(_Record):
    place: int
    due: float
    value: float
    hopeful_at: float
    held_until: float
    overdue_after: int
    chance: float = 0.0
    listed: bool = True


class AdaptiveState(_Record):
    """`waiters` run parallel to the pool's requests; `burst` holds ids."""

    format: int
    traffic: TrafficState
    places: PlacesState
    guard: GuardState
    waiters: list[WaiterState]
    burst: list[str]
    burst_due: float
    balance: BalanceState | None = None
