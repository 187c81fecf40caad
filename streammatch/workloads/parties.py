"""The fields that a pool's config asks for: parties, roles, latencies and lists."""

from collections.abc import Callable
from random import Random
from typing import Any

from streammatch.config.models import PoolSettings

_REGIONS = {  # of a player at home in each: the usual latencies
    "eu": {"eu": 25, "us": 105, "asia": 210},
    "us": {"eu": 105, "us": 30, "asia": 150},
    "asia": {"eu": 210, "us": 150, "asia": 35},
}
_HOME_ODDS = (5, 4, 2)
_VALUES = 6  # of each overlap field
_LARGEST_PARTY = 8
_FRIENDS_APART = 100  # on a line, the deviation within a party


class Fields:
    """`parties` is the share of requests with several players; each size is half as common."""

    def __init__(
        self, rng: Random, pool: PoolSettings, parties: float, locate: Callable[[], object]
    ) -> None:
        self._rng = rng
        self._pool = pool
        self._parties = parties
        self._locate = locate
        self._seats = [role for role, seats in pool.roles.items() for _ in range(seats)]

    def draw(self, side: int) -> dict[str, Any]:
        rng, pool = self._rng, self._pool
        fields: dict[str, Any] = {"location": self._locate()}
        if pool.teams:
            size = self._size(pool.teams[side] if pool.sides else max(pool.teams))
            home = rng.choices(list(_REGIONS), _HOME_ODDS)[0]
            roles = rng.sample(self._seats, size) if self._seats else [""] * size
            players = [self._player(role, home) for role in roles]
            if size == 1:
                fields |= players[0]
            else:
                centre = fields.pop("location")
                fields["members"] = [self._near(centre) | player for player in players]
        lists = {name: self._values(name) for name in pool.overlap if rng.random() < 0.7}
        return fields | ({"overlap": lists} if lists else {})

    def _size(self, largest: int) -> int:
        sizes = range(2, min(largest, _LARGEST_PARTY) + 1)
        if not sizes or self._rng.random() >= self._parties:
            return 1
        return self._rng.choices(sizes, [0.5**size for size in sizes])[0]

    def _player(self, role: str, home: str) -> dict[str, Any]:
        """Most list one role, some a second, and a few none."""
        rng, player = self._rng, dict[str, Any]()
        if role and (chance := rng.random()) < 0.9:
            second = [rng.choice(self._seats)] if chance < 0.3 else []
            player["roles"] = list(dict.fromkeys([role, *second]))
        if self._pool.regions is not None:
            usual = _REGIONS[home].items()
            player["latencies"] = {name: round(ms * rng.uniform(0.7, 1.4)) for name, ms in usual}
        return player

    def _near(self, centre: object) -> dict[str, object]:
        if isinstance(centre, int | float):
            return {"location": round(self._rng.gauss(centre, _FRIENDS_APART))}
        return {} if centre is None else {"location": centre}

    def _values(self, field: str) -> list[str]:
        numbers = self._rng.sample(range(1, _VALUES + 1), self._rng.randint(2, _VALUES - 1))
        return [f"{field}-{number}" for number in sorted(numbers)]
