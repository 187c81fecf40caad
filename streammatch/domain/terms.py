"""What a pool's config says about its matches, beyond the metric and the delay."""

from typing import Final, NamedTuple

from streammatch.timers import NEVER

MAX_PLAYERS: Final = 200  # in a match
MAX_ROLES: Final = 16
MAX_REGIONS: Final = 64  # that a player lists
MAX_OVERLAP_FIELDS: Final = 8
MAX_LISTED: Final = 256  # values in one such field
MAX_TEAM_SIZINGS: Final = 4096


class Terms(NamedTuple):
    """Without `teams` the pool makes pairs, and only `overlap` and `ranges` count."""

    teams: tuple[int, ...] = ()
    smallest: tuple[int, ...] = ()
    roles: tuple[tuple[str, int], ...] = ()  # each with its seats in a team
    balance: float = 0.0
    empty_seat_cost: float = 0.0
    premade_cost: float = 0.0
    has_regions: bool = False
    max_latency: float = NEVER
    latency_weight: float = 0.0
    max_spread: float = NEVER
    max_gap: float = NEVER
    overlap: tuple[str, ...] = ()
    ranges: bool = False


PAIRS: Final = Terms()
