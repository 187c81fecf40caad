"""Parquet's memory, the refusal of archives that unpack too far, and the price of a mapping."""

import bz2
import gzip
import json
import lzma
import subprocess
import sys
import time
from functools import partial
from types import SimpleNamespace

import anyio

from measuring import PROGRAM, settings, show, side_by_side
from streammatch.config import load_config
from streammatch.runtime.monitor import Monitor
from streammatch.topics.formats import TopicFormats

ROWS, RECORDS = 300_000, 20_000
# A child's peak memory starts from its parent's, so both of these run in processes of their own.
PEAK_MEMORY = """
import os, subprocess, sys
quiet = dict(stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], **quiet).pid, 0)
print(usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime)
sys.exit(bool(status))
"""
WRITE_PARQUET = """
import sys, numpy, pyarrow.parquet
rows, draw = int(sys.argv[2]), numpy.random.default_rng(1)
times = (1.7e15 + draw.exponential(5e4, rows).cumsum()).astype("datetime64[us]")
columns = {"time": times, "location": draw.normal(1500, 300, rows).round()}
pyarrow.parquet.write_table(pyarrow.table(columns), sys.argv[1])
"""


def parquet_memory(folder):
    (config := folder / "parquet.toml").write_text(settings("counters", True))
    runs = []
    for rows in (ROWS, 10 * ROWS):
        log = folder / f"{rows}.parquet"
        subprocess.run([sys.executable, "-c", WRITE_PARQUET, log, str(rows)], check=True)
        command = [sys.executable, "-c", PEAK_MEMORY, *PROGRAM, "replay", log, "-c", config]
        runs.append(map(float, subprocess.check_output(command, cwd=folder).split()))
    (small, short), (large, long) = runs
    detail = f"{large:.0f} v {small:.0f} MB; {long:.1f} v {short:.1f} s"
    show("Parquet, peak memory for ten times the rows", f"{large / small:.2f}", detail)


def refusals(folder):
    try:
        from compression import zstd
    except ImportError:
        from backports import zstd

    def seconds(content, is_refused):
        (folder / "packed").write_bytes(content)
        began = time.perf_counter()
        done = subprocess.run([*PROGRAM, "replay", "packed"], cwd=folder, capture_output=True)
        assert (b"limit" in done.stderr) == is_refused, done.stderr
        return time.perf_counter() - began

    for module in (gzip, bz2, lzma, zstd):
        head = module.compress(b"time\n1\n")
        small = seconds(head, False)
        huge = seconds(head + module.compress(b"1\n" * 5_000_000) * 1000, True)
        name = module.__name__.rpartition(".")[2]
        show(
            f"refusing 10 GB of {name} / replaying one row", f"{huge / small:.1f}", f"{huge:.1f} s"
        )


def mapping(rounds):
    paths = {"id": "ride.id", "pool": "ride.city", "location": "ride.pickup", "data": "fare"}
    topics = {"rides": paths | {"set": {"side": "rider"}}}
    config = load_config({"defaults": {"metric": "geo"}, "kafka": {"topics": topics}})
    ride = {"city": "paris", "pickup": {"lat": 48.8566, "lng": 2.3522}}
    values = [json.dumps({"ride": ride | {"id": n}, "fare": 12.5}).encode() for n in range(RECORDS)]
    records = [
        SimpleNamespace(value=v, key=None, headers=[], timestamp=1, offset=0) for v in values
    ]

    async def map_all():
        formats, monitor, done = TopicFormats(config), Monitor(), 0
        while done < RECORDS:
            done += len(await formats.read("rides", 0, records[done : done + 1000], monitor))

    def seconds(work):
        began = time.process_time()
        work()
        return time.process_time() - began

    def copy_all():
        for value in values:
            json.dumps(json.loads(value))

    works = {"mapped": partial(anyio.run, map_all), "copied": copy_all}
    mapped, copied = side_by_side(
        {n: partial(seconds, w) for n, w in works.items()}, rounds
    ).values()
    detail = f"{1e6 * mapped / RECORDS:.0f} µs a record"
    show("mapping a JSON record / json.loads and json.dumps", f"{mapped / copied:.1f}", detail)


def run(folder, rounds):
    parquet_memory(folder)
    refusals(folder)
    mapping(rounds)
