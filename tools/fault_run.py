"""Three daemons under steady load, through a seeded series of faults; then an audit.

    python tools/fault_run.py [--faults 100] [--seed 1]

It starts its own broker on loopback, and exits 1 unless a read_committed client finds each request
in exactly one decision, and the recording replays to the same decisions.
"""

import argparse
import json
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from broker import Broker
from cluster import Cluster, audit

SESSION_TIMEOUT = 3
FAULTS = {"kill": 6, "freeze": 5, "join": 4, "leave": 4, "broker": 1}  # with their odds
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
"""


class Load(threading.Thread):
    """Requests and some cancels, keyed in a way that makes most of them need forwarding."""

    def __init__(self, cluster, seed, rate, most):
        super().__init__(daemon=True)
        self.done = threading.Event()
        self.ids = []
        self._cluster, self._random, self._rate, self._most = (
            cluster,
            random.Random(seed),
            rate,
            most,
        )

    def run(self):
        producer, draw = self._cluster.producer(), self._random
        while not self.done.wait(0.05) and len(self.ids) < self._most:
            for _ in range(self._rate // 20):
                id, pool = f"r{len(self.ids)}", f"p{draw.randrange(8)}"
                self.ids.append(id)
                request = {"id": id, "pool": pool, "side": draw.choice(["rider", "driver"])}
                request |= {"location": round(draw.gauss(1500, 300)), "owner": draw.randrange(50)}
                cancels = [{"type": "cancel", "id": id, "pool": pool}] * (draw.random() < 0.05)
                for event in [request, *cancels]:
                    producer.produce(self._cluster.input, json.dumps(event), key=id)
        producer.flush(120)


def inflict(fault, broker, cluster, running, draw):
    victim = draw.choice(running)
    if fault == "freeze":
        victim.process.send_signal(signal.SIGSTOP)
        time.sleep(SESSION_TIMEOUT + draw.uniform(0.5, 2.5))
        victim.process.send_signal(signal.SIGCONT)
    elif fault == "broker":
        broker.stop(draw.choice([signal.SIGTERM, signal.SIGKILL]))
        broker.start()
    elif fault == "join":
        running.append(cluster.start())
    else:
        running.remove(victim)
        victim.stop(signal.SIGKILL if fault == "kill" else signal.SIGTERM)
    while len(running) > 4:
        running.pop(0).stop()
    while len(running) < 3:
        running.append(cluster.start())


def fault_run(broker, folder, faults, seed, rate=400):
    """Returns a report, whose "findings" are empty if all is well."""
    draw = random.Random(seed)
    plan = [*FAULTS, *draw.choices(list(FAULTS), list(FAULTS.values()), k=faults)][:faults]
    with Cluster(broker.address, folder) as cluster:
        patience = {"commit_timeout": 10, "connect_timeout": 120}
        cluster.configure(POOLS, partitions=6, session_timeout=SESSION_TIMEOUT, **patience)
        running = [cluster.start().ready(), cluster.start(), cluster.start()]
        load = Load(cluster, seed, rate, most=rate * 30 * (faults + 1))
        load.start()
        crashed = []
        try:
            for fault in plan:
                time.sleep(draw.uniform(1.0, 2 * SESSION_TIMEOUT))
                crashed += [daemon.log[-500:] for daemon in running if daemon.process.poll()]
                inflict(fault, broker, cluster, running, draw)
        finally:
            load.done.set()
            load.join()
        with suppress(AssertionError):  # the audit names what is missing
            cluster.until_ended(load.ids, seconds=180)
        for daemon in running:
            daemon.stop()
        decisions = cluster.decisions()
        findings = audit(load.ids, decisions) | _replay_findings(cluster, decisions)
        refused = [d["id"] for d in decisions if d.get("cause", "not_waiting") != "not_waiting"]
        findings |= {key: v for key, v in {"crashed": crashed, "read twice": refused}.items() if v}
    ends = Counter(decision["type"] for decision in decisions)
    return {"faults": Counter(plan), "requests": len(load.ids), "ends": ends, "findings": findings}


def _replay_findings(cluster, decisions):
    recording = cluster.folder / "recording.jsonl"
    recording.write_text(cluster.command("record").stdout)
    again = map(json.loads, cluster.command("replay", recording).stdout.splitlines())
    replayed = {decision["id"]: decision for decision in again}
    differing = [d["id"] for d in decisions if d["requests"] and replayed.get(d["id"]) != d]
    return {"replayed otherwise": differing} if differing else {}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="streammatch-faults-"))
    with Broker() as broker:
        report = fault_run(broker, folder, options.faults, options.seed)
    findings = {name: [len(ids), ids[:5]] for name, ids in report["findings"].items()}
    print(json.dumps(report | {"findings": findings, "logs": str(folder)}, indent=2))
    sys.exit(bool(findings))


if __name__ == "__main__":
    main()
