"""The keys of a pool that make it a team pool, and how they must fit together."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated

from pydantic import Field, StrictInt, StringConstraints

from streammatch.config.base import NotNegative, Table
from streammatch.domain.shape import size_ranges
from streammatch.domain.terms import MAX_PLAYERS, MAX_TEAM_SIZINGS, Terms
from streammatch.errors import ConfigError
from streammatch.events import MAX_NAME_LENGTH
from streammatch.timers import NEVER

if TYPE_CHECKING:
    from streammatch.config.models import PoolSettings

Seats = Annotated[StrictInt, Field(ge=1, le=MAX_PLAYERS)]
Name = Annotated[str, StringConstraints(min_length=1, max_length=MAX_NAME_LENGTH)]
TEAM_KEYS = (
    *("smallest", "roles", "regions", "balance"),
    *("empty_seat_cost", "premade_cost", "max_spread", "max_gap"),
)


class Regions(Table):
    max_latency: NotNegative | None = Field(None, description="For each player; none by default")
    weight: NotNegative = Field(0.0, description="The cost of one unit of a player's latency")


def terms_of(pool: PoolSettings) -> Terms:
    """Raises ConfigError, with a message that begins with the key."""
    if pool.ranges and pool.metric.kind != "line":
        raise ConfigError(f"ranges: needs a line, not a {pool.metric.kind} metric; set it to false")
    if not pool.teams:
        return Terms(overlap=pool.overlap, ranges=pool.ranges)
    _check_sizes(pool)
    _check_means(pool)
    regions = pool.regions or Regions()
    return Terms(
        teams=pool.teams,
        smallest=pool.smallest,
        roles=tuple(pool.roles.items()),
        balance=float(pool.metric.kind == "line") if pool.balance is None else pool.balance,
        empty_seat_cost=pool.empty_seat_cost,
        premade_cost=pool.premade_cost,
        has_regions=pool.regions is not None,
        max_latency=_limit(regions.max_latency),
        latency_weight=regions.weight,
        max_spread=_limit(pool.max_spread),
        max_gap=_limit(pool.max_gap),
        overlap=pool.overlap,
        ranges=pool.ranges,
    )


def _limit(value: float | None) -> float:
    return NEVER if value is None else value


def _check_sizes(pool: PoolSettings) -> None:
    teams, smallest = list(pool.teams), list(pool.smallest or pool.teams)
    if not 2 <= sum(teams) <= MAX_PLAYERS:
        raise ConfigError(f"teams: a match has 2 to {MAX_PLAYERS} players, not {sum(teams)}")
    if pool.sides and len(teams) != 2:
        raise ConfigError(
            f"teams: each of the two sides gives one team, but there are {len(teams)}"
        )
    if len(smallest) != len(teams) or any(map(int.__gt__, smallest, teams)):
        raise ConfigError(f"smallest: give one size for each of {teams}, and none larger")
    sizings = math.prod(map(len, size_ranges(pool.teams, tuple(smallest)).values()))
    if sizings > MAX_TEAM_SIZINGS:
        raise ConfigError(f"smallest: allows {sizings:,} sets of sizes; at most {MAX_TEAM_SIZINGS}")
    if pool.roles and set(teams) != {seats := sum(pool.roles.values())}:
        raise ConfigError(f"roles: they fill a team of {seats}, but teams is {teams}")


def _check_means(pool: PoolSettings) -> None:
    if pool.metric.kind in ("line", "point"):
        return
    problem = f"compares team means, which a line has and a {pool.metric.kind} metric has not"
    if pool.balance:
        raise ConfigError(f"balance: {problem}; set it to 0")
    if pool.max_gap is not None:
        raise ConfigError(f"max_gap: {problem}; set it to inf")
