"""Side-by-side benchmarks; see docs/performance.md. Run them on an otherwise idle machine."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tools"))

import api_speed
import crowds
import daemon_speed
import format_speed
import replay_speed
import scaling
import team_speed
from broker import Broker
from streammatch import timers

PARTS = ("replay", "crowds", "scaling", "teams", "api", "formats", "daemon", "soak")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS[:-1], help=f"of {', '.join(PARTS)}")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    os.environ.pop("PYTHONUNBUFFERED", None)  # it would slow the peers, which print line by line
    if timers.__file__.endswith(".py"):
        print("note: this install is not compiled", file=sys.stderr)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if "replay" in options.parts:
            replay_speed.run(folder, options.rounds)
        if "crowds" in options.parts:
            crowds.run(folder, options.rounds)
        if "scaling" in options.parts:
            scaling.run(options.rounds)
        if "teams" in options.parts:
            team_speed.run(folder, options.rounds)
        if "api" in options.parts:
            api_speed.run(folder, options.rounds)
        if "formats" in options.parts:
            format_speed.run(folder, options.rounds)
        if "daemon" in options.parts:
            with Broker() as broker:
                daemon_speed.run(folder, options.rounds, broker)
        if "soak" in options.parts:
            with Broker() as broker:
                daemon_speed.soak(folder, broker)


if __name__ == "__main__":
    main()
