"""Legal input at the edge of what a float, or a crowd, can hold."""

import inspect
import itertools
import random
import sys

import pytest

from crowded_logs import CROWDS, GAMES
from streammatch import Event, Matcher
from streammatch.config import build_engine, load_config
from streammatch.domain.rules import Rules
from streammatch.events import event_from_mapping
from streammatch.matcher.snapshots import snapshot
from streammatch.strategies.registry import strategy_names
from support import restored

EVERY_STRATEGY = pytest.mark.parametrize("strategy", strategy_names())


def engine_of(strategy, **settings):
    return build_engine(load_config({"defaults": GAMES | {"strategy": strategy} | settings}))


@EVERY_STRATEGY
@pytest.mark.parametrize("ttl", [1e11, 1e300, sys.float_info.max])
@pytest.mark.parametrize("far", [5300, 50890])
def test_a_ttl_too_large_to_matter_counts_as_none(strategy, ttl, far):
    is_bounded = strategy in ("adaptive", "counters")  # these wait until that costs the distance
    engine = engine_of(strategy, delay="linear" if is_bounded else GAMES["delay"])
    engine.submit(Event("a", location=0, ttl=ttl), 0)
    engine.submit(Event("b", location=far, ttl=ttl), 0)
    engine.submit(Event("c", location=0, pool="other"), 10)
    decisions = engine.take()
    engine = restored(engine)
    engine.finish()
    ends = {tuple(d.requests): d for d in decisions + engine.take()}
    assert (ends["a", "b"].time < 1e6, ends["c",].time) == (True, 610)
    assert not engine.ledger.tally.faults


@EVERY_STRATEGY
def test_two_of_one_side_with_endless_ttls_are_left_over(strategy):
    engine = engine_of(strategy, sides=["a", "b"], delay={"kind": "linear", "slope": 2})
    for now, x in enumerate([0, 1666]):
        engine.submit(Event(str(now), side="a", location=x, ttl=sys.float_info.max), now)
    engine.finish()
    assert [(d.type, d.cost) for d in engine.take()] == [("unmatched", 202), ("unmatched", 200)]


@EVERY_STRATEGY
@pytest.mark.parametrize("now", [1.7e18, -1.7e18, 1e60])
def test_a_clock_too_coarse_for_any_wait_still_ends_everyone(strategy, now):
    matcher = Matcher.from_config({"defaults": {"strategy": strategy, "metric": "line"}})
    decisions = [d for x in range(4) for d in matcher.submit({"id": x, "location": x * 9}, now)]
    assert [d.type for d in decisions + matcher.finish()] == ["match"] * 2


def test_counters_on_a_grid_of_more_cells_than_64_bits_count_are_restored():
    engine = engine_of({"name": "counters", "cell": 1e-9})
    engine.submit(Event("a", location=-1e15), 0.0)
    heir = restored(engine)
    assert (snapshot(heir), engine.ledger.tally.faults) == (snapshot(engine), {})


@EVERY_STRATEGY
def test_two_owners_crowds_all_meet_in_turn_and_through_restores(strategy):
    """The first of them can meet nobody, so a cool-down's end must look past those."""

    def run(restoring):
        engine, decisions = engine_of(strategy, cooldown=2, ttl=None), []
        for n in range(120):
            loner = {"location": 1e4 + n, "max_distance": 0.0} if n < 70 else {"location": 0}
            engine.submit(Event(str(n), owner="xy"[n % 2], **loner), 0)
        for now in range(1, 40):
            engine.advance(now + 0.5)
            decisions += engine.take()
            engine = restored(engine) if restoring else engine
        engine.finish()
        return decisions + engine.take()

    decisions = run(restoring=False)
    times = [d.time for d in decisions if d.type == "match"]
    assert len(times) == 25
    assert all(later >= earlier + 2 for earlier, later in itertools.pairwise(times))
    assert run(restoring=True) == decisions


@EVERY_STRATEGY
@pytest.mark.parametrize("crowd", ["avoid lists", "mixed rules", "cool-down", "end of input"])
@pytest.mark.skipif(not inspect.isfunction(Rules.allow), reason="compiled calls are not counted")
def test_the_rules_are_asked_no_more_often_in_a_larger_crowd(strategy, crowd, monkeypatch):
    def questions(size):
        calls = itertools.count()
        monkeypatch.setattr(Rules, "allow", lambda *args: next(calls) >= 0 and allow(*args))
        engine = engine_of(strategy, **CROWDS[crowd].settings)
        events = [event_from_mapping(e) for e in CROWDS[crowd].events(size, random.Random(1))]
        engine.feed(events, range(size))
        engine.finish()
        return next(calls) / size

    allow = Rules.allow
    assert questions(800) <= 2 * max(questions(200), 10)
