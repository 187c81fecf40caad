import statistics
from collections import Counter
from itertools import islice

import pytest

from streammatch.config import load_config
from streammatch.errors import ConfigError
from streammatch.workloads import WORKLOADS, Workload, generate

SIDED = {"defaults": {"sides": ["rider", "driver"]}}


def events_of(name, config=SIDED, **changes):
    return list(generate(load_config(config), WORKLOADS[name].but(**changes)))


@pytest.mark.parametrize("name", WORKLOADS)
def test_every_workload_is_seeded_and_in_order(name):
    events = events_of(name, count=300, seed=3)
    assert events == events_of(name, count=300, seed=3)
    assert (events == events_of(name, count=300, seed=4)) == (name == "trap")
    assert [event.time for event in events] == sorted(event.time for event in events)
    assert len({event.id for event in events if event.type in ("request", "backfill")}) == 300


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize(
    "metric",
    [
        {"kind": "line"},
        {"kind": "geo"},
        {"kind": "euclidean", "dimensions": 5},
        {"kind": "tree", "edges": [["root", "a", 1], ["root", "b", 1]]},
    ],
    ids=lambda metric: metric["kind"],
)
def test_locations_fit_each_pools_metric(metric, uniform):
    pools = {"own": {"metric": metric}, "rated": {"metric": "line"}}
    config = load_config({"pools": pools})
    metrics = {name: config.pool(name).metric.build() for name in pools}
    events = events_of("city", config, count=200, uniform=uniform)
    points = {(event.pool, metrics[event.pool].locate(event.location).x) for event in events}
    assert min(Counter(pool for pool, _ in points)[name] for name in pools) > 1


@pytest.mark.parametrize("name", ["steady", "daily", "bursts"])
def test_rate_is_the_mean(name):
    events = events_of(name, count=None, duration=200, rate=50, period=50)
    assert len(events) == pytest.approx(10_000, rel=0.04)


def test_the_day_and_the_bursts_have_their_shape():
    def tenths(name):
        return Counter(int(event.time % 10) for event in events_of(name, rate=100, period=10))

    assert tenths("bursts")[9] / tenths("bursts")[3] == pytest.approx(10, rel=0.2)
    assert tenths("daily")[5] > 5 * tenths("daily")[0]


def test_ratings_imbalance_and_pool_sizes():
    ratings = [event.location for event in events_of("ratings")]
    assert statistics.mean(ratings) == pytest.approx(1500, abs=10)
    assert statistics.stdev(ratings) == pytest.approx(300, abs=10)
    assert Counter(e.side for e in events_of("imbalance"))["rider"] == pytest.approx(7000, abs=150)
    sizes = sorted(Counter(event.pool for event in events_of("pools")).values())
    assert len(sizes) == 100
    assert sizes[-1] > 30 * sizes[0]


def test_a_cancel_follows_its_request():
    seen = set()
    cancels = 0
    for event in events_of("cancels", pools=3):
        if event.type == "cancel":
            seen.remove((event.pool, event.id))
            cancels += 1
        else:
            seen.add((event.pool, event.id))
    assert cancels == pytest.approx(2000, abs=150)


def test_the_trap():
    events = events_of("trap", {"defaults": {"sides": ["a", "b"], "metric": "geo"}}, count=6)
    assert [event.time for event in events] == [0, 1000, 1000.01, 2000, 2000.01, 3000]
    assert "".join(event.side for event in events) == "ababab"
    assert all(event.location == events[0].location for event in events)


def test_an_endless_workload_streams():
    assert len(list(islice(generate(load_config(), Workload(count=None)), 5))) == 5


def test_wrong_settings_are_named():
    with pytest.raises(ConfigError, match="rate must be"):
        Workload(rate=float("nan"))
    with pytest.raises(ConfigError, match="two sides"):
        events_of("imbalance", {})


@pytest.mark.parametrize(("name", "early", "late"), [("surge", 0.27, 0.53), ("tide", 0.25, 0.75)])
def test_one_side_is_ahead_and_then_the_other(name, early, late):
    config = load_config({"defaults": {"sides": ["rider", "driver"]}})
    events = list(generate(config, WORKLOADS[name].but(count=None, duration=7200)))

    def riders_around(phase):
        sides = [event.side for event in events if abs(event.time / 7200 - phase) < 0.04]
        return sides.count("rider") / len(sides)

    assert len(events) == pytest.approx(0.5 * 7200, rel=0.05)
    assert riders_around(early) > 0.68 > 0.32 > riders_around(late)
    with pytest.raises(ConfigError, match=f"a {name} needs two sides"):
        generate(load_config(), WORKLOADS[name])
