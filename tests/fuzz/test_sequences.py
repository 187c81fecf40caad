"""Whole sequences of legal but extreme events, under every strategy."""

import math

import msgspec
from hypothesis import strategies as st

from extremes import histories
from fuzzing import fuzz
from streammatch.config import build_specs, load_config
from streammatch.events import event_from_mapping
from streammatch.matcher.engine import Engine
from streammatch.matcher.snapshots import restore_pool, snapshot
from streammatch.matcher.state import EngineState
from streammatch.testing.audit import audit


def decide(specs, events, restore_before=None):
    engine, decisions = Engine(specs), []
    for number, event in enumerate(events):
        if number == restore_before:
            assert engine.ledger.last_fault is None
            decisions += engine.take()
            stored = msgspec.msgpack.encode(snapshot(engine))
            state, engine = msgspec.msgpack.decode(stored, type=EngineState), Engine(specs)
            engine.advance(state.clock)
            assert all(restore_pool(engine, pool) for pool in state.pools)
        engine.feed([event], [number])
    engine.finish()
    assert engine.ledger.last_fault is None
    assert engine.ledger.waiting == 0
    return decisions + engine.take()


@fuzz(history=histories(), restore_before=st.integers(1, 40), examples=150)
def test_every_request_ends_once_by_the_rules_and_a_restore_changes_nothing(
    history, restore_before
):
    settings, fields = history
    specs = build_specs(load_config({"defaults": settings}))
    events = [event_from_mapping(each) for each in fields]
    decisions = decide(specs, events)
    refused = {d.line for d in decisions if d.type == "rejected"}
    assert {d.cause for d in decisions} <= {None, "not_waiting", "bad_location", "unfit_party"}
    ends = [d for d in decisions if d.type != "rejected"]
    audit([e for line, e in enumerate(events) if line not in refused], ends, specs.default)
    for end in ends:
        assert all(0 <= number < math.inf for number in (end.cost, *end.waits))
    assert [d for d in decide(specs, events, restore_before) if d.type != "rejected"] == ends
