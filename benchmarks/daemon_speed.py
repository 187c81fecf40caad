"""The daemon and its peers on one broker: one partition, exactly-once, the same commit interval."""

import json
import multiprocessing
import random
import signal
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from functools import lru_cache, partial
from statistics import quantiles

import anyio
import confluent_kafka
from aiokafka import TopicPartition

from cluster import Cluster, eventually
from measuring import PEERS, PROGRAM, cpu_seconds, resident_bytes, settings, show, side_by_side
from streammatch.config import load_config
from streammatch.events import Event
from streammatch.kafka import connection
from streammatch.kafka.sending import open_sender
from streammatch.runtime.process import run_async

COMMIT_INTERVAL = 0.1
BACKLOG = 2_000_000
SECONDS = 10
PEER_SCRIPTS = {"bare loop": "bare_loop.py", "Quix Streams": "quix_pairs.py"}
DAEMONS = {
    "counters": settings("counters", False),
    "counters on a line": settings("counters", True),
    "adaptive": settings("adaptive", False),
    "adaptive on a line": settings("adaptive", True),
    "adaptive on a line, hedge = false": settings("unhedged", True),
}


@contextmanager
def running(broker, folder, name, source=None):
    """A contender on topics of its own; or reading `source`, which is already filled."""
    with Cluster(broker.address, folder) as cluster:
        cluster.input = source or cluster.input
        for topic in {cluster.input, cluster.output} - {source}:
            cluster.make_topic(topic, 1)
        cluster.configure(
            DAEMONS.get(name, ""), partitions=1, commit_interval=COMMIT_INTERVAL, session_timeout=10
        )
        command = [*PROGRAM, "run", "-c", cluster.config]
        if name in PEER_SCRIPTS:
            names = [broker.address, cluster.name, cluster.input, cluster.output]
            command = [sys.executable, PEERS / PEER_SCRIPTS[name], *names, str(COMMIT_INTERVAL)]
        with (folder / "contender.log").open("ab") as log:
            process = subprocess.Popen(command, cwd=folder, stderr=log)
        try:
            yield cluster, process
        finally:
            process.kill()
            process.wait()
            made = [t for t in cluster.admin.list_topics(timeout=30).topics if cluster.name in t]
            for deletion in cluster.admin.delete_topics(made).values():
                deletion.result(60)


@lru_cache(maxsize=1)
def offset_reader(cluster):
    """librdkafka's admin client can crash while a new broker has no coordinator yet."""
    own = {"group.id": cluster.name, "isolation.level": "read_uncommitted"}
    return confluent_kafka.Consumer(cluster.client_settings | own | {"enable.auto.commit": False})


def committed(cluster):
    """Of the input's one partition."""
    try:
        partition = confluent_kafka.TopicPartition(cluster.input, 0)
        return max(0, offset_reader(cluster).committed([partition], 60)[0].offset)
    except confluent_kafka.KafkaException:  # a new broker's coordinator is still loading
        return 0


def send(config, count, rate=None):
    """`count` requests at `rate`, each bearing the time it was due; or at once, without a rate."""

    async def work():
        prefix, draw = uuid.uuid4().hex[:4], random.Random(1)
        ratings = [round(draw.gauss(1500, 300)) for _ in range(100_003)]
        async with open_sender(load_config(config).kafka) as sender:
            began, sent = time.time(), 0
            while sent < count:
                now = time.time()
                due = min(count, sent + 20_000, int((now - began) * rate) if rate else count)
                await sender.send(
                    Event(
                        f"{prefix}{n}",
                        time=began + n / rate if rate else time.time(),
                        location=ratings[n % 100_003],
                    )
                    for n in range(sent, due)
                )
                sent = due
                await anyio.sleep(max(0, now + 0.005 - time.time()))

    run_async(work)


def throughput(broker, folder, name, source):
    """Input records committed a second, from a backlog, leaving out the start."""
    with running(broker, folder, name, source) as (cluster, _):
        first = eventually(lambda: committed(cluster))
        began = time.monotonic()
        while (last := committed(cluster)) < BACKLOG and time.monotonic() < began + SECONDS:
            time.sleep(0.05)
        return (last - first) / (time.monotonic() - began)


def latency(broker, folder, name, rate):
    """The p99 from an event's due time until its copy, or the match it completes, is readable."""

    async def watch(cluster, producer):
        reader, samples = connection.consumer(kafka := load_config(cluster.config).kafka), []
        async with connection.started(reader, kafka):
            reader.assign([output := TopicPartition(cluster.output, 0)])
            reader.seek(output, 0)
            producer.start()
            warm = time.time() + 4
            while (fetched := await reader.getmany(timeout_ms=1000)) or producer.is_alive():
                now = time.time()
                for record in fetched.get(output, [])[::100] if now > warm else ():
                    seen = json.loads(record.value)
                    samples.append(now - seen["time"] + min(seen.get("waits", [0])))
        return quantiles(samples, n=100)[98]

    with running(broker, folder, name) as (cluster, _):
        send(cluster.config, 2)
        eventually(lambda: committed(cluster))
        arguments = (cluster.config, round(rate * (SECONDS + 4)), rate)
        producer = multiprocessing.get_context("spawn").Process(target=send, args=arguments)
        return run_async(partial(watch, cluster, producer))


def burst_and_idle(broker, folder, top_rate):
    """One second's worth of ten times the top rate lands at once."""
    with running(broker, folder, "counters") as (cluster, daemon):
        send(cluster.config, 2)
        eventually(lambda: committed(cluster))
        count = 2 * round(5 * top_rate)
        daemon.send_signal(signal.SIGSTOP)  # no producer here is that fast, so time is held still
        send(cluster.config, count)
        daemon.send_signal(signal.SIGCONT)
        began, peak = time.monotonic(), 0

        def caught_up():
            nonlocal peak
            peak = max(peak, resident_bytes(daemon.pid))
            return committed(cluster) == count + 2

        eventually(caught_up, seconds=120)
        detail = f"{count:,} requests, peak memory {peak / 1e6:.0f} MB"
        show(
            "daemon: seconds to catch up on a second at ten times its top",
            f"{time.monotonic() - began:.1f}",
            detail,
        )
        time.sleep(2)
        before = cpu_seconds(daemon.pid)
        time.sleep(20)
        show("daemon: idle, share of a core", f"{(cpu_seconds(daemon.pid) - before) / 20:.2%}")


def restore_seconds(broker, folder, history):
    """After kill -9 at a random point between two snapshots, with 1,000 requests waiting."""
    history += random.randrange(0, 40_000, 2)
    with Cluster(broker.address, folder) as cluster:
        cluster.configure(DAEMONS["counters"], partitions=1)
        daemon = cluster.start().ready()
        cluster.send({"id": n, "pool": "held", "owner": "same"} for n in range(1000))
        send(cluster.config, history)
        eventually(lambda: committed(cluster) == history + 1000)
        daemon.stop(signal.SIGKILL)
        lines = map(json.loads, cluster.start().ready().log.splitlines())
        return next(line["seconds"] for line in lines if line.get("waiting") == 1000)


def run(folder, rounds, broker):
    @lru_cache(maxsize=1)
    def backlog(period):
        with Cluster(broker.address, folder) as cluster:
            cluster.configure(partitions=1)
            send(cluster.config, BACKLOG)
        return cluster.input

    def rate_of(name):
        # Filled anew every five minutes, or its requests would come past their ttl.
        return throughput(broker, folder, name, backlog(time.time() // 300))

    rate_of("bare loop")  # warms the broker up
    rates = side_by_side({n: partial(rate_of, n) for n in [*PEER_SCRIPTS, *DAEMONS]}, rounds)
    for name in DAEMONS:
        for peer in PEER_SCRIPTS:
            detail = f"{rates[name]:,.0f} against {rates[peer]:,.0f} events a second"
            show(
                f"daemon, {name}: throughput over {peer}",
                f"{rates[name] / rates[peer]:.2f}",
                detail,
            )
    for name in ("counters", "adaptive"):
        rate = rates[name] / 2
        p99 = side_by_side(
            {n: partial(latency, broker, folder, n, rate) for n in (name, "bare loop")}, rounds
        )
        detail = f"{1000 * p99[name]:.0f} against {1000 * p99['bare loop']:.0f} ms at {rate:,.0f}/s"
        show(
            f"daemon, {name}: p99 latency over bare loop",
            f"{p99[name] / p99['bare loop']:.2f}",
            detail,
        )
    burst_and_idle(broker, folder, rates["counters"])
    restores = side_by_side(
        {n: partial(restore_seconds, broker, folder, n) for n in (100_000, 1_000_000)}, 3 * rounds
    )
    detail = f"{restores[1_000_000]:.2f} s against {restores[100_000]:.2f} s"
    show(
        "daemon: restore time for ten times the history",
        f"{restores[1_000_000] / restores[100_000]:.2f}",
        detail,
    )


def soak(folder, broker, minutes=10):
    """`loadtest` against the default strategy, with the daemon's memory read each minute."""
    with running(broker, folder, "adaptive on a line") as (cluster, daemon):
        time.sleep(5)
        load = ["cancels", "--rate", "5000", "--pools", "4", "--duration", str(60 * minutes + 5)]
        command = [*PROGRAM, "loadtest", *load, "-c", cluster.config]
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as loadtest:
            sizes = [time.sleep(60) or resident_bytes(daemon.pid) / 1e6 for _ in range(minutes)]
        assert loadtest.returncode == 0
    half = minutes // 2
    detail = "MB each minute: " + " ".join(f"{size:.0f}" for size in sizes)
    show("soak: memory at the end over that halfway", f"{sizes[-1] / sizes[half - 1]:.2f}", detail)
