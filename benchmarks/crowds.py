"""The matcher alone, with many requests waiting, and with many pools."""

import gc
import multiprocessing
import random
import time
import tomllib
from functools import partial

from measuring import resident_bytes, settings, show, side_by_side
from streammatch.config import build_engine, load_config
from streammatch.events import decode_event

RATE = 1000  # arrivals a second
CHURN = 100_000


def crowded(strategy, on_line, waiting):
    """Keep `waiting` riders waiting while riders and drivers come in turn, and time that.

    Each driver comes to where a rider has just come, so the crowd neither grows nor shrinks.
    """
    gc.set_threshold(50_000, 20, 20)  # as the program does
    defaults = tomllib.loads(settings(strategy, on_line))["defaults"]
    defaults |= {"sides": ["rider", "driver"], "ttl": 86400}
    engine, draw = build_engine(load_config({"defaults": defaults})), random.Random(1)
    longest = 0.0

    def arrive(number, side, rating):
        nonlocal longest
        text = f'{{"id":"r{number}","time":{number / RATE},"side":"{side}","location":{rating}}}'
        began = time.perf_counter()
        engine.submit(decode_event(text.encode()), number / RATE)
        engine.take()
        took = time.perf_counter() - began
        longest = max(longest, took)
        return took

    before = resident_bytes()
    for number in range(waiting):
        arrive(number, "rider", round(draw.gauss(1500, 300)))
    size, total = (resident_bytes() - before) / waiting, 0.0
    for number in range(waiting, waiting + CHURN, 2):
        rating = round(draw.gauss(1500, 300))
        total += arrive(number, "rider", rating) + arrive(number + 1, "driver", rating)
    assert engine.ledger.waiting >= waiting
    return {"each": total / CHURN, "bytes": size, "longest": longest}


def pooled(strategy, pools):
    engine = build_engine(load_config(tomllib.loads(settings(strategy, True))))
    draw, count = random.Random(1), 300_000
    lines = [
        f'{{"id":"r{n}","time":{n / RATE},"pool":"p{n % pools}",'
        f'"location":{draw.gauss(1500, 300)}}}'
        for n in range(count)
    ]
    events = [decode_event(line.encode()) for line in lines]
    before, began = resident_bytes(), time.perf_counter()
    for event in events:
        engine.submit(event, event.time)
        engine.take()
    return {
        "each": (time.perf_counter() - began) / count,
        "bytes": (resident_bytes() - before) / pools,
    }


def alone(function, *arguments):
    """In a process of its own, so that its memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def run(folder, rounds):
    for strategy, on_line, many in (
        ("counters", False, 1_000_000),
        ("counters", True, 1_000_000),
        ("adaptive", True, 100_000),
    ):
        last, where = {}, "on a line" if on_line else "at a point"

        def each(waiting, strategy=strategy, on_line=on_line, last=last):
            last.update(alone(crowded, strategy, on_line, waiting))
            return last["each"]

        times = side_by_side({n: partial(each, n) for n in (1000, many)}, rounds)
        show(
            f"{strategy} {where}: time at {many:,} waiting over 1,000",
            f"{times[many] / times[1000]:.2f}",
            f"{1e6 * times[many]:.1f} us an event, {last['bytes']:.0f} bytes a request, "
            f"longest pause {last['longest']:.2f} s",
        )
    for strategy in ("counters", "adaptive"):
        few, many = (alone(pooled, strategy, pools) for pools in (100, 10_000))
        detail = f"{1e6 * many['each']:.1f} us an event, {many['bytes'] / 1000:.0f} kB a pool"
        show(
            f"{strategy} on a line: time with 10,000 pools over 100",
            f"{many['each'] / few['each']:.2f}",
            detail,
        )
