"""What compiling could change. `make test-installed` runs these on the compiled package too."""

import copy
import inspect
import pickle
import sys

import msgspec
import numpy
import pytest

from faulty import FirstCome, Hoarder, engine_with
from streammatch import Arena, Event, Matcher
from streammatch.config import build_specs, load_config
from streammatch.events import encode_json
from streammatch.signals import heed_signals
from streammatch.strategies.registry import strategy_names
from streammatch.testing import check_strategy

COPIERS = [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


def test_a_plugins_methods_may_return_anything():
    check_strategy(FirstCome, "line/one-sided/rules")


def test_a_plugin_may_use_any_kind_of_number_and_reason():
    class Loose(Hoarder):
        def __init__(self, pool):
            super().__init__(pool)
            pool.mine = "an attribute of its own"

        def next_deadline(self):
            return numpy.int64(5) if len(self.pool.waiting) == 2 else numpy.inf

        def wake(self, now):
            self.pool.match(((r,) for r in self.pool.waiting.values()), 7)
            return "done"

    engine = engine_with(Loose)
    for id in "ab":
        engine.submit(Event(id, pool="p"), 0.0)
    engine.finish()
    text = encode_json(engine.take())
    assert (b'"time":5.0,' in text, b'"reason":"7"' in text) == (True, True)


@pytest.mark.parametrize("number", [numpy.float64, numpy.float32, numpy.int64])
@pytest.mark.parametrize("metric", ["line", "euclidean", "geo"])
def test_numpy_values_give_plain_decisions(metric, number):
    def decide(number, text):
        matcher = Matcher.from_config({"defaults": {"strategy": "immediate", "metric": metric}})
        for id, x in (("a", number(1)), ("b", number(2))):
            location = {"line": x, "euclidean": [x, x], "geo": {"lat": x, "lon": x}}[metric]
            event = {"id": text(id), "pool": text("p"), "location": location, "ttl": number(9)}
            decisions = matcher.submit(event | {"time": x}, x)
        return msgspec.json.encode(decisions)

    assert decide(number, numpy.str_) == decide(float, str)


@pytest.mark.parametrize("copier", COPIERS, ids=["deepcopy", "pickle"])
@pytest.mark.parametrize(
    "choice", [*({"strategy": n} for n in strategy_names()), {"teams": [1, 1]}]
)
def test_a_copy_of_a_matcher_goes_on_alike_and_apart(choice, copier):
    settings = {"metric": "line", "cooldown": 3, "ttl": 50} | choice
    first = Matcher.from_config({"defaults": settings})
    events = [
        {"id": n, "time": n / 4, "location": n * 37 % 101, "owner": n % 2, "max_distance": n % 7}
        for n in range(160)
    ]
    for event in events[:100]:
        first.submit(event, event["time"])
    ends = [
        [d for event in events[100:] for d in matcher.submit(event, event["time"])]
        + matcher.finish()
        for matcher in (copier(first), first)
    ]
    assert ends[0] == ends[1] != []


@pytest.mark.parametrize("copier", COPIERS, ids=["deepcopy", "pickle"])
def test_a_copy_keeps_a_plugins_own_attributes(copier):
    engine = engine_with(FirstCome)
    engine.submit(Event("a", pool="p"), 0.0)
    engine.pools["p"].supervisor.strategy.instance.notes = ["kept"]
    twin = copier(engine)
    twin.submit(Event("b", pool="p"), 0.0)
    assert [d.reason for d in twin.take()] == ["first come"]
    assert twin.pools["p"].supervisor.strategy.instance.notes == ["kept"]
    assert list(engine.pools["p"].waiting) == ["a"]


def test_an_arena_can_be_subclassed_to_try_a_strategy():
    class Bench(Arena):
        def pair(self, a, b, reason):
            self.paired = (a.id, b.id)

    engine = engine_with(Hoarder)
    spec = build_specs(load_config()).default
    bench = Bench(spec.metric, spec.delay, False, spec.ttl, 0.0, 0)
    strategy = FirstCome(bench)
    for id in "ab":
        engine.submit(Event(id, pool="p"), 0.0)
        bench.waiting[id] = engine.pools["p"].waiting[id]
        strategy.add(bench.waiting[id], 0.0)
    assert bench.paired == ("a", "b")


def test_signals_are_heeded_in_a_long_run_of_timers():
    """Only a call into plain Python lets a handler run, so there must be such calls."""
    matcher, calls = Matcher.from_config({"defaults": {"strategy": "immediate"}}), []
    for number in range(1000):
        matcher.submit({"id": number, "owner": "x", "ttl": 1 + number}, 0)
    sys.setprofile(lambda frame, *_: frame.f_code is heed_signals.__code__ and calls.append(1))
    try:
        matcher.advance(2000)
    finally:
        sys.setprofile(None)
    assert inspect.isfunction(heed_signals)
    assert calls
