"""What each strategy costs, as a ratio to the offline optimum, in Markdown tables.

    python benchmarks/quality.py [--vary] [--synthetic] [LOG ...]

Each LOG needs its config beside it, with the suffix .toml. "Best tuned" is the cheaper of `batch`
and `threshold` once `compare --tune` has searched their settings on that very log.
"""

import argparse
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from streammatch.analysis.optimum import offline_optimum
from streammatch.analysis.runs import run_strategy
from streammatch.analysis.tuning import tuned
from streammatch.config import Config, load_config
from streammatch.eventlog.reader import open_log
from streammatch.events import Event
from streammatch.strategies.registry import strategy_names
from streammatch.workloads.stream import generate
from streammatch.workloads.workload import Workload

RIVALS = ("batch", "threshold")

GAMES = {
    "ttl": 600,
    "unmatched_cost": 200,
    "delay": {"kind": "log", "scale": 30},
    "metric": {"kind": "line", "weight": 0.5},
}
RIDES = {
    "sides": ["rider", "driver"],
    "ttl": 900,
    "unmatched_cost": 600,
    "delay": {"kind": "log", "scale": 120},
    "metric": {"kind": "geo", "weight": 180},
}
SQUARE_ROOT = {"delay": {"kind": "power", "exponent": 0.5, "scale": 10}}
SPACE = {"metric": {"kind": "euclidean", "dimensions": 5}}
STEADY = Workload(count=3000, rate=0.2)
SYNTHETIC: dict[str, tuple[dict[str, Any], Workload]] = {
    "games, quiet": (GAMES, STEADY.but(rate=0.02)),
    "games, 20 a second": (GAMES, STEADY.but(rate=20, count=6000)),
    "games, daily cycle": (GAMES, STEADY.but(arrivals="daily", rate=0.03)),
    "games, bursts": (GAMES, STEADY.but(arrivals="bursts", rate=1)),
    "games, cancels": (GAMES, STEADY.but(cancels=0.2, patience=30)),
    "games, no ttl": (GAMES | {"ttl": None, "unmatched_cost": 0}, STEADY),
    "games, linear delay": (GAMES | {"delay": {"kind": "linear"}}, STEADY),
    "games, square root": (GAMES | SQUARE_ROOT, STEADY),
    "games, five dimensions": (GAMES | SPACE, STEADY),
    "rides, steady": (RIDES, STEADY.but(rate=1)),
    "rides, daily cycle": (RIDES, STEADY.but(arrivals="daily", period=7200)),
    "rides, 65% riders": (RIDES, STEADY.but(rate=1, imbalance=0.65)),
    "rides, no ttl": (RIDES | {"ttl": None, "unmatched_cost": 0}, STEADY),
    "rides, free expiry": (RIDES | {"unmatched_cost": 0}, STEADY),
    "rides, surge": (RIDES, STEADY.but(arrivals="surge", rate=0.4)),
    "rides, short surges": (RIDES, STEADY.but(arrivals="surge", rate=0.3, period=3600)),
    "rides, tide": (RIDES, STEADY.but(arrivals="tide", rate=0.4, period=3600)),
    "queue, two sides": (RIDES | {"metric": "point"}, STEADY),
    "queue, surge": (RIDES | {"metric": "point"}, STEADY.but(arrivals="surge", rate=0.4)),
}


class Case(NamedTuple):
    name: str
    config: Config
    events: list[Event]


def read(path: Path) -> Case:
    config = load_config(path.with_suffix(".toml"))
    with open_log(path, config) as log:
        events = [e for batch in log.batches() for e in batch.events if isinstance(e, Event)]
    return Case(path.stem, config, events)


def variations(case: Case) -> Iterator[Case]:
    """Each half of the log, and the whole under other costs."""
    name, config, events = case
    yield Case(f"{name}, first half", config, events[: len(events) // 2])
    yield Case(f"{name}, second half", config, events[len(events) // 2 :])
    old = config.defaults
    changes: dict[str, dict[str, Any]] = {
        f"weight x {factor}": {
            "metric": old.metric.model_copy(update={"weight": old.metric.weight * factor})
        }
        for factor in (0.5, 2)
    }
    changes["ttl x 0.5"] = {"ttl": old.ttl and old.ttl / 2}
    changes["unmatched_cost x 3"] = {"unmatched_cost": old.unmatched_cost * 3}
    for label, change in changes.items():
        changed = config.model_copy(update={"defaults": old.model_copy(update=change)})
        yield Case(f"{name}, {label}", changed, events)


def synthetic(seed: int) -> Iterator[Case]:
    for name, (settings, workload) in SYNTHETIC.items():
        config = load_config({"defaults": settings})
        yield Case(name, config, list(generate(config, workload.but(seed=seed))))


def cost(config: Config, events: list[Event]) -> float:
    return run_strategy(events, config).outcome.cost


def print_table(cases: Iterable[Case], strategies: list[str]) -> None:
    def print_row(name: str, optimum: str, ratios: Iterable[float]) -> None:
        print("|", " | ".join([name, optimum, *(f"{r:.3f}" for r in ratios)]), "|", flush=True)

    print("\n| log | optimum |", " | ".join(strategies), "| best tuned |")
    print("| --- |" + " ---: |" * (len(strategies) + 2))
    rows = []
    for name, config, events in cases:
        optimum = offline_optimum(events, config).cost
        costs = [cost(config.with_strategy(strategy), events) for strategy in strategies]
        costs.append(min(cost(tuned(config, rival, events), events) for rival in RIVALS))
        rows.append([each / optimum for each in costs])
        print_row(name, f"{optimum:,.0f}", rows[-1])
    print_row("geometric mean", "", map(statistics.geometric_mean, zip(*rows, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("logs", metavar="LOG", nargs="*", type=Path)
    parser.add_argument("--vary", action="store_true", help="halves, and other costs")
    parser.add_argument("--synthetic", action="store_true", help="generated traffic")
    parser.add_argument("--seed", type=int, default=0, help="of the generated traffic")
    arguments = parser.parse_args()
    logs = [read(path) for path in arguments.logs]
    if not logs and not arguments.synthetic:
        parser.error("give a log, or --synthetic")
    if logs:
        print_table(logs, strategy_names())
    if logs and arguments.vary:
        print_table((varied for log in logs for varied in variations(log)), ["adaptive"])
    if arguments.synthetic:
        print_table(synthetic(arguments.seed), ["adaptive"])


if __name__ == "__main__":
    main()
