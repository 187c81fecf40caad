"""One strategy's replay of a log, billed as the optimum is."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from streammatch.analysis.outcome import MAX_COST, Outcome
from streammatch.config import Config, build_engine
from streammatch.errors import ConfigError, EventError
from streammatch.events import Event
from streammatch.matcher.engine import RACES, Engine

_EVENTS_AT_ONCE = 4096


@dataclass
class Run:
    """One strategy's replay, under `config`. `rejected` counts bad events by their cause."""

    config: Config
    outcome: Outcome
    rejected: dict[str, int]
    accepted: int = 0  # all other events
    untuned_cost: float | None = None


def run_strategy(
    events: Sequence[Event | EventError], config: Config, *, recorded: bool = False
) -> Run:
    """Replay events, in time order, under the config's strategies. Raise the fault of any."""
    engine, outcome = build_engine(config, recorded), Outcome()
    for start in range(0, len(events), _EVENTS_AT_ONCE):
        engine.feed(events[start : start + _EVENTS_AT_ONCE], range(_EVENTS_AT_ONCE))
        _raise_any_fault(engine)
        outcome.add_decisions(engine.take())
    _finish(engine, outcome)
    if not sum(outcome.cost_by_pool.values()) < MAX_COST:
        raise ConfigError(f"it costs {MAX_COST:g} or more; scale the config's costs down")
    rejected = {cause: n for cause, n in engine.ledger.tally.rejected.items() if cause not in RACES}
    return Run(config, outcome, rejected, len(events) - sum(rejected.values()))


def _raise_any_fault(engine: Engine) -> None:
    """The engine goes on under a stand-in, whose result is not the strategy's."""
    if engine.ledger.last_fault is not None:
        raise engine.ledger.last_fault


def _finish(engine: Engine, outcome: Outcome) -> None:
    """Run the timers out, and bill the leftovers up to the log's last event.

    The engine ends them after the last timer of any pool, a moment that differs by strategy.
    """
    end_of_log = engine.clock
    waiting = {name: pool.waiting | pool.aside for name, pool in engine.pools.items()}
    billing = {name: pool.billing for name, pool in engine.pools.items()}
    for _ in engine.finishing():
        _raise_any_fault(engine)
    _raise_any_fault(engine)
    decisions = engine.take()
    outcome.add_decisions(each for each in decisions if each.type != "unmatched")
    for leftover in (each for each in decisions if each.type == "unmatched"):
        pool = leftover.pool or ""
        request = waiting[pool][leftover.requests[0]]
        wait, cost = end_of_log - request.since, billing[pool].departure(request, end_of_log)
        outcome.add_decisions([replace(leftover, time=end_of_log, waits=[wait], cost=cost)])
