"""What a player pays in team pools, under `adaptive` and under `batch` tuned in hindsight.

    python benchmarks/team_quality.py [--synthetic] [--sweep] [LOG ...]

Each LOG needs its config beside it, with the suffix .toml.
"""

import argparse
from itertools import product
from pathlib import Path

from quality import GAMES, RIDES, Case, read
from streammatch.analysis.runs import run_strategy
from streammatch.analysis.tuning import search
from streammatch.config import load_config
from streammatch.workloads import Workload, generate

TRIALS = 30
ROLES = {"roles": {"tank": 1, "damage": 2, "support": 2}, "premade_cost": 20}
REGIONS = {"regions": {"max_latency": 120, "weight": 0.2}}
SHARED = {"teams": [1, 3], "smallest": [1, 1], "empty_seat_cost": 60}
SYNTHETIC = {
    "2v2, 3 a second": (GAMES | {"teams": [2, 2]}, {"rate": 3}),
    "3v3, 5 a minute": (GAMES | {"teams": [3, 3]}, {"rate": 0.08}),
    "3v3, no parties, bursts": (
        GAMES | {"teams": [3, 3]},
        {"rate": 1, "parties": 0, "arrivals": "bursts"},
    ),
    "5v5, 20 a second": (GAMES | {"teams": [5, 5]}, {"rate": 20}),
    "5v5, 60% parties": (GAMES | {"teams": [5, 5]}, {"rate": 1, "parties": 0.6}),
    "5v5, roles and regions": (GAMES | {"teams": [5, 5]} | ROLES | REGIONS, {"rate": 1.5}),
    "free-for-all of 8": (GAMES | {"teams": [1] * 8}, {"rate": 0.5}),
    "squad of 4, linear delay": (
        GAMES | {"teams": [4], "delay": "linear", "ttl": None},
        {"rate": 0.5},
    ),
    "shared rides": (RIDES | SHARED, {"rate": 1, "imbalance": 0.35, "parties": 0.1}),
}


def synthetic(seed):
    for name, (settings, traffic) in SYNTHETIC.items():
        config = load_config({"defaults": settings})
        yield Case(name, config, list(generate(config, Workload(count=1500, seed=seed, **traffic))))


def figures(events, config):
    return run_strategy(events, config).outcome.figures()


def row(name, each):
    means = [each["mean_wait"], each["mean_spread"], each["mean_gap"] or 0]
    cells = " | ".join(f"{value:.1f}" for value in (each["cost_per_player"], *means))
    return f"| {name} | {cells} | {each['unmatched_player_share']:.1%} |"


def against_batch(name, config, events):
    def cost(options):
        return figures(events, config.with_strategy("batch", interval=1, **options))["cost"]

    ours = figures(events, config)
    start = {"radius": ours["cost_per_player"], "widen": 0.3}
    tuned = cost(search(cost, start, TRIALS)) / ours["players"]
    print(row(name, ours), f"{tuned:.1f} |", flush=True)


def sweep(name, config, events):
    """The cost is not comparable between rows; the other figures are."""
    old = config.defaults
    for weight, balance in product((0.3, 0.4, 0.5, 0.6, 0.8), (1, 2, 4)):
        change = {"metric": old.metric.model_copy(update={"weight": weight}), "balance": balance}
        changed = config.model_copy(update={"defaults": old.model_copy(update=change)})
        print(
            row(f"{name}, weight {weight}, balance {balance}", figures(events, changed)), flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("logs", metavar="LOG", nargs="*", type=Path)
    parser.add_argument("--synthetic", action="store_true", help="generated traffic")
    parser.add_argument("--seed", type=int, default=7, help="of the generated traffic")
    parser.add_argument("--sweep", action="store_true", help="other weights and balances")
    options = parser.parse_args()
    print("| log | cost a player | wait | spread | gap | unmatched | tuned batch |")
    for case in [*map(read, options.logs), *(synthetic(options.seed) if options.synthetic else ())]:
        (sweep if options.sweep else against_batch)(*case)


if __name__ == "__main__":
    main()
