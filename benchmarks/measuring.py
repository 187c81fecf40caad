"""What the benchmarks share. Process figures come from /proc, so they need Linux."""

import os
import sys
from pathlib import Path
from statistics import median

PEERS = Path(__file__).parent / "peers"
# Without -P, the checkout's plain source would run in place of the compiled package.
PROGRAM = [sys.executable, "-P", "-m", "streammatch"]
CHESS = """
ttl = 600
unmatched_cost = 200
delay = { kind = "log", scale = 30 }
"""
UNHEDGED = '{ name = "adaptive", hedge = false }'
LINE = 'metric = { kind = "line", weight = 0.5 }\n'


def settings(strategy, on_line):
    choice = UNHEDGED if strategy == "unhedged" else f'"{strategy}"'
    return f"[defaults]\nstrategy = {choice}{CHESS}{LINE * on_line}"


def side_by_side(contenders, rounds):
    """Each contender's median, with the contenders taking turns so that noise hits all alike."""
    results = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, measure in contenders.items():
            results[name].append(measure())
    return {name: median(values) for name, values in results.items()}


def show(what, value, detail=""):
    print(f"{what:64} {value:>8}   {detail}", flush=True)


def resident_bytes(pid="self"):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
