"""Small seeded logs with their configs, for each metric, number of sides and kind of traffic."""

import itertools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from streammatch.config import Config, load_config
from streammatch.events import Event, event_from_mapping

_SITES = "abcdefgh"
_OWNERS = ["ann", "bo", "cy", "di", "ed"]
_SIDES = ["rider", "driver"]
_EPOCH = 1.7e9

_LOCATIONS: dict[str, Callable[[random.Random], object]] = {
    "point": lambda _: None,
    "line": lambda draw: round(draw.gauss(0, 8)) * (20 if draw.random() < 0.05 else 1),
    "euclidean": lambda draw: [round(draw.gauss(0, 5), 1) for _ in range(4)],
    # Astride the date line.
    "geo": lambda draw: {"lat": draw.gauss(60, 0.05), "lon": draw.gauss(0, 0.1) % 360 - 180},
    "matrix": lambda draw: draw.choice(_SITES),
    "graph": lambda draw: draw.choice(_SITES),
    "tree": lambda draw: draw.choice(_SITES),
}
_DELAYS = [
    {"kind": "log", "scale": 5},
    {"kind": "power", "exponent": 0.5, "scale": 4},
    {"kind": "linear", "slope": 0.5},
    {"kind": "piecewise", "slopes": [2, 0.5, 0.1], "lengths": [3, 20]},
]
_TRAFFIC: dict[str, dict[str, float]] = {
    "patient": {},
    "expiring": {"ttl": 20, "unmatched_cost": 15},
    "rules": {"cooldown": 25},
}

SCENARIOS = tuple(
    map("/".join, itertools.product(_LOCATIONS, ("one-sided", "two-sided"), _TRAFFIC))
)
"""Names of the form metric/sides/traffic."""

_ROLES = {"tank": 1, "damage": 2}
_TEAMS: dict[str, dict[str, Any]] = {
    "2v2": {"teams": [2, 2], "max_gap": 9},
    "roles": {"teams": [3, 3], "roles": _ROLES, "premade_cost": 2, "max_spread": 30},
    "squad": {"teams": [4], "smallest": [3], "empty_seat_cost": 6, "overlap": ["maps"]},
    "free-for-all": {"teams": [1, 1, 1], "regions": {"max_latency": 60, "weight": 0.05}},
    "uneven": {"teams": [1, 2, 2], "smallest": [1, 1, 1], "empty_seat_cost": 8},
    "ride": {"teams": [1, 3], "smallest": [1, 1], "empty_seat_cost": 3},
}
TEAM_SCENARIOS = tuple(map("/".join, itertools.product(["teams"], _TEAMS, _TRAFFIC)))
"""For a strategy that makes teams: teams/shape/traffic."""


@dataclass(frozen=True)
class Scenario:
    config: Config
    events: list[Event]


def make_scenario(name: str, seed: int, size: int, folder: Path) -> Scenario:
    """`size` events in time order, each request with its own id. Metric files go in `folder`."""
    if name not in SCENARIOS + TEAM_SCENARIOS:
        raise ValueError(f"unknown scenario {name!r}; choose from SCENARIOS or TEAM_SCENARIOS")
    metric, sides, traffic = name.split("/")
    teams = _TEAMS.get(sides, {})
    if teams:
        metric, sides = ("geo", "two-sided") if sides == "ride" else ("line", "one-sided")
    draw = random.Random(f"{name}/{seed}")
    settings = {
        "strategy": "immediate",
        "sides": _SIDES if sides == "two-sided" else [],
        "delay": draw.choice(_DELAYS),
        "metric": {"kind": metric, "weight": draw.choice([0.5, 2])} | _layout(metric, draw, folder),
        **_TRAFFIC[traffic],
        **teams,
    }
    events: list[Event] = []
    time = draw.choice([0.0, _EPOCH])
    for number in range(size):
        # Whole seconds make arrivals coincide with one another, with expiries and with waves.
        time += draw.choices([0, 1, draw.expovariate(0.5), 300], [6, 6, 7, 0.5])[0]
        time = math.ceil(time) if draw.random() < 0.5 else time
        fields: dict[str, Any] = {"time": time, "pool": "side" if draw.random() < 0.15 else "main"}
        if events and traffic != "patient" and draw.random() < 0.12:
            fields |= _cancel(draw.choice(events[-6:]), draw)
        else:
            fields |= {"id": f"r{number}", "location": _LOCATIONS[metric](draw)}
            if sides == "two-sided":  # first one side is in surplus, then the other
                fields["side"] = _SIDES[draw.random() < (0.3 if 2 * number < size else 0.65)]
            fields |= _extras(traffic, time, draw)
            if teams:
                fields |= _party(teams, fields, partial(_LOCATIONS[metric], draw), draw)
        events.append(event_from_mapping(fields))
    return Scenario(load_config({"defaults": settings}), events)


def _cancel(target: Event, draw: random.Random) -> dict[str, Any]:
    by_owner = target.id is None or (target.owner is not None and draw.random() < 0.4)
    whom = {"owner": target.owner} if by_owner else {"id": target.id}
    return {"type": "cancel", "pool": target.pool, **whom}


def _extras(traffic: str, time: float, draw: random.Random) -> dict[str, Any]:
    chances: list[tuple[float, str, object]] = []
    if traffic != "patient":
        strictness = 1.0 if traffic == "rules" else 0.3
        chances = [
            (0.15, "since", time - draw.choice([1, 7.5, 20, 60])),
            (0.8 * strictness, "owner", draw.choice(_OWNERS)),
            (0.3 * strictness, "avoid", draw.sample(_OWNERS, 2)),
            (0.3 * strictness, "max_distance", draw.choice([0, 3, 8])),
            (0.2 if traffic == "expiring" else 0, "ttl", draw.choice([1, 4, 90])),
        ]
    return {key: value for chance, key, value in chances if draw.random() < chance}


def _party(
    teams: dict[str, Any], fields: dict[str, Any], locate: Callable[[], object], draw: random.Random
) -> dict[str, Any]:
    sizes = teams["teams"]
    largest = sizes[_SIDES.index(fields["side"])] if "side" in fields else max(sizes)
    size = draw.randint(1, largest) if draw.random() < 0.4 else 1
    seats = draw.sample(["tank", "damage", "damage"], size) if "roles" in teams else [""] * size
    members: list[dict[str, Any]] = [{"location": locate()} for _ in seats]
    for member, role in zip(members, seats, strict=True):
        if role and draw.random() < 0.8:
            member["roles"] = [role]
        if draw.random() < 0.8:
            member["latencies"] = {n: draw.randrange(80) for n in draw.sample(_SITES[:3], 2)}
        if "owner" in fields:
            member["owner"] = draw.choice(_OWNERS) + draw.choice(["", "2", "3", "4"])
    party = members[0] if size == 1 else {"members": members, "owner": None}
    return party | {"overlap": {"maps": draw.sample(_SITES[:4], draw.randrange(4))}}


def _layout(metric: str, draw: random.Random, folder: Path) -> dict[str, Any]:
    if metric == "tree":
        trunks = [["root", "left", 8], ["root", "right", 6]]
        twigs = [[draw.choice(["left", "right"]), site, draw.randint(1, 3)] for site in _SITES]
        twigs[0][0], twigs[1][0] = "left", "right"
        return {"edges": trunks + twigs}
    if metric == "graph":
        links = [*itertools.pairwise(_SITES), ("a", "e"), ("c", "h")]
        lines = [f"{a},{b},{draw.choice([0, 1, 2.5, 6])}" for a, b in links]
    elif metric == "matrix":  # which need not obey the triangle inequality
        lengths = {frozenset(two): draw.randint(1, 15) for two in itertools.combinations(_SITES, 2)}
        rows = [[a, *(lengths.get(frozenset((a, b)), 0) for b in _SITES)] for a in _SITES]
        lines = ["," + ",".join(_SITES), *(",".join(map(str, row)) for row in rows)]
    else:
        return {}
    file = folder / f"{metric}-{draw.getrandbits(64):x}.csv"
    file.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return {"file": file}
