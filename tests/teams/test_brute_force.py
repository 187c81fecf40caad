"""Small random pools against brute force, by the audit's own rules and bill."""

import itertools
import math
import random
from functools import cache

import msgspec
import pytest

from streammatch import Decision
from streammatch.analysis.optimum import offline_optimum
from streammatch.analysis.optimum.teams import exact
from streammatch.analysis.runs import run_strategy
from streammatch.config import build_engine, build_specs, load_config
from streammatch.events import event_from_mapping
from streammatch.testing import team_audit
from streammatch.testing.audit import audit

ROLES = {"tank": 1, "damage": 2}
SHAPES = [
    {"teams": [2, 2]},
    {"teams": [3, 3], "premade_cost": 9, "balance": 2},
    {"teams": [3, 3], "smallest": [2, 2], "empty_seat_cost": 8, "roles": ROLES},
    {"teams": [2, 2, 2], "max_gap": 14, "max_spread": 70},
    {"teams": [1, 4], "smallest": [1, 2], "regions": {"max_latency": 70, "weight": 0.1}},
    {"teams": [1, 3], "smallest": [1, 1], "sides": ["a", "b"], "overlap": ["maps"]},
    {"teams": [3], "roles": ROLES},
]
COSTS = {"metric": "line", "ttl": 30, "unmatched_cost": 40, "delay": {"kind": "log", "scale": 5}}
EVERY_SHAPE = pytest.mark.parametrize("shape", SHAPES, ids=str)


def random_log(shape, draw, count):
    events, time = [], 0
    for number in range(count):
        time += draw.choice([0, 1, 5])
        side = draw.random() < 0.7
        size = draw.choice([1, 1, 2]) if side or "sides" not in shape else 1
        members = [
            {
                "location": draw.randrange(80),
                "owner": f"o{draw.randrange(40)}",
                "roles": [role] * draw.randrange(2),
                "latencies": {name: draw.randrange(90) for name in draw.sample("xyz", 2)},
            }
            for role in draw.sample(["tank", "damage", "damage"], size)
        ]
        fields = {"id": str(number), "time": time, "side": "ab"[side], "members": members}
        fields |= {
            "maps": draw.sample("pqr", draw.randrange(3)),
            "avoid": [f"o{draw.randrange(40)}"],
        }
        fields |= {"max_distance": 40} if draw.random() < 0.1 else {}
        events.append(event_from_mapping(fields, overlap=("maps",)))
    return events


def cheapest_split(group, time, spec):
    """The least cost of any legal match of these events; infinite if there is none."""
    least = math.inf
    for places in itertools.product(range(len(spec.terms.teams)), repeat=len(group)):
        players = [
            p for each in zip(group, places, strict=True) for p in team_audit.players_of(*each)
        ]
        if is_legal(players, spec):
            waits = [time - player.request.time for player in players]
            least = min(least, team_audit.cost_of(players, waits, spec))
    return least


def is_legal(players, spec):
    """With some region, some map and some roles."""
    maps = set("pqr").intersection(*(p.request.overlap["maps"] or "pqr" for p in players))
    match = Decision("match", "", "", 0, [], chosen={"maps": min(maps, default="")})
    roleless = spec.__class__(**vars(spec) | {"terms": spec.terms._replace(roles=())})
    region = team_audit._best_region(players, spec)[1]
    if region == "none" or any(
        team_audit.faults(msgspec.structs.replace(match, region=region), players, roleless)
    ):
        return False
    return not spec.terms.roles or all(  # Hall's condition, for two roles
        sum(p.team == team and p.fields["roles"] == [role] for p in players) <= seats
        for team in range(len(spec.terms.teams))
        for role, seats in spec.terms.roles
    )


@EVERY_SHAPE
@pytest.mark.parametrize("strategy", ["adaptive", "batch", "immediate"])
def test_every_match_is_legal_rightly_billed_and_split_in_the_best_way(shape, strategy):
    engine = build_engine(load_config({"defaults": COSTS | shape | {"strategy": strategy}}))
    events, spec = random_log(shape, random.Random(1), 90), engine.specs.default
    engine.feed(events, range(len(events)))
    engine.finish()
    decisions = engine.take()
    audit(events, decisions, spec)
    made = [decision for decision in decisions if decision.type == "match"]
    assert len(made) >= 5
    assert not engine.ledger.tally.faults
    for match in made:
        group = [events[int(id)] for id in match.requests]
        assert match.cost == pytest.approx(cheapest_split(group, match.time, spec))


@EVERY_SHAPE
def test_immediate_leaves_no_legal_group_waiting(shape):
    config = load_config({"defaults": COSTS | shape | {"strategy": "immediate", "ttl": math.inf}})
    for seed in range(4):
        engine, events = build_engine(config), random_log(shape, random.Random(seed), 9)
        engine.feed(events, range(len(events)))
        left = [events[int(id)] for id in engine.pools["default"].waiting]
        groups = (g for size in range(1, 7) for g in itertools.combinations(left, size))
        assert all(cheapest_split(g, 99, engine.specs.default) == math.inf for g in groups)


@EVERY_SHAPE
def test_the_optimum_is_that_of_all_partitions(shape):
    config = load_config({"defaults": COSTS | shape | {"ttl": 12}})
    spec, events = build_specs(config).default, random_log(shape, random.Random(5), 7)

    @cache
    def least(left):
        if not left:
            return 0.0
        first, rest = events[left[0]], left[1:]
        costs = [len(first.members) * (spec.delay.cost(12) + 40) + least(rest)]
        in_time = [number for number in rest if events[number].time < first.time + 12]
        for others in (g for size in range(6) for g in itertools.combinations(in_time, size)):
            group = [first, *(events[number] for number in others)]
            if sum(len(event.members) for event in group) <= sum(shape["teams"]):
                after = tuple(number for number in rest if number not in others)
                costs.append(cheapest_split(group, group[-1].time, spec) + least(after))
        return min(costs)

    optimum = offline_optimum(events, config)
    assert (optimum.exact, optimum.cost) == (True, pytest.approx(least(tuple(range(7)))))


@EVERY_SHAPE
def test_the_search_lies_between_the_optimum_and_the_strategies(shape, monkeypatch):
    config = load_config({"defaults": COSTS | shape | {"ttl": 15}})
    events = random_log(shape, random.Random(2), 22)
    optimum = offline_optimum(events, config)
    monkeypatch.setattr(exact, "MOST_GROUPS", 0)
    found = offline_optimum(events, config)
    assert (optimum.exact, found.exact, found.is_searched) == (True, False, True)
    assert optimum.cost - 1e-6 <= found.cost < run_strategy(events, config).outcome.cost
