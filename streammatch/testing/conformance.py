"""Run a strategy through one scenario in several ways, all of which must decide alike."""

import itertools
import random
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from streammatch.config import build_specs
from streammatch.errors import StrategyError
from streammatch.events import Decision, Event
from streammatch.matcher import snapshots
from streammatch.matcher.engine import Engine
from streammatch.matcher.spec import Specs
from streammatch.matcher.state import EngineState
from streammatch.strategies.base import Strategy
from streammatch.strategies.registry import as_plugin, find_strategy
from streammatch.testing.audit import audit, require
from streammatch.testing.scenarios import Scenario, make_scenario
from streammatch.timers import NEVER

_MOST_WAKES_AFTER_THE_END = 100_000
_SNAPSHOTS = 12

# Called before each event with the engine and the event's time; returns the engine to go on with.
_Meddler = Callable[[Engine, float], Engine]


def check_strategy(
    strategy: str | type[Strategy],
    scenario: str,
    options: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    events: int = 150,
) -> None:
    """Raise `AssertionError` unless the strategy, a class or a registered name, conforms.

    `scenario` is one of `SCENARIOS` or `TEAM_SCENARIOS`; `seed` and `events` vary its log.
    """
    with tempfile.TemporaryDirectory() as folder:
        made = make_scenario(scenario, seed, events, Path(folder))
        specs = _specs_with(strategy, options or {}, made)
    try:
        _check(specs, made.events, random.Random(seed))
    except (AssertionError, StrategyError) as failure:
        raise AssertionError(f"{scenario}, seed {seed}: {failure}") from failure


def _specs_with(
    strategy: str | type[Strategy], options: Mapping[str, Any], scenario: Scenario
) -> Specs:
    found = find_strategy(strategy) if isinstance(strategy, str) else as_plugin(strategy)
    name = strategy if isinstance(strategy, str) else strategy.__name__
    factory = partial(found.factory, **dict(found.options.model_validate(options)))
    specs = build_specs(scenario.config)
    shape = specs.default.arena().shape
    require(shape.is_pair or found.serves(shape), f"{name} does not say that it serves {shape}")
    chosen = replace(specs.default.strategy, name=name, make=factory)
    return replace(specs, default=replace(specs.default, strategy=chosen), named={})


def _check(specs: Specs, events: list[Event], draw: random.Random) -> None:
    decisions = _run(specs, events)
    audit(events, decisions, specs.default)
    _require_same(decisions, _run(specs, events), "a second run")

    cut = draw.randrange(len(events))
    moment = events[cut].time or 0.0
    other_future = [msgspec.structs.replace(e, time=moment) for e in reversed(events[cut:])]
    _require_same(
        [d for d in decisions if d.time < moment],
        [d for d in _run(specs, events[:cut] + other_future) if d.time < moment],
        f"changing the events from {moment} on",
    )

    stepped = _run(specs, events, partial(_step_and_explain, draw))
    _require_same(decisions, stepped, "advancing in small steps, and calling explain,")
    restarted = _run(specs, events, partial(_restart_at_times, draw, _SNAPSHOTS / len(events)))
    _require_same(decisions, restarted, "snapshot and restore")


def _run(specs: Specs, events: list[Event], meddle: _Meddler | None = None) -> list[Decision]:
    engine = Engine(specs)
    for line, event in enumerate(events, start=1):
        if meddle is not None and line > 1:
            engine = meddle(engine, event.time or 0.0)
        engine.feed([event], [line])
        _require_no_fault(engine)
        idle = not engine.ledger.waiting
        require(not idle or engine.next_deadline() == NEVER, "a timer is set though nobody waits")
    engine.end_input()
    for _ in range(_MOST_WAKES_AFTER_THE_END):
        engine.advance(engine.next_deadline())
        _require_no_fault(engine)
        if engine.next_deadline() == NEVER:
            engine.finish()
            return [decision for decision in engine.take() if decision.type != "rejected"]
    raise AssertionError("it keeps waking after the input has ended, and does not pair")


def _step_and_explain(draw: random.Random, engine: Engine, until: float) -> Engine:
    for time in sorted(min(until, draw.uniform(engine.clock, until)) for _ in range(3)):
        engine.advance(min(time, engine.next_deadline()))
        engine.advance(time)
    for pool in engine.pools.values():
        for request in draw.sample(list(pool.waiting.values()), min(2, len(pool.waiting))):
            sentence: object = pool.supervisor.strategy.explain(request, engine.clock)
            require(isinstance(sentence, str) and bool(sentence), "explain gives no sentence")
    return engine


def _restart_at_times(draw: random.Random, chance: float, engine: Engine, until: float) -> Engine:
    if draw.random() >= chance:
        return engine
    engine.advance(draw.choice([engine.clock, min(until, draw.uniform(engine.clock, until))]))
    stored = msgspec.msgpack.encode(snapshots.snapshot(engine))
    _require_no_fault(engine)
    state = msgspec.msgpack.decode(stored, type=EngineState)
    heir = Engine(engine.specs)
    heir.advance(state.clock)
    for pool in state.pools:
        require(snapshots.restore_pool(heir, pool), "restore fails; the log has its error")
    heir.ledger.decisions = engine.take()
    return heir


def _require_no_fault(engine: Engine) -> None:
    """The matcher would go on under another strategy, which is not the one on trial."""
    if engine.ledger.last_fault is not None:
        raise engine.ledger.last_fault


def _require_same(expected: list[Decision], actual: list[Decision], change: str) -> None:
    for before, after in itertools.zip_longest(expected, actual):
        if before != after:
            raise AssertionError(f"{change} changes a decision\n  from {before}\n  to   {after}")
