import json
import math
import random
import tomllib
from functools import cache
from pathlib import Path

import pytest

from hostile_logs import replayed
from plain_counters import Simulator
from streammatch.analysis.optimum import offline_optimum
from streammatch.config import build_engine, load_config
from streammatch.events import Event
from support import decide, matcher_with

VECTORS = json.loads((Path(__file__).parent / "vectors.json").read_text())
SIDES = ["rider", "driver"]


def assert_same_ends(decisions, expected):
    ends = [d for d in decisions if d.type not in ("rejected", "unmatched")]
    actual = sorted((d.type, sorted(d.requests), d.time) for d in ends)
    assert [end[:2] for end in actual] == [end[:2] for end in sorted(expected)]
    times = [float(end[2]) for end in sorted(expected)]
    assert [end[2] for end in actual] == pytest.approx(times, abs=1e-6, rel=0)


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: case["name"])
def test_reference_vectors(case):
    decisions = decide(case["events"], **tomllib.loads(case["config"])["defaults"])
    assert_same_ends(
        decisions, [("match", sorted(m["requests"]), m["time"]) for m in case["matches"]]
    )


def random_tree(draw, node="root", weight=32.0):
    for child in (f"{node}{n}" for n in range(draw.randint(2, 3))):
        own = weight * draw.choice([0.5, 0.375, 0.25, 0.125])
        yield [node, child, own]
        if own > 1 and draw.random() < 0.5:
            yield from random_tree(draw, child, own)


@pytest.mark.parametrize("origin", [0, 1_700_000_000])
@pytest.mark.parametrize("sides", [[], SIDES], ids=["one-sided", "two-sided"])
@pytest.mark.parametrize("on_tree", [False, True], ids=["point", "tree"])
def test_agrees_with_the_plain_simulator(on_tree, sides, origin):
    for seed in range(30):
        draw = random.Random(seed)
        slopes = [1, draw.choice([0.5, 0.25]), 0.125, 0.03125]
        lengths = [draw.randint(1, 8) / 2, draw.randint(2, 12), draw.randint(8, 40)]
        edges = list(random_tree(draw)) if on_tree else []
        leaves = sorted({edge[1] for edge in edges} - {edge[0] for edge in edges})
        ttl = draw.choice([None, 8, 50])
        time, events = origin, []
        for number in range(40):  # on a grid of times, so that all kinds of ties are common
            time += draw.choice([0, 0, 0.25, 0.5, 1, 2, 4, 16])
            events.append({"id": f"r{number}", "time": time, "side": draw.choice(SIDES)})
            events[-1] |= {"location": draw.choice(leaves)} if on_tree else {}
            if draw.random() < 0.15:
                id = f"r{max(0, number - draw.randrange(4))}"
                events.append({"type": "cancel", "id": id, "time": time})
        metric = {"kind": "tree", "edges": edges} if on_tree else "point"
        delay = {"kind": "piecewise", "slopes": slopes, "lengths": lengths}
        decisions = decide(
            events, sides=sides, ttl=ttl, unmatched_cost=100, delay=delay, metric=metric
        )
        assert_same_ends(decisions, Simulator(slopes, lengths, edges, sides, ttl).run(events))


def brute_force(times, cost):
    @cache
    def cheapest(left):
        if not left:
            return 0.0
        first, *rest = left
        return min(
            cost(times[other] - times[first]) + cheapest(tuple(r for r in rest if r != other))
            for other in rest
        )

    return cheapest(tuple(range(len(times))))


def test_one_location_costs_at_most_36_times_the_optimum():
    slopes, lengths = [1, 0.25, 0.0625, 0.01], [1, 6, 40]
    delay = {"kind": "piecewise", "slopes": slopes, "lengths": lengths}

    def cost(wait):
        starts = [0, 1, 7, 47, math.inf]
        return sum(s * max(0, min(wait, starts[k + 1]) - starts[k]) for k, s in enumerate(slopes))

    ratios = []
    for seed in range(200):
        draw = random.Random(seed)
        times = [0.0]
        for _ in range(11):
            times.append(times[-1] + 10 ** draw.uniform(-2, 2.5))
        decisions = decide([{"id": n, "time": t} for n, t in enumerate(times)], delay=delay)
        assert [decision.type for decision in decisions] == ["match"] * 6
        ratios.append(sum(decision.cost for decision in decisions) / brute_force(times, cost))
    assert 1 - 1e-9 <= min(ratios) < max(ratios) <= 36


def trap_ratio(strategy, pairs):
    twins = [1000.0 * n + gap for n in range(1, pairs) for gap in (0, 0.01)]
    times = [0.0, *twins, 1000.0 * pairs]
    optimum = (pairs - 1) * math.log1p(0.01) + math.log1p(times[-1])
    decisions = decide([{"id": n, "time": t} for n, t in enumerate(times)], strategy=strategy)
    return sum(decision.cost for decision in decisions) / optimum


def test_the_trap_catches_immediate_but_not_the_counters():
    assert all(trap_ratio("counters", pairs) < 3 for pairs in (20, 200, 2000))
    assert [round(trap_ratio("immediate", n)) for n in (200, 2000)] == [97, 402]


@pytest.mark.parametrize(("pair", "taken"), [("newest", "b"), ("oldest", "a")])
def test_whom_a_newcomer_takes(pair, taken):
    events = [("a", "rider"), ("b", "rider"), ("c", "driver")]
    events = [{"id": id, "side": side, "time": 0} for id, side in events]
    match = decide(events, sides=SIDES, strategy={"name": "counters", "pair": pair})[0]
    assert match.requests == [taken, "c"]


def test_two_of_one_owner_do_not_block_a_stranger():
    for arrival in (0.1, 5, 5000):
        events = [{"id": id, "owner": "x", "time": 0} for id in "ab"]
        match, leftover = decide([*events, {"id": "c", "time": arrival}])
        assert (match.type, match.requests[1], leftover.type) == ("match", "c", "unmatched")


def test_a_lone_request_sets_no_timer():
    matcher = matcher_with()
    matcher.submit({"id": "a"}, 0)
    assert matcher.next_deadline() is None


@pytest.mark.parametrize(
    "places",
    [
        [(10, 179.999), (10, -179.999), (10, 170), (10, -170)],
        [(89.999, 0), (89.999, 180), (80, 0), (80, 180)],
    ],
    ids=["date line", "pole"],
)
def test_neighbours_across_a_seam_of_the_globe_meet_first(places):
    events = [
        {"id": n, "time": 0, "location": {"lat": lat, "lon": lon}}
        for n, (lat, lon) in enumerate(places)
    ]
    first = decide(events, metric="geo", delay="linear")[0]
    assert (first.requests, first.distance) == (["0", "1"], pytest.approx(0.22, abs=0.01))


@pytest.mark.cluster  # slow
def test_an_endless_line_leaves_a_bounded_number_of_counters():
    settings = {"strategy": "counters", "metric": "line"}
    engine = build_engine(load_config({"defaults": settings}))
    for number in range(100_002):  # each pair leaves a level behind, in a place of its own
        engine.submit(Event(str(number), location=float(number // 2)), number * 1e-4)
    saved = engine.pools["default"].supervisor.strategy.snapshot()
    assert 10_000 < len(saved.counters) <= 50_002


@pytest.mark.parametrize(("distance", "matched"), [(0, True), (440, True), (460, False)])
def test_two_who_would_both_expire_get_a_last_call_if_that_is_cheaper(distance, matched):
    # Expiring would cost 2 * 200, and d's further wait 30 * ln(630 / 130) = 47.
    events = [
        {"id": "r", "time": 0, "side": "rider", "location": 0},
        {"id": "d", "time": 500, "side": "driver", "location": distance},
    ]
    settings = {"sides": SIDES, "ttl": 600, "unmatched_cost": 200, "metric": "line"}
    strategy = {"name": "counters", "scale": 100}
    first = decide(events, delay={"kind": "log", "scale": 30}, strategy=strategy, **settings)[0]
    assert first.type == ("match" if matched else "expired")
    assert (first.time < 600, first.time) == (matched, pytest.approx(600, abs=1e-5))


@pytest.mark.parametrize("sides", [[], SIDES], ids=["one-sided", "two-sided"])
@pytest.mark.parametrize("delay", ["linear", "log", "power"])
@pytest.mark.parametrize(
    ("metric", "location"), [("line", 5), ("euclidean", [1, 2]), ("geo", {"lat": 1, "lon": 2})]
)
def test_one_location_on_a_grid_is_served_as_at_a_point(metric, location, delay, sides):
    draw, time, events = random.Random(3), 0.0, []
    for number in range(40):
        time += 10 ** draw.uniform(-2, 3)
        events.append(
            {"id": number, "time": time, "side": draw.choice(SIDES), "location": location}
        )
    on_grid, at_point = (
        decide(events, metric=m, delay=delay, sides=sides) for m in (metric, "point")
    )
    assert [(d.requests, d.time) for d in on_grid] == [(d.requests, d.time) for d in at_point]


@pytest.mark.parametrize("delay", ["linear", "log"])
def test_a_far_location_does_not_lift_those_who_wait_out_of_reach(delay):
    places = [(0, 0), (1, 1e9), (1, 1e9), (2, 0)]
    events = [{"id": n, "time": t, "location": x} for n, (t, x) in enumerate(places)]
    decisions = decide(events, metric="line", delay=delay)
    assert [d.requests for d in decisions] == [["1", "2"], ["0", "3"]]
    assert decisions[-1].time < 5


@pytest.mark.parametrize("sides", [[], SIDES], ids=["one-sided", "two-sided"])
@pytest.mark.parametrize("delay", ["linear", "log"])
def test_a_grid_that_keeps_growing_stays_near_the_optimum(delay, sides):
    config = {"strategy": "counters", "metric": "line", "delay": delay, "sides": sides}
    for seed in range(15):
        draw, time, events = random.Random(seed), 0.0, []
        for number in range(24):
            time += 10 ** draw.uniform(-2, 2)
            location = draw.choice([0, 1, 3 ** (number // 2)])
            events.append(Event(str(number), time=time, side=SIDES[number % 2], location=location))
        engine = replayed(events, config, "counters")
        best = offline_optimum(events, load_config({"defaults": config})).cost
        assert engine.ledger.tally.cost <= 8 * best
