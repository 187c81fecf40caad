"""Every strategy on one log, beside the offline optimum."""

import gc
import multiprocessing
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from streammatch.analysis.optimum import Optimum, offline_optimum
from streammatch.analysis.outcome import Outcome
from streammatch.analysis.tuning import tuned
from streammatch.config import Config, build_engine, build_specs
from streammatch.errors import EventError, StreammatchError
from streammatch.events import Event
from streammatch.matcher.engine import NOT_WAITING
from streammatch.strategies.registry import find_strategy, strategy_names
from streammatch.timers import NEVER

_EVENTS_AT_ONCE = 4096
_ROUNDING = 1 - 1e-9


@dataclass
class Run:
    """One strategy's replay, under `config`. `rejected` counts bad events by their cause."""

    config: Config
    outcome: Outcome
    rejected: dict[str, int]
    untuned_cost: float | None = None


@dataclass
class Comparison:
    """`runs` are by strategy, cheapest first. `failures` say why a strategy has none."""

    config: Config
    optimum: Optimum
    runs: dict[str, Run] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def winner(self) -> str | None:
        return next(iter(self.runs), None) if self.optimum.requests else None

    def ratio(self, cost: float) -> float | None:
        return cost / self.optimum.cost if self.optimum.cost > 0 else None

    def notes(self) -> list[str]:
        """What a reader must know to take the figures rightly."""
        optimum, runs = self.optimum, self.runs
        notes = [f"the optimum is a lower bound: {caveat}" for caveat in sorted(optimum.caveats)]
        notes += [f"{name} failed: {problem}" for name, problem in self.failures.items()]
        if not optimum.requests:
            notes.append("no request was admitted, so there is nothing to compare")
        for name, run in runs.items():
            if run.outcome.requests != optimum.requests:
                notes.append(
                    f"{name} admitted {run.outcome.requests:,} requests and the optimum "
                    f"{optimum.requests:,}: a reused id or a limit rejects by who still waits"
                )
            elif run.outcome.cost < _ROUNDING * optimum.cost:
                notes.append(
                    f"{name} costs less than the optimum by pairing fewer: "
                    "without a ttl the optimum pairs as many as it can"
                )
        if rejected := next((run.rejected for run in runs.values()), None):
            causes = ", ".join(f"{count:,} {cause}" for cause, count in sorted(rejected.items()))
            notes.append(f"rejected events are left out ({causes}); `replay` gives their lines")
        if any(run.untuned_cost is not None for run in runs.values()):
            notes.append("settings were tuned on this log in hindsight; check them on another")
        return notes


def compare_strategies(
    events: Sequence[Event | EventError],
    config: Config,
    names: Sequence[str] = (),
    *,
    recorded: bool = False,
    tune: bool = False,
    seconds: float = NEVER,
    in_parallel: bool = False,
    announce: Callable[[str], None] = lambda step: None,
) -> Comparison:
    """Replay events, in time order, under the named strategies or else under all.

    `in_parallel` gives the optimum, and its `seconds`, a process of its own.
    """
    build_specs(config)  # a mistake in the config or the call is no strategy's failure
    for name in names:
        find_strategy(name)
    valid = [event for event in events if isinstance(event, Event)]
    find_optimum = partial(offline_optimum, valid, config, recorded=recorded, seconds=seconds)
    get_optimum = _in_background(find_optimum) if in_parallel else find_optimum
    runs: dict[str, Run] = {}
    failures: dict[str, str] = {}
    for name in dict.fromkeys(names or strategy_names()):
        try:
            announce(f"Replaying under {name}")
            run = _replay(events, config.with_strategy(name), recorded)
            if tune:
                announce(f"Tuning {name}")
                run = _tune(run, name, events, recorded)
            runs[name] = run
        except Exception as error:  # a plugin's fault must not cost the user the other results
            failures[name] = str(error) if isinstance(error, StreammatchError) else repr(error)
    announce("Finding the optimum")
    ranked = dict(sorted(runs.items(), key=lambda named: named[1].outcome.cost))
    return Comparison(config, get_optimum(), ranked, failures)


def _in_background(find: Callable[[], Optimum]) -> Callable[[], Optimum]:
    """Start now in another process. If that cannot be had, the work is done when it is needed."""
    prepare = partial(_prepare_process, gc.get_threshold())
    try:
        executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare)
        future = executor.submit(find)
        executor.shutdown(wait=False)  # so the process ends with its work
    except (OSError, NotImplementedError):
        return find

    def result() -> Optimum:
        with suppress(BrokenExecutor):
            return future.result()
        return find()

    return result


def _prepare_process(gc_thresholds: tuple[int, int, int]) -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    gc.set_threshold(*gc_thresholds)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _replay(events: Sequence[Event | EventError], config: Config, recorded: bool) -> Run:
    engine, outcome = build_engine(config, recorded), Outcome()
    for start in range(0, len(events), _EVENTS_AT_ONCE):
        engine.feed(events[start : start + _EVENTS_AT_ONCE], range(_EVENTS_AT_ONCE))
        outcome.add_decisions(engine.take())
    engine.finish()
    outcome.add_decisions(engine.take())
    rejected = engine.ledger.tally.rejected
    return Run(config, outcome, {cause: n for cause, n in rejected.items() if cause != NOT_WAITING})


def _tune(plain: Run, name: str, events: Sequence[Event | EventError], recorded: bool) -> Run:
    config = tuned(plain.config, name, events)
    if config == plain.config:
        return plain
    # What won on a sample may lose on the whole.
    best = min(plain, _replay(events, config, recorded), key=lambda run: run.outcome.cost)
    best.untuned_cost = plain.outcome.cost
    return best
