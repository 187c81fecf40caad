"""The hedge's bound, and how it behaves where the bound says nothing."""

import random

import msgspec
import pytest

import hostile_logs as hostile
from hostile_logs import Act, Step, replayed
from streammatch.config import build_engine, load_config
from streammatch.events import Event
from streammatch.matcher import snapshots
from streammatch.matcher.inspection import describe_pool, describe_request
from streammatch.runtime.metrics import Metrics
from streammatch.runtime.monitor import Monitor
from streammatch.strategies.hedge import shadow
from streammatch.testing.audit import audit
from support import restored

UNHEDGED = {"name": "adaptive", "hedge": False}
LINE = hostile.settings("linear", two_sided=False)
CROSSED_TWINS = [Step(99.989, 0, 0), Step(0.001, 10, 1), Step(0.009, 0, 1), Step(0.001, 10, 0)]
EVERY_KIND = [(delay, two_sided) for delay in hostile.DELAYS for two_sided in (False, True)]


def ordinary(count, seed=0):
    draw = random.Random(seed)
    return Act([Step(draw.expovariate(1), draw.gauss(5, 10), n % 2) for n in range(count)], 1)


def cost(acts, pool, strategy="adaptive"):
    return replayed(hostile.events_of(acts), pool, strategy).ledger.tally.cost


def engine_for(pool):
    return build_engine(load_config({"defaults": pool}))


@pytest.mark.parametrize(("delay", "two_sided"), EVERY_KIND)
def test_the_bound_holds_on_random_logs(delay, two_sided):
    pool, draw = hostile.settings(delay, two_sided), random.Random(1)
    ratios = [hostile.ratio(hostile.random_acts(draw, 12), pool) for _ in range(30)]
    assert max(ratios) <= hostile.FACTOR == 19.5


@pytest.mark.parametrize(("delay", "two_sided"), EVERY_KIND)
def test_the_bound_holds_on_logs_that_were_searched_for(delay, two_sided):
    pool = hostile.settings(delay, two_sided)
    against_hedge, _ = hostile.search(pool, seed=0, trials=30, most_times=4)
    _, against_forecast = hostile.search(pool, seed=1, trials=30, most_times=4, strategy=UNHEDGED)
    assert max(against_hedge, hostile.ratio(against_forecast, pool)) <= hostile.FACTOR


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("expiry", [{}, {"ttl": 50}, {"ttl": 600, "unmatched_cost": 200}])
def test_crossed_twins_cost_at_most_four_times_the_optimum(expiry, two_sided):
    pool, optimum = hostile.settings("linear", two_sided) | expiry, 600 * 0.02
    assert cost([Act(CROSSED_TWINS, 600)], pool) <= 4 * optimum


def test_without_the_hedge_crossed_twins_break_the_bound():
    assert hostile.ratio([Act(CROSSED_TWINS, 100)], LINE, UNHEDGED) > 10 * hostile.FACTOR


def test_a_long_cheap_past_buys_hostile_traffic_no_more_than_a_short_one():
    def excess(past):
        before = [ordinary(past)]
        return cost([*before, Act(CROSSED_TWINS, 300)], LINE) - cost(before, LINE)

    assert excess(3000) < 1.5 * excess(600) < 0.5 * 300 * 20


def test_the_counters_lead_while_traffic_is_hostile_and_everyone_is_told():
    engine = engine_for(LINE)
    events = hostile.events_of([Act(CROSSED_TWINS, 20), ordinary(2000)])
    engine.feed(events[:77], range(77))
    pool = engine.pools["default"]
    assert describe_pool(pool, engine.clock)["leader"] == "counters"
    assert describe_request(pool, "76", engine.clock)["waits_for"].startswith("counters lead: ")
    assert all(decision.reason.startswith("counters lead: ") for decision in engine.take()[2:])
    assert engine.ledger.tally.switches == {"counters": 1}
    monitor = Monitor()
    monitor.engines[0] = engine
    led = [m for m in Metrics(monitor).collect() if m.name == "streammatch_pools_led_by_counters"]
    assert led[0].samples[0].value == 1

    engine.feed(events[77:], range(len(events)))
    assert describe_pool(pool, engine.clock)["leader"] == "adaptive"
    assert not any("counters" in decision.reason for decision in engine.take()[200:])
    assert engine.ledger.tally.switches == {"counters": 1, "adaptive": 1}


@pytest.mark.parametrize("two_sided", [False, True])
def test_once_under_way_ordinary_traffic_is_decided_as_without_the_hedge(two_sided):
    events, pool = hostile.events_of([ordinary(1000)]), hostile.settings("log", two_sided)
    hedged, alone = (replayed(events, pool, s).take() for s in ("adaptive", UNHEDGED))
    assert hedged[20:] == alone[20:]


def troubled(seed):
    """Hostile and ordinary by turns, with cancels, rules, ids that come again, and old waits."""
    draw, events = random.Random(seed), []
    acts = [Act(CROSSED_TWINS, 6), ordinary(260, seed), Act(CROSSED_TWINS, 90), ordinary(40)]
    for event in hostile.events_of(acts):
        changes = {"id": str(int(event.id) % 70), "owner": f"o{draw.randrange(40)}"}
        for field, value in (
            ("ttl", draw.uniform(0.005, 9)),
            ("since", event.time - draw.random() / 50),
            ("max_distance", 6.0),
            ("avoid", ("o1", "o2", "o3")),
        ):
            changes |= {field: value} if draw.random() < 0.04 else {}
        events.append(msgspec.structs.replace(event, **changes))
        if draw.random() < 0.04:
            events.append(Event(draw.choice(events[-4:]).id, type="cancel", time=event.time))
    return events


@pytest.mark.parametrize("fair", [False, True])
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_switches_lose_nobody_and_restore_exactly_whatever_breaks_the_paths(seed, two_sided, fair):
    pool = hostile.settings("linear", two_sided) | {"ttl": 30, "cooldown": 2, "fair": fair}
    events, draw = troubled(seed), random.Random(seed)
    whole = replayed(events, pool)
    assert whole.ledger.tally.switches
    engine, decisions = engine_for(pool), []
    for event in events:
        engine.offer(event, event.time)
        if draw.random() < 0.1:
            decisions += engine.take()
            assert not engine.ledger.tally.faults
            engine = restored(engine)
    engine.finish()
    ends = [d for d in decisions + engine.take() if d.type != "rejected"]
    assert ends == [d for d in whole.take() if d.type != "rejected"]
    assert sum(len(d.requests) for d in ends) == whole.ledger.tally.admitted


def test_nobody_is_left_waiting_when_a_rule_forbids_the_pair_that_a_switch_brings():
    switches = 0
    for seed in range(8):
        draw = random.Random(seed)
        events = [
            msgspec.structs.replace(event, owner=f"o{draw.randrange(12)}")
            for event in hostile.events_of([ordinary(60, seed), Act(CROSSED_TWINS, 120)])
        ]
        engine = replayed(events, LINE)
        decisions, owners = engine.take(), {event.id: event.owner for event in events}
        audit(events, decisions, engine.specs.default)
        switches += len(engine.ledger.tally.switches)
        assert len({owners[d.requests[0]] for d in decisions if d.type == "unmatched"}) <= 1
    assert switches


def test_a_far_pair_is_held_until_its_waits_justify_the_distance():
    engine = engine_for(LINE)
    engine.feed([Event("a", time=0.0, location=0), Event("b", time=0.0, location=1000)], [1, 2])
    engine.advance(20)
    assert "is held" in describe_request(engine.pools["default"], "a", 20)["waits_for"]
    engine.finish()
    assert 1000 / 16 < engine.take()[0].time < 1000 / 8


def test_an_outlier_that_cannot_be_afforded_keeps_nobody_waiting_with_it():
    quiet = [Step(0, 1e9, 0), Step(0, 0, 0), Step(100, 0, 0)]
    events = hostile.events_of([Act(quiet, 1), Act([Step(1, 0, 0)], 40)])[:43]
    engine = engine_for({"metric": "line"})
    engine.feed(events, range(43))
    assert "1" in {id for decision in engine.take() for id in decision.requests}
    assert "0" in engine.pools["default"].waiting


def test_it_takes_over_what_the_forecast_alone_has_stored(caplog):
    events = hostile.events_of([ordinary(700)])
    alone, heir = engine_for(LINE | {"strategy": UNHEDGED}), engine_for(LINE)
    alone.feed(events[:600], range(600))
    alone.take()
    stored = msgspec.msgpack.encode(snapshots.snapshot(alone))
    snapshots.restore(heir, msgspec.msgpack.decode(stored, type=snapshots.EngineState))
    for engine in (alone, heir):
        engine.feed(events[600:], range(100))
        engine.finish()
    assert [d.requests for d in heir.take()][5:] == [d.requests for d in alone.take()][5:]
    assert (heir.ledger.tally.switches, caplog.text) == ({}, "")


def test_a_shadow_does_not_keep_ever_more_of_those_who_have_left():
    if not shadow.__file__.endswith(".py"):
        pytest.skip("a compiled constant cannot be lowered")
    # Its strategy is made to match nobody, so that every copy outlives its original.
    engine = engine_for({"metric": "line", "strategy": "adaptive"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shadow, "MAX_EXTRA_COPIES", 50)
        engine.submit(Event("first", location=0), 0.0)
        hedge = engine.pools["default"].supervisor.strategy
        hedge._safe.strategy.add = lambda request, now: None
        hedge._safe.strategy.withdraw = lambda request, now: None
        for number in range(2000):
            engine.submit(Event(str(number), location=number % 7), float(number))
    assert not engine.ledger.tally.faults
    assert len(hedge._safe.waiting) < 500
