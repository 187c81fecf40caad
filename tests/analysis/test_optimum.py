"""The offline optimum against brute force, networkx and the reference logs."""

import functools
import itertools
import math
import random

import networkx as nx
import pytest

from streammatch.analysis.optimum import distances, offline, offline_optimum
from streammatch.config import build_engine, build_specs, load_config
from streammatch.errors import EventError
from streammatch.eventlog.reader import open_log
from streammatch.events import Event
from streammatch.testing import SCENARIOS
from streammatch.testing.audit import expiry, rule_against
from streammatch.testing.scenarios import make_scenario
from support import REAL_LOGS

LINEAR = {"kind": "linear"}


def config_of(**settings):
    return load_config({"defaults": settings})


def without_cooldown(config):
    return config.model_copy(
        update={"defaults": config.defaults.model_copy(update={"cooldown": 0})}
    )


def spell_out(events, config):
    """Each request's cost alone, those without a ttl, and each allowed pair's cost."""
    spec = build_specs(config).default
    alone, required, gone, since = {}, set(), {}, {}
    for i, request in enumerate(events):
        if request.type != "request":
            continue
        since[i] = min(request.time, math.inf if request.since is None else request.since)
        gone[i], leaves = len(events), max(request.time, expiry(request, spec))
        if leaves == math.inf:
            required.add(i)
            leaves = events[-1].time
        for j, cancel in enumerate(events[i:], start=i):
            named = cancel.id == request.id if cancel.id else cancel.owner == request.owner
            if cancel.type == "cancel" and cancel.pool == request.pool and named:
                gone[i], leaves = min(gone[i], j), min(leaves, cancel.time)
        alone[i] = spec.delay.cost(leaves - since[i]) + spec.unmatched_cost
    pairs = {}
    for i, j in itertools.combinations(alone, 2):
        a, b = events[i], events[j]
        meet = j < gone[i] and b.time < min(expiry(a, spec), expiry(b, spec))
        if meet and rule_against(a, b, spec) is None:
            metric = spec.metric
            distance = metric.distance(metric.locate(a.location), metric.locate(b.location))
            waiting = spec.delay.cost(b.time - since[i]) + spec.delay.cost(b.time - since[j])
            pairs[i, j] = metric.weight * distance + waiting
    return alone, required, pairs


def brute_force(events, config):
    alone, required, pairs = spell_out(events, config)

    @functools.cache
    def best(rest):
        if not rest:
            return 0, 0.0
        i, others = rest[0], rest[1:]
        left, cost = best(others)
        choices = [(left + (i in required), cost + alone[i])]
        for j in (j for j in others if (i, j) in pairs):
            left, cost = best(tuple(k for k in others if k != j))
            choices.append((left, cost + pairs[i, j]))
        return min(choices)

    return best(tuple(alone))[1]


def by_networkx(events, config):
    alone, required, pairs = spell_out(events, config)
    graph = nx.Graph()
    for (i, j), cost in pairs.items():
        gain = round(1e9 * (alone[i] + alone[j] - cost)) + 10**20 * len(required & {i, j})
        graph.add_edge(i, j, weight=gain)
    chosen = [tuple(sorted(pair)) for pair in nx.max_weight_matching(graph)]
    return sum(alone.values()) + sum(pairs[i, j] - alone[i] - alone[j] for i, j in chosen)


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize(
    ("reference", "size", "seeds"), [(brute_force, 13, 2), (by_networkx, 50, 1)]
)
def test_agrees_with_a_reference(name, reference, size, seeds, tmp_path, monkeypatch):
    monkeypatch.setattr("streammatch.analysis.optimum.pricing._LEAF_SIZE", 8)
    monkeypatch.setattr("streammatch.analysis.optimum.pricing._PAIRS_PER_REQUEST", 2)
    for seed in range(seeds):
        scenario = make_scenario(name, seed, size, tmp_path)
        config = without_cooldown(scenario.config)
        optimum = offline_optimum(scenario.events, config)
        assert optimum.exact
        assert optimum.cost == pytest.approx(reference(scenario.events, config), abs=1e-5)
        assert optimum.outcome.cost == pytest.approx(optimum.cost)
        assert optimum.outcome.requests == optimum.requests


@pytest.mark.parametrize("sides", ["one-sided", "two-sided"])
@pytest.mark.parametrize("traffic", ["patient", "expiring", "rules"])
def test_a_search_cut_short_gives_a_labelled_bound(sides, traffic, tmp_path):
    scenario = make_scenario(f"line/{sides}/{traffic}", 0, 400, tmp_path)
    config, ticks = without_cooldown(scenario.config), itertools.count()
    least = offline_optimum(scenario.events, config, seconds=1e9, clock=ticks.__next__).cost
    needed = next(ticks)
    bounds = []
    for share in (0, 0.2, 0.4, 0.6, 0.8):
        clock = itertools.count().__next__
        cut = offline_optimum(scenario.events, config, seconds=share * needed, clock=clock)
        assert cut.caveats == {offline.OUT_OF_TIME}
        bounds.append(cut.cost)
    assert 0.7 * least <= max(bounds) <= least * (1 + 1e-9)


def test_the_trap_pairs_the_first_with_the_last():
    twins = [time for k in range(1, 301) for time in (1000.0 * k, 1000.0 * k + 0.01)]
    events = [Event(str(time), time=time) for time in (0.0, *twins, 301_000.0)]
    expected = 300 * math.log(1.01) + math.log(301_001)
    assert offline_optimum(events, config_of()).cost == pytest.approx(expected)


def test_an_arrival_at_the_moment_of_expiry_misses_it():
    events = [Event("a", time=0.0), Event("b", time=10.0)]
    assert offline_optimum(events, config_of(ttl=10, delay=LINEAR)).cost == 20
    assert offline_optimum(events, config_of(ttl=10.5, delay=LINEAR)).cost == 10


def test_without_a_ttl_it_pairs_even_at_a_loss():
    events = [
        Event("a", time=0.0, location=0, max_distance=1000.0),
        Event("b", time=0.0, location=1000),
        Event("c", time=0.0, location=1001, owner="x"),
        Event("d", time=0.0, location=9000, avoid=("x",), max_distance=8000.0),
        Event("e", time=0.0, location=-1000, max_distance=1000.0),
        Event("f", time=0.0, location=1002, avoid=("x",), max_distance=2.0),
    ]
    optimum = offline_optimum(events, config_of(metric="line"))
    assert (optimum.cost, optimum.outcome.figures()["unmatched"]) == (1001, 2)


def test_leaves_out_what_the_matcher_rejects():
    config = config_of(ttl=50, unmatched_cost=7, delay=LINEAR, metric="line", strategy="immediate")
    events = [
        Event("a", time=0.0, location=1),
        Event("a", time=1.0, location=1),  # still waiting
        EventError("malformed", "not JSON"),
        Event("b", time=2.0, location="high"),
        Event("c", time=3.0, location=2),
        Event("c", time=3.0, location=2),  # a redelivery
        Event("a", time=9.0, location=500),  # the id is free again
        Event("nobody", "cancel", time=10.0),
        Event("a", "cancel", time=11.0),
    ]
    engine = build_engine(config)
    engine.feed(events, range(len(events)))
    optimum = offline_optimum(events, config)
    assert optimum.requests == engine.ledger.tally.admitted == 3
    assert optimum.cost == (3 + 1) + (2 + 7)


def test_a_matching_that_breaks_the_cooldown_is_only_a_bound():
    events = [Event(str(n), time=float(n), owner="ab"[n % 2]) for n in range(4)]
    assert offline_optimum(events, config_of(cooldown=2)).exact
    assert offline_optimum(events, config_of(cooldown=2.5)).caveats == {offline.COOLDOWN}


def test_a_graph_with_too_many_locations_in_use_gets_a_bound(tmp_path, monkeypatch):
    scenario = make_scenario("graph/two-sided/expiring", 0, 100, tmp_path)
    least = offline_optimum(scenario.events, scenario.config).cost
    monkeypatch.setattr(distances, "_MOST_SITES_IN_A_TABLE", 2)
    monkeypatch.setattr(distances, "_LANDMARKS_OF_A_BOUND", 2)
    bound = offline_optimum(scenario.events, scenario.config)
    assert bound.caveats == {offline.LARGE_GRAPH}
    assert 0.8 * least < bound.cost <= least * (1 + 1e-9)


def test_a_python_delay_gives_the_same_as_its_built_in_twin():
    draw = random.Random(0)
    events = [Event(str(n), time=float(n), location=draw.gauss(0, 5)) for n in range(90)]
    costs = [
        offline_optimum(events, config_of(ttl=30, metric="line", delay=delay)).cost
        for delay in (math.log1p, {"kind": "log"})
    ]
    assert costs[0] == pytest.approx(costs[1])


def test_an_empty_log_costs_nothing():
    optimum = offline_optimum([], config_of())
    assert (optimum.cost, optimum.exact) == (0, True)


@pytest.mark.skipif(not REAL_LOGS.is_dir(), reason="the real logs are absent")
@pytest.mark.parametrize(
    ("name", "cost"),
    [("chess-blitz", 40045.8), ("chess-all", 21866.3), ("taxi", 440614.6), ("bikes", 1213812.8)],
)
@pytest.mark.cluster  # slow
def test_reference_logs(name, cost):
    config = load_config(REAL_LOGS / f"{name}.toml")
    with open_log(REAL_LOGS / f"{name}.csv", config) as log:
        events = [event for batch in log.batches() for event in batch.events]
    optimum = offline_optimum(events, config, seconds=math.inf)
    assert optimum.exact
    assert optimum.cost == pytest.approx(cost, abs=0.06)
