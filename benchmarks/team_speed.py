"""Team pools: replay beside the JSON copy, and stalls in crowds that cannot be matched."""

import gc
import random
import subprocess
import sys
import time
from functools import partial

from crowded_logs import GAMES
from measuring import PEERS, PROGRAM, settings, show, side_by_side
from replay_speed import measure
from streammatch.config import build_engine, load_config
from streammatch.events import event_from_mapping

EVENTS = 50_000
CROWD = 20_000
FIVES = GAMES | {"teams": [5, 5]}
ROLES = {"roles": {"tank": 1, "damage": 2, "support": 2}}
UNMATCHABLE = {
    "no tank": (ROLES, lambda n: {"roles": ["damage", "support"]}),
    "parties of four": ({}, lambda n: {"members": [{}] * 4}),
    "parties of two": ({}, lambda n: {"members": [{}] * 2}),
    "nine owners": ({}, lambda n: {"owner": n % 9}),
    "a region for each nine": ({"regions": {}}, lambda n: {"latencies": {str(n // 9): 5}}),
    "maps that no two roles share": (
        {"overlap": ["maps"], "teams": [2, 2], "roles": {"a": 1, "b": 1}},
        lambda n: {"roles": ["a" if n % 2 else "b"], "overlap": {"maps": [n % 2]}},
    ),
    "max_spread": ({"max_spread": 1}, lambda n: {"location": n}),
}


def longest_stall(strategy, pool, fields, seconds):
    """The most CPU that one call takes, while a crowd comes within `seconds`, waits and expires.

    The clock runs on during work, as a daemon's does, so a call finds all that fell due meanwhile.
    """
    gc.collect()
    engine = build_engine(load_config({"defaults": FIVES | pool | {"strategy": strategy}}))
    draw, longest, clock = random.Random(1), 0.0, 0.0

    def timed(step, *arguments):
        nonlocal longest, clock
        began = time.process_time()
        step(*arguments)
        engine.take()
        took = time.process_time() - began
        longest, clock = max(longest, took), clock + took

    for n in range(CROWD):
        event = event_from_mapping({"id": n, "location": draw.gauss(1500, 300)} | fields(n))
        timed(engine.submit, event, n * seconds / CROWD)
    assert engine.ledger.waiting == CROWD
    clock = engine.clock
    while engine.ledger.waiting:
        clock = max(clock, engine.next_deadline())
        timed(engine.advance, clock)
    assert not engine.ledger.tally.faults and not engine.ledger.tally.matches
    return longest


def run(folder, rounds):
    config, log = folder / "teams.toml", folder / "teams.jsonl"
    config.write_text(settings("adaptive", True) + "teams = [5, 5]\n")
    with log.open("wb") as output:
        subprocess.run(
            [*PROGRAM, "generate", "-c", config, "-n", str(EVENTS)], stdout=output, check=True
        )
    commands = {
        "replay": [*PROGRAM, "replay", log, "-c", config],
        "script": [sys.executable, PEERS / "json_copy.py", log],
    }
    runs = {name: partial(lambda c: measure(folder, c)[0], c) for name, c in commands.items()}
    times = side_by_side(runs, rounds)
    detail = f"{times['replay']:.2f} s against {times['script']:.2f} s"
    show("replay, 5v5: speed over the script's", f"{times['script'] / times['replay']:.3f}", detail)

    gc.set_threshold(50_000, 20, 20)  # as the program does
    for name, (pool, fields) in UNMATCHABLE.items():
        stall = longest_stall("adaptive", pool, fields, 0)
        show(f"{CROWD:,} at once, {name}: longest stall", f"{stall:.3f} s")
