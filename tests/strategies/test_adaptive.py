"""What `adaptive` promises beyond the conformance suite, on the virtual clock."""

import itertools
import math
import random

import msgspec
import pytest

from streammatch.config import build_engine, load_config
from streammatch.eventlog.reader import open_log
from streammatch.events import Event
from streammatch.matcher import snapshots
from streammatch.matcher.state import EngineState
from streammatch.strategies.adaptive.places import MAX_PLACES
from streammatch.timers import NEVER
from streammatch.workloads import WORKLOADS, generate
from support import REAL_LOGS, matcher_with, restored

SIDES = ["rider", "driver"]
UNHEDGED = {"name": "adaptive", "hedge": False}
GAMES = {
    "ttl": 600,
    "unmatched_cost": 200,
    "delay": {"kind": "log", "scale": 30},
    "metric": {"kind": "line", "weight": 0.5},
}
ENDLESS_GAMES = GAMES | {"ttl": None, "unmatched_cost": 0}
DELAYS = {
    "log": ({"kind": "log", "scale": 1}, math.log1p),
    "slow log": ({"kind": "log", "scale": 30}, lambda wait: 30 * math.log1p(wait / 30)),
    "root": ({"kind": "power", "exponent": 0.5, "scale": 1}, math.sqrt),
}


def fed(events, **settings):
    engine = build_engine(load_config({"defaults": {"strategy": "adaptive", **settings}}))
    for event in sorted(events, key=lambda event: event.time):
        engine.submit(event, event.time)
    return engine


def replay(events, **settings):
    engine = fed(events, **settings)
    engine.finish()
    return engine.take()


def cost(events, **settings):
    return sum(decision.cost for decision in replay(events, **settings))


def ending(decisions, id):
    return next(decision for decision in decisions if id in decision.requests)


def crowd(count, gap, spread=200, riders=None, seed=0, **fields):
    draw, time, events = random.Random(seed), 0.0, []
    for number in range(count):
        time += draw.expovariate(1 / gap)
        side = None if riders is None else SIDES[draw.random() >= riders]
        location = draw.gauss(1500, spread)
        events.append(Event(f"c{number}", time=time, side=side, location=location, **fields))
    return events


def trap(pairs, period, gap, two_sided, start=0.0):
    twins = [n * period + offset for n in range(1, pairs + 1) for offset in (0, gap)]
    return [
        Event(f"t{n}", time=start + time, side=SIDES[n % 2] if two_sided else None, location=1500)
        for n, time in enumerate([0, *twins, (pairs + 1) * period])
    ]


@pytest.mark.parametrize(("metric", "two_sided"), [("point", False), ("line", True)])
@pytest.mark.parametrize("delay", DELAYS)
@pytest.mark.parametrize(
    ("pairs", "period", "gap"),
    [(200, 1000, 0.01), (600, 1000, 0.01), (200, 1e5, 0.001), (200, 100, 1), (200, 60, 0)],
)
def test_escapes_the_trap(pairs, period, gap, delay, metric, two_sided):
    table, wait_cost = DELAYS[delay]
    optimum = pairs * wait_cost(gap) + wait_cost((pairs + 1) * period)
    events = trap(pairs, period, gap, two_sided)
    paid = cost(events, delay=table, metric=metric, sides=SIDES * two_sided)
    assert paid <= 2 * optimum


def test_escapes_a_trap_that_follows_ordinary_traffic():
    before = crowd(400, gap=1)
    decisions = replay(before + trap(100, 1000, 0.01, False, start=5000))
    long_waits = [d for d in decisions if d.time > 5000 and max(d.waits) > 1]
    assert len(long_waits) <= 3


def test_holds_cost_ordinary_traffic_next_to_nothing():
    events = crowd(2000, gap=5)
    assert cost(events) <= 1.02 * cost(events, strategy="immediate")


@pytest.mark.parametrize("two_sided", [False, True])
def test_two_lone_requests_pair_at_once_by_default(two_sided):
    events = [Event("a", time=0.0, side="rider"), Event("b", time=3.0, side="driver")]
    (match,) = fed(events, sides=SIDES * two_sided).take()
    assert (match.requests, match.time) == (["a", "b"], 3.0)


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("gap", [0, 0.001, 1, 30])
@pytest.mark.parametrize("unmatched_cost", [0, 50])
@pytest.mark.parametrize("share", [0.05, 0.5, 0.99, 1.01])
def test_two_lone_requests_pair_if_that_beats_expiring(share, unmatched_cost, gap, two_sided):
    expiring = 2 * (unmatched_cost + math.log1p(60)) - math.log1p(gap)
    events = [
        Event("a", time=0.0, side="rider", location=0),
        Event("b", time=float(gap), side="driver", location=share * expiring),
    ]
    settings = {"ttl": 60, "unmatched_cost": unmatched_cost, "delay": DELAYS["log"][0]}
    decisions = replay(events, metric="line", sides=SIDES * two_sided, **settings)
    assert [d.type for d in decisions] == (["match"] if share < 1 else ["expired"] * 2)


def test_a_cold_pool_does_not_grab_the_first_far_partner():
    ratings = [1000, 1900, 1005, 1910]
    events = [Event(str(r), time=float(n), location=r) for n, r in enumerate(ratings)]
    assert [d.requests for d in replay(events, **GAMES)] == [["1000", "1005"], ["1900", "1910"]]


def test_without_a_ttl_two_far_requests_pair_soon_after_the_traffic_stops():
    engine = fed(
        [Event(id, time=0.0, location=x) for id, x in [("a", 0), ("b", 1e9)]],
        metric="line",
        strategy=UNHEDGED,
    )
    engine.advance(20)
    assert [d.requests for d in engine.take()] == [["a", "b"]]


def test_without_a_ttl_an_outlier_is_paired_though_the_traffic_goes_on():
    events = [Event("far", time=0.0, location=1e7), *crowd(12_000, gap=1, spread=0)]
    assert ending(fed(events, strategy=UNHEDGED, **ENDLESS_GAMES).take(), "far").type == "match"


@pytest.mark.parametrize(
    ("riders", "settings"),
    [
        *itertools.product([None, 0.5], [GAMES, ENDLESS_GAMES]),
        (None, GAMES | {"unmatched_cost": 2000}),
    ],
)
def test_a_crowd_does_not_rush_a_rare_rating(riders, settings):
    rare = [
        Event("first", time=300.0, side="rider", location=2300),
        Event("second", time=420.0, side="driver", location=2310),
    ]
    events = crowd(1200, gap=0.5, spread=60, riders=riders) + rare
    decisions = replay(events, sides=SIDES * bool(riders), **settings)
    assert ending(decisions, "first").requests == ["first", "second"]


@pytest.mark.parametrize("gap", [0.1, 20])
@pytest.mark.parametrize("riders", [None, 0.5, 0.7])
def test_beats_the_simple_rules(riders, gap):
    events = crowd(1500, gap, riders=riders)
    settings = GAMES | {"sides": SIDES * bool(riders)}
    rivals = [cost(events, strategy=name, **settings) for name in ("immediate", "threshold")]
    assert cost(events, **settings) < min(rivals)


def test_grows_choosier_in_a_rush_hour():
    quiet = crowd(200, gap=60)
    rush = [
        msgspec.structs.replace(event, id=f"rush-{event.id}", time=quiet[-1].time + event.time)
        for event in crowd(1000, gap=0.2, seed=1)
    ]
    matches = [d for d in replay(quiet + rush, **GAMES) if d.type == "match"]
    before = [d.distance for d in matches if d.time <= quiet[-1].time]
    during = [d.distance for d in matches if rush[300].time <= d.time <= rush[-1].time]
    assert sum(during) / len(during) < sum(before) / len(before) / 5


def test_a_burst_is_matched_as_a_whole():
    # Taken in turn, each driver would find only a rider further off, and the last one far away.
    riders = [Event(f"r{n}", time=0.0, side="rider", location=10 * n) for n in range(20)]
    drivers = [Event(f"d{n}", time=0.0, side="driver", location=10 * n + 6) for n in range(20)]
    decisions = replay(
        riders + drivers, sides=SIDES, strategy=UNHEDGED, **GAMES | {"metric": "line"}
    )
    assert sum(d.distance for d in decisions) == 20 * 6
    assert max(d.time for d in decisions) < 1e-5


def test_under_lasting_imbalance_the_dearest_waiter_goes_first():
    riders = [Event(f"r{n}", time=float(n), side="rider") for n in range(50)]
    (match,) = fed([*riders, Event("d", time=50.0, side="driver")], sides=SIDES).take()
    assert match.requests == ["r49", "d"]


@pytest.mark.parametrize(
    ("fields", "sides"), [({"riders": 1}, SIDES), ({"owner": "ann"}, []), ({"max_distance": 0}, [])]
)
def test_no_timer_is_set_while_nobody_can_be_paired(fields, sides):
    engine = fed(crowd(500, gap=1, **fields), sides=sides, **ENDLESS_GAMES)
    assert (engine.ledger.waiting, engine.next_deadline()) == (500, NEVER)


@pytest.mark.parametrize("riders", [None, 0.6])
def test_a_full_map_stays_bounded_and_restores_exactly(riders):
    events = crowd(1600, gap=0.02, spread=2000, riders=riders)
    whole = fed(events[:1200], sides=SIDES * bool(riders), **GAMES)
    whole.take()
    stored = msgspec.msgpack.encode(snapshots.snapshot(whole))
    heir = fed([], sides=SIDES * bool(riders), **GAMES)
    (pool,) = msgspec.msgpack.decode(stored, type=EngineState).pools
    heir.advance(whole.clock)
    assert snapshots.restore_pool(heir, pool)
    for engine in (whole, heir):
        engine.feed(events[1200:], range(400))
        assert (
            engine.pools["default"].supervisor.strategy._cheap.strategy._places.size() == MAX_PLACES
        )
        engine.finish()
    assert heir.take() == whole.take()


@pytest.mark.parametrize(
    ("name", "optimum", "best_tuned"),
    [
        ("chess-blitz", 40_045.8, 1.344),
        ("chess-all", 21_866.3, 1.394),
        ("taxi", 440_614.6, 1.117),
        ("bikes", 1_213_812.8, 1.311),
    ],
)
@pytest.mark.skipif(not REAL_LOGS.is_dir(), reason="the real logs are not here")
@pytest.mark.cluster  # slow
def test_beats_the_best_tuned_rule_on_real_logs(name, optimum, best_tuned):
    config = load_config(REAL_LOGS / f"{name}.toml").with_strategy("adaptive")
    engine = build_engine(config)
    with open_log(REAL_LOGS / f"{name}.csv", config) as log:
        for batch in log.batches():
            engine.feed(batch.events, batch.lines)
    engine.finish()
    assert 1 < engine.ledger.tally.cost / optimum < best_tuned
    assert not engine.ledger.tally.switches


def test_a_crowd_that_came_together_is_not_reviewed_together():
    events = [
        Event(f"r{n}", time=0.0, side=SIDES[n % 2], location=n % 2 * 1e6) for n in range(5200)
    ]
    engine = fed(events, sides=SIDES, strategy=UNHEDGED, **GAMES)
    dues = {request.slot.due for request in engine.pools["default"].waiting.values()}
    assert engine.ledger.waiting == 5200
    assert len(dues) > 500


def test_a_backlog_of_old_requests_is_not_held_for_twins():
    matcher, waiting = matcher_with(strategy="adaptive"), 0
    for number in range(2000):
        now = number // 100 * 0.015
        waiting += 1 - 2 * len(matcher.submit({"id": number, "time": now - 60}, now))
        assert waiting <= 3


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("gap", [0, 5])
@pytest.mark.parametrize(
    "costs", [{}, {"delay": "linear", "ttl": 120}, {"unmatched_cost": 20}, {"ttl": None}], ids=str
)
def test_a_wider_gap_is_never_matched_sooner(costs, gap, two_sided):
    def matched_at(distance):
        events = [
            Event("a", time=0.0, side="rider", location=1000),
            Event("b", time=float(gap), side="driver", location=1000 + distance),
        ]
        first = replay(events, sides=SIDES * two_sided, **GAMES | costs)[0]
        return first.time if first.type == "match" else NEVER

    times = [matched_at(distance) for distance in (0, 10, 100, 200, 400, 700, 1000, 1150, 1500)]
    assert times == sorted(times)
    assert times[2] < 100


def test_when_one_side_surges_and_the_other_follows_it_beats_the_simple_rules():
    rides = {
        "sides": SIDES,
        "ttl": 900,
        "unmatched_cost": 600,
        "delay": {"kind": "log", "scale": 120},
        "metric": {"kind": "geo", "weight": 180},
    }
    chosen = WORKLOADS["surge"].but(count=1000, rate=0.2, period=5000, seed=7)
    events = list(generate(load_config({"defaults": rides}), chosen))
    rivals = [cost(events, strategy=name, **rides) for name in ("immediate", "batch")]
    assert cost(events, strategy=UNHEDGED, **rides) < min(rivals)


@pytest.mark.parametrize("owners", [None, 3])
def test_bursts_on_a_line_cost_no_more_than_by_the_general_solver(owners):
    draw = random.Random(4)
    ratings = [round(draw.gauss(1500, 300)) for _ in range(1200)]

    def paid(metric, place):
        events = [
            Event(str(n), time=n // 60 * 5.0, location=place(x), owner=owners and f"o{n % owners}")
            for n, x in enumerate(ratings)
        ]
        return cost(events, **GAMES | {"metric": {"kind": metric, "weight": 0.5}})

    assert paid("line", float) <= 1.02 * paid("euclidean", lambda x: [x])


def test_settled_prices_restore_exactly_and_follow_a_change_of_pace():
    busy = crowd(1500, gap=0.05)
    engine = fed(busy[:1200], strategy=UNHEDGED, **GAMES)
    traffic, heir = engine.pools["default"].supervisor.strategy._traffic, restored(engine)
    assert traffic.is_settled()
    engine.take()
    for each in (engine, heir):
        each.feed(busy[1200:], range(300))
    assert heir.take() == engine.take()
    for number in range(20):
        engine.submit(Event(f"late{number}", location=1500), busy[-1].time + number)
    assert not traffic.is_settled()
