"""Every registered strategy passes the conformance suite, and the suite catches planted faults."""

import itertools
import os
import subprocess
import sys

import msgspec
import pytest

from streammatch.config import build_specs, load_config
from streammatch.events import Decision, Event
from streammatch.strategies.base import Strategy
from streammatch.strategies.registry import strategy_names
from streammatch.testing import SCENARIOS, check_strategy
from streammatch.testing.audit import audit
from streammatch.timers import NEVER


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("strategy", strategy_names())
def test_conforms(strategy, scenario):
    check_strategy(strategy, scenario, events=250 if scenario.startswith("line") else 50)


DIGEST = """
import pathlib, sys, zlib
from streammatch.config import build_engine
from streammatch.strategies.registry import strategy_names
from streammatch.testing.scenarios import make_scenario

scenario = make_scenario("line/one-sided/rules", 0, 300, pathlib.Path())
for name in strategy_names():
    engine = build_engine(scenario.config.with_strategy(name))
    engine.feed(scenario.events, range(300))
    engine.finish()
    print(name, zlib.crc32(repr(engine.take()).encode()))
print({"pytest", "hypothesis"} & set(sys.modules))
"""


def test_another_process_decides_alike_and_needs_no_test_library():
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", DIGEST], env=os.environ | {"PYTHONHASHSEED": seed}, text=True
        )
        for seed in "12"
    )
    assert first == second
    assert first.endswith("set()\n")


class Idle(Strategy):
    def add(self, request, now):
        pass


class Eager(Strategy):
    """Conforms, as long as its reasons do."""

    def add(self, request, now):
        for other in self.pool.waiting.values():
            if self.pool.may_pair(other, request):
                self.pool.pair(other, request, self.reason())
                return

    def reason(self):
        return "first come"


class Restless(Idle):
    due = 0.0

    def wake(self, now):
        self.due = now + 1000

    def next_deadline(self):
        return self.due if self.pool.waiting else NEVER


class Polling(Eager):
    def next_deadline(self):
        return 1e10


class Lawless(Idle):
    def add(self, request, now):
        if len(self.pool.waiting) == 2:
            self.pool.pair(*self.pool.waiting.values(), "first come")


class Counting(Eager):
    """Puts a running number in each reason."""

    def __init__(self, pool):
        super().__init__(pool)
        self.numbers = itertools.count()

    def reason(self):
        return str(next(self.numbers))


class Sharing(Counting):
    shared = itertools.count()

    def __init__(self, pool):
        super().__init__(pool)
        self.numbers = self.shared


class Nosy(Counting):
    def explain(self, request, now):
        return f"is asked about as number {next(self.numbers)}"


class Unstorable(Eager):
    def snapshot(self):
        return self


class Unrestorable(Eager):
    def restore(self, state, now):
        raise KeyError("level")


@pytest.mark.parametrize(
    ("strategy", "complaint"),
    [
        (Idle, "left waiting for ever"),
        (Restless, "keeps waking"),
        (Polling, "nobody waits"),
        (Lawless, "the rules forbid"),
        (Sharing, "a second run changes"),
        (Nosy, "calling explain, changes"),
        (Counting, "snapshot and restore changes"),
        (Unstorable, "not plain data"),
        (Unrestorable, "restore fails"),
    ],
)
def test_catches_a_faulty_strategy(strategy, complaint):
    traffic = "rules" if strategy is Lawless else "patient"
    with pytest.raises(AssertionError, match=complaint):
        check_strategy(strategy, f"line/one-sided/{traffic}")


@pytest.mark.parametrize(
    ("change", "matches", "complaint"),
    [
        ({}, ["ab"], "c ends in 0"),
        ({}, ["ab", "cd", "ad"], "a ends in 2"),
        ({"owner": "y"}, ["ab", "cd"], "common owner"),
        ({"avoid": ("y",)}, ["ab", "cd"], "avoid"),
        ({"max_distance": 0.5}, ["ab", "cd"], "max_distance"),
        ({"ttl": 1.0}, ["ab", "cd"], "a is not waiting"),
        ({}, ["ab", "cd"], "cool-down"),
    ],
)
def test_the_audit_catches_a_faulty_matcher(change, matches, complaint):
    spec = build_specs(load_config({"defaults": {"metric": "line", "cooldown": 5}})).default
    events = [Event(id, time=0.0, location=n, owner="xy"[n % 2]) for n, id in enumerate("abcd")]
    events[0] = msgspec.structs.replace(events[0], **change)
    decisions = [Decision("match", pair, "default", 1.0, list(pair)) for pair in matches]
    with pytest.raises(AssertionError, match=complaint):
        audit(events, decisions, spec)
