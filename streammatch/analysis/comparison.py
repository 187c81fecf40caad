"""Every strategy on one log, beside the offline optimum."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial

from streammatch.analysis.background import in_background
from streammatch.analysis.optimum import Optimum, offline_optimum
from streammatch.analysis.runs import Run, run_strategy
from streammatch.analysis.tuning import tuned
from streammatch.config import Config, build_specs
from streammatch.errors import EventError, StreammatchError
from streammatch.events import Event
from streammatch.matcher.spec import Specs
from streammatch.strategies.registry import find_strategy, strategies_serving, strategy_names
from streammatch.timers import NEVER

_ROUNDING = 1e-7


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
        ratio = cost / self.optimum.cost if self.optimum.cost > 0 else math.inf
        return ratio if math.isfinite(ratio) else None

    def notes(self) -> list[str]:
        """What a reader must know to take the figures rightly."""
        optimum, runs = self.optimum, self.runs
        subject = "the best found is in part" if optimum.is_searched else "the optimum is"
        notes = [f"{subject} a lower bound: {caveat}" for caveat in sorted(optimum.caveats)]
        if optimum.is_searched:
            notes.append(
                "a team pool is too large for the exact optimum: `best found` is the result "
                "of an offline search, and the optimum may be lower"
            )
        notes += [f"{name} failed: {problem}" for name, problem in self.failures.items()]
        if not optimum.requests:
            notes.append("no request was admitted, so there is nothing to compare")
        for name, run in runs.items():
            if run.outcome.requests != optimum.requests:
                notes.append(
                    f"{name} admitted {run.outcome.requests:,} requests and the optimum "
                    f"{optimum.requests:,}: a reused id or a limit rejects by who still waits"
                )
            elif run.outcome.cost < (1 - _ROUNDING) * optimum.cost and not optimum.is_searched:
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
    specs = build_specs(config)  # a mistake in the config or the call is no strategy's failure
    for name in names:
        find_strategy(name)
    valid = [event for event in events if isinstance(event, Event)]
    find_optimum = partial(offline_optimum, valid, config, recorded=recorded, seconds=seconds)
    runs: dict[str, Run] = {}
    failures: dict[str, str] = {}
    with in_background(find_optimum) if in_parallel else nullcontext(find_optimum) as get_optimum:
        for name in dict.fromkeys(names or _fitting(specs)):
            try:
                announce(f"Replaying under {name}")
                run = run_strategy(events, config.with_strategy(name), recorded=recorded)
                if tune:
                    announce(f"Tuning {name}")
                    run = _tune(run, name, events, recorded)
                runs[name] = run
            except StreammatchError as error:
                failures[name] = str(error)
            except Exception as error:  # a plugin's fault must not cost the user the other results
                failures[name] = repr(error)
        announce("Finding the optimum")
        optimum = get_optimum()
    ranked = dict(sorted(runs.items(), key=lambda named: named[1].outcome.cost))
    return Comparison(config, optimum, ranked, failures)


def _fitting(specs: Specs) -> list[str]:
    """Where there are teams, a strategy that makes none has not failed."""
    names = strategy_names()
    for spec in specs.named.values():
        if spec.terms.teams:
            serving = strategies_serving(spec.arena().shape)
            names = [name for name in names if name in serving]
    return names


def _tune(plain: Run, name: str, events: Sequence[Event | EventError], recorded: bool) -> Run:
    config = tuned(plain.config, name, events)
    if config == plain.config:
        return plain
    # What won on a sample may lose on the whole.
    rerun = run_strategy(events, config, recorded=recorded)
    best = min(plain, rerun, key=lambda run: run.outcome.cost)
    best.untuned_cost = plain.outcome.cost
    return best
