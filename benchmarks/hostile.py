"""Search for the logs on which `adaptive` costs most, as a ratio to what the counters cost.

python benchmarks/hostile.py [--climbs 20] [--trials 300]
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tools"))

import hostile_logs as hostile

UNHEDGED = {"name": "adaptive", "hedge": False}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--climbs", type=int, default=20, help="each from a random log")
    parser.add_argument("--trials", type=int, default=300, help="in each climb")
    options = parser.parse_args()
    print("| delay | sides | worst found | requests | the same log with `hedge = false` |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for delay in hostile.DELAYS:
        for two_sided in (False, True):
            pool = hostile.settings(delay, two_sided)
            worst, acts = max(
                hostile.search(pool, seed, options.trials, most_times=(2, 12, 60)[seed % 3])
                for seed in range(options.climbs)
            )
            size, unhedged = len(hostile.events_of(acts)), hostile.ratio(acts, pool, UNHEDGED)
            print(
                f"| {delay} | {1 + two_sided} | {worst:.2f} | {size} | {unhedged:.3g} |", flush=True
            )
            assert worst <= hostile.FACTOR, acts


if __name__ == "__main__":
    main()
