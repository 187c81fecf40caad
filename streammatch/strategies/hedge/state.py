"""The hedge's snapshot. Its records are stored as arrays: add fields at the end, with defaults.

Each field is the attribute of that name in the part that the record is named after.
"""

from typing import Any

from msgspec import Struct

from streammatch.timers import NEVER

NO_END = -1


class _Record(Struct, array_like=True, gc=False):
    pass


class CopyState(_Record):
    """What a shadow must remember of a request that has left the real pool."""

    id: str
    side: int
    location: Any
    since: float
    entered: float
    due: float
    ttl: float | None
    owner: str | None
    avoid: list[str]
    max_distance: float
    choices: list[list[str]] = []
    min_location: float = -NEVER
    max_location: float = NEVER


class ShadowState(_Record):
    """`orders` and `billed` run parallel to the copies.

    Number the real requests, and after them the copies. `ends` gives for each the other end of its
    path. `ids` and `terms` are by a copy's position: the first where it is not its original's,
    the second where the original has left.
    """

    now: float
    cost: float
    copies_made: int
    orders: list[int]
    billed: list[float]
    ends: list[int]
    ids: dict[int, str]
    terms: dict[int, CopyState]
    strategy: Any


class BudgetState(_Record):
    credit: float
    overdraft: float
    old_debt: float
    horizon: float
    span: float
    arrivals: int
    recent_arrivals: float
    recent_safe: float
    recent_cheap: float
    safe_cost: float
    cheap_cost: float
    grace: float


class HeldState(_Record):
    id: str
    reason: str


class HedgeState(Struct):
    """Stored as a map, unlike a strategy's own state. `billed` is of the real requests."""

    safe_leads: bool
    cheap: ShadowState
    safe: ShadowState
    budget: BudgetState
    billed: list[float]
    held: list[HeldState]
    held_since: float
    held_through: int
    due: float
