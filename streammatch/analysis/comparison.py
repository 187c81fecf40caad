"""Every strategy on one log, beside the offline optimum."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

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
    had_ready_checks: bool = False

    @property
    def winner(self) -> str | None:
        return next(iter(self.runs), None) if self._no_winner() is None else None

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
        notes += [f"the optimum is only a yardstick: it ignores {what}" for what in optimum.ignored]
        if self.had_ready_checks:
            notes.append(
                "ready checks are left out, as the log's answers fit one strategy's proposals: "
                "every match is accepted at once, and a decline counts as a cancel"
            )
        notes += [f"{name} failed: {problem}" for name, problem in self.failures.items()]
        if problem := self._no_winner():
            notes.append(problem)
        for name, run in {} if optimum.ignored else runs.items():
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

    def _no_winner(self) -> str | None:
        """Why the cheapest run would say nothing about the log."""
        run = next(iter(self.runs.values()), None)
        admitted = self.optimum.requests if run is None else run.outcome.requests
        if not admitted:
            return "no request was admitted, so there is nothing to compare"
        if run is not None and sum(run.rejected.values()) >= run.accepted:
            return "half of the log or more was rejected, so no winner is named; mend the config"
        if (
            run is not None
            and run.rejected
            and not any(r.outcome.distances for r in self.runs.values())
        ):
            return "events were rejected and nobody was matched, so no winner is named"
        return None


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
    had_ready_checks = any(pool.accept_within for pool in config.every_pool())
    if had_ready_checks:
        config, events = config.with_settings(accept_within=0.0), _without_answers(events)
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
    return Comparison(config, optimum, ranked, failures, had_ready_checks)


def _without_answers(events: Sequence[Event | EventError]) -> list[Event | EventError]:
    return [
        replace(event, type="cancel")
        if isinstance(event, Event) and event.type == "decline"
        else event
        for event in events
        if isinstance(event, EventError) or event.type != "accept"
    ]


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
