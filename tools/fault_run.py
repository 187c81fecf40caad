"""Daemons on three brokers under steady load, through a seeded series of faults; then an audit.

    python tools/fault_run.py [--faults 100] [--seed 1]
    python tools/fault_run.py --timings

It starts its own cluster on loopback, and exits 1 unless a read_committed client finds each request
in exactly one decision, and the recording replays to the same decisions. For each kind of fault it
reports the longest pause in any shard's decisions, beside that in a plain producer's writes.
"""

import argparse
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple

from broker import ThreeBrokers
from cluster import Cluster, audit, eventually
from faults import ROLES, Stage
from pauses import Traffic, pulse_pools

SHARDS = 4
RECOVERY_LIMIT = 120  # seconds, after which the run gives up
JOIN, LEAVE, RESTART = "daemon joins", "daemon leaves", "daemon killed and restarted"
# A broker's outage takes about five times as long as a daemon's.
ODDS = {
    JOIN: 20,
    LEAVE: 20,
    RESTART: 22,
    "daemon killed in a takeover": 8,
    "daemon frozen": 10,
    "broker frozen briefly": 10,
    "broker restarted": 1,
    **{f"{role} {fate}": 1.25 for fate in ("frozen", "killed") for role in ROLES},
    "daemon killed, broker frozen": 1.5,
}
TIMINGS = [RESTART, JOIN, LEAVE] * 5 + [f"{role} frozen" for role in ROLES]
TIMINGS += ["daemon killed, broker frozen"]
POOLS = """
[defaults]
strategy = "counters"
ttl = 20
unmatched_cost = 20
delay = { kind = "log", scale = 1 }
metric = { kind = "line", weight = 0.02 }
[pools.p0]
strategy = "adaptive"
[pools.p1]
strategy = "adaptive"
sides = ["rider", "driver"]
[pools.p2]
sides = ["rider", "driver"]
[pools.p3]
strategy = "batch"
[pools.p4]
strategy = "threshold"
cooldown = 2
[pools.p5]
strategy = "adaptive"
teams = [2, 2]
roles = { tank = 1, healer = 1 }
overlap = ["maps"]
"""


class Pace(NamedTuple):
    """Slow enough to leave three brokers and the daemons time to recover in, on two cores."""

    tick: float = 0.5  # between a shard's commits, and so its shortest pause
    rate: int = 100  # requests a second, beside those that show the pauses
    session_timeout: float = 3
    outage: float = 0  # least seconds for which a broker stays frozen


TIMING_PACE = Pace(tick=0.3, rate=4, session_timeout=10, outage=120)


class Pause(NamedTuple):
    """The longest during one fault, in seconds."""

    any_shard: float
    staying_shard: float  # among those that had the same owner afterwards
    plain_producer: float


def draw_plan(faults, seed):
    """Every kind once, and then by their odds; with two to four daemons at any time."""
    draw, daemons, plan = random.Random(seed), 3, []
    for kind in [*ODDS, *draw.choices(list(ODDS), list(ODDS.values()), k=faults)][:faults]:
        if kind in (JOIN, LEAVE):
            kind = {2: JOIN, 4: LEAVE}.get(daemons, kind)
            daemons += 1 if kind == JOIN else -1
        plan.append(kind)
    return plan


def fault_run(kafka, folder, plan, seed, pace):
    """Returns a report, whose "findings" are empty if all is well."""
    draw, pauses, findings = random.Random(seed), defaultdict(list), {}
    with Cluster(kafka.addresses, folder) as cluster:
        pulses = "".join(
            f'[pools.{name}]\nstrategy = "immediate"\n' for name in pulse_pools(SHARDS)
        )
        timing = {"session_timeout": pace.session_timeout, "commit_interval": pace.tick}
        cluster.configure(POOLS + pulses, partitions=SHARDS, **timing)
        stage = Stage(kafka, cluster, draw, SHARDS, pace.session_timeout, pace.outage)
        stage.running += [cluster.start().ready(), cluster.start(), cluster.start()]
        at_most = (60 + pace.outage) * (len(plan) + 5)
        with Traffic(cluster, SHARDS, seed, pace.tick, pace.rate, at_most) as traffic:
            stage.until_deciding = lambda: _until_deciding(traffic)
            try:
                _until_recovered(stage, traffic)
                for number, kind in enumerate(plan, 1):
                    time.sleep(draw.uniform(0, 0.5))
                    pauses[kind].append(pause := _inflict(kind, stage, traffic))
                    seconds = ", ".join(f"{longest:.1f}" for longest in pause)
                    moment = time.strftime("%H:%M:%S")
                    print(f"{moment} {number}/{len(plan)} {kind}: {seconds}", file=sys.stderr)
            except AssertionError as error:
                findings["did not recover"] = [str(error)]
        crashed = [daemon.log[-500:] for daemon in cluster.daemons if daemon.has_failed()]
        with suppress(AssertionError):  # the audit names what is missing
            cluster.until_ended(traffic.ids, seconds=180)
        for daemon in stage.running:
            daemon.stop()
        decisions = cluster.decisions()
        findings |= audit(traffic.ids, decisions) | _replay_findings(cluster, decisions)
        refused = [d["id"] for d in decisions if d.get("cause", "not_waiting") != "not_waiting"]
        findings |= {key: v for key, v in {"crashed": crashed, "read twice": refused}.items() if v}
    ends = Counter(decision["type"] for decision in decisions)
    return {"pauses": pauses, "requests": len(traffic.ids), "ends": ends, "findings": findings}


def _inflict(kind, stage, traffic):
    before, began = stage.owners(), time.monotonic()
    stage.kinds[kind]()
    _until_recovered(stage, traffic)
    stayed = [shard for shard, owner in stage.owners().items() if before.get(shard) is owner]
    return Pause(
        traffic.decided.longest_pause(began),
        traffic.decided.longest_pause(began, stayed),
        traffic.acknowledged.longest_pause(began),
    )


def _until_recovered(stage, traffic):
    eventually(stage.is_settled, "the daemons to settle", RECOVERY_LIMIT, every=0.2)
    _until_deciding(traffic)


def _until_deciding(traffic):
    now = time.monotonic()
    for beats in (traffic.decided, traffic.acknowledged):
        eventually(lambda beats=beats: beats.all_since(now), "every partition", RECOVERY_LIMIT)


def _replay_findings(cluster, decisions):
    recording = cluster.folder / "recording.jsonl"
    recording.write_text(cluster.command("record").stdout)
    again = map(json.loads, cluster.command("replay", recording).stdout.splitlines())
    replayed = {decision["id"]: decision for decision in again}
    differing = [d["id"] for d in decisions if d["requests"] and replayed.get(d["id"]) != d]
    return {"replayed otherwise": differing} if differing else {}


def _pause_table(pauses):
    row = "{:<32}{:>7}{:>9}{:>9}{:>16}{:>16}".format
    yield row(
        "pauses, in seconds", "faults", "median", "longest", "shards staying", "plain producer"
    )
    for kind in filter(pauses.get, ODDS):
        middle = median(pause.any_shard for pause in pauses[kind])
        longest = map(max, zip(*pauses[kind], strict=True))
        yield row(kind, len(pauses[kind]), *(f"{seconds:.1f}" for seconds in (middle, *longest)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--faults", type=int, default=100)
    add("--seed", type=int, default=1)
    add("--timings", action="store_true", help="restarts, joins and 120 s freezes")
    add("--only", action="append", choices=ODDS, metavar="KIND", help="these faults, in turn")
    add("--outage", type=float, help="least seconds for which a broker stays frozen")
    add("--broker", action="append", default=[], metavar="KEY=VALUE", help="a broker setting")
    add("--combined", action="store_true", help="run the controllers inside the brokers")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that its processes end too
    plan = TIMINGS if options.timings else draw_plan(options.faults, options.seed)
    if options.only:
        plan = (options.only * options.faults)[: options.faults]
    pace = TIMING_PACE if options.timings else Pace()
    pace = pace if options.outage is None else pace._replace(outage=options.outage)
    folder = Path(tempfile.mkdtemp(prefix="streammatch-faults-"))
    settings = dict(setting.split("=", 1) for setting in options.broker)
    with ThreeBrokers(settings, options.combined) as kafka:
        report = fault_run(kafka, folder, plan, options.seed, pace)
    print(*_pause_table(report.pop("pauses")), sep="\n")
    findings = {name: [len(ids), ids[:5]] for name, ids in report["findings"].items()}
    print(json.dumps(report | {"findings": findings, "logs": str(folder)}, indent=2))
    sys.exit(bool(findings))


if __name__ == "__main__":
    main()
