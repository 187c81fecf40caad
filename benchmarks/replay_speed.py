"""Whole-process `replay`, against a script that only parses and prints each line."""

import os
import subprocess
import sys
import time
from functools import partial

from measuring import PEERS, PROGRAM, settings, show, side_by_side

EVENTS = 300_000
CASES = {
    "counters at a point": ("counters", False),
    "counters on a line": ("counters", True),
    "adaptive on a line": ("adaptive", True),
    "adaptive on a line, hedge = false": ("unhedged", True),
}


def measure(folder, command):
    """Seconds, and peak memory in MB."""
    began = time.perf_counter()
    with (folder / "output").open("wb") as output:
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=subprocess.DEVNULL)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0, command
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def prepare(folder, strategy, on_line, events):
    """The replay command, and its log: 20 arrivals a second, ratings around 1500."""
    config, log = folder / f"{strategy}{on_line}.toml", folder / f"{on_line}{events}.jsonl"
    config.write_text(settings(strategy, on_line))
    if not log.exists():
        with log.open("wb") as output:
            generate = ["generate", "-c", config, "-n", str(events), "--start", "1700000000"]
            subprocess.run([*PROGRAM, *generate], cwd=folder, stdout=output, check=True)
    return [*PROGRAM, "replay", log, "-c", config], log


def run(folder, rounds):
    def seconds(command):
        return measure(folder, command)[0]

    for name, case in CASES.items():
        replay, log = prepare(folder, *case, EVENTS)
        commands = {"replay": replay, "script": [sys.executable, PEERS / "json_copy.py", log]}
        times = side_by_side({n: partial(seconds, c) for n, c in commands.items()}, 2 * rounds + 1)
        detail = f"{times['replay']:.2f} s against {times['script']:.2f} s"
        show(
            f"replay, {name}: speed over the script's",
            f"{times['script'] / times['replay']:.2f}",
            detail,
        )
    for name in list(CASES)[1:3]:
        short, long = (
            measure(folder, prepare(folder, *CASES[name], count)[0])
            for count in (EVENTS, 10 * EVENTS)
        )
        detail = f"peak memory {long[1]:.0f} MB against {short[1]:.0f} MB"
        show(f"replay, {name}: time for ten times the log", f"{long[0] / short[0]:.1f}", detail)
