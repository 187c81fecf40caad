"""One synthetic producer, in an open loop: each event bears the time at which it was due to be
sent, so a stall anywhere shows as latency and never as a lower rate.

Now and then it adds a probe: a cancel for an id that does not exist. The daemon rejects that the
moment it reads it, which tells how long input queues before it enters.
"""

import time
from collections.abc import Awaitable, Callable, Iterator, MutableSequence
from dataclasses import dataclass
from itertools import takewhile

import anyio

from streammatch.config import Config
from streammatch.events import ARRIVALS, Event
from streammatch.workloads import Workload, generate

Send = Callable[[list[Event]], Awaitable[None]]

_TICK = 0.005
_MOST_AT_ONCE = 5000
_OVERTIME = 5.0  # seconds past its end after which a producer gives up
_ROUNDING = 1e-5
PROBE_MARK = "@"


@dataclass(frozen=True)
class Plan:
    """`workload.start` is a wall-clock time, and its `id_prefix` is this producer's own."""

    config: Config
    workload: Workload

    def events(self) -> Iterator[Event]:
        return generate(self.config, self.workload)


@dataclass
class Produced:
    requests: int = 0
    probes: int = 0
    behind: float = 0.0  # the furthest that it fell behind its schedule, in seconds
    generating: float = 0.0  # seconds spent making events


def probe(prefix: str, pool: str, due: float) -> Event:
    return Event(f"{prefix}{PROBE_MARK}{due!r}", "cancel", pool=pool)


async def produce(plan: Plan, send: Send, progress: MutableSequence[int], slot: int) -> Produced:
    """`progress[slot]` follows the number of requests sent."""
    report, workload = Produced(), plan.workload
    end = workload.start + (workload.duration or 0.0) + _ROUNDING
    give_up = end + _OVERTIME
    pools: set[str] = set()
    events = takewhile(lambda event: (event.time or 0.0) <= end, plan.events())
    upcoming = next(events, None)
    while upcoming is not None and (now := time.time()) < give_up:
        batch: list[Event] = []
        while upcoming is not None and (upcoming.time or 0.0) <= now and len(batch) < _MOST_AT_ONCE:
            batch.append(upcoming)
            upcoming = next(events, None)
        report.generating += time.time() - now
        if batch:
            due = batch[0].time or now
            report.behind = max(report.behind, now - due)
            report.requests += sum(event.type in ARRIVALS for event in batch)
            report.probes += 1
            pools.update(event.pool for event in batch)
            await send([probe(workload.id_prefix, batch[0].pool, due), *batch])
            progress[slot] = report.requests
        if upcoming is not None and len(batch) < _MOST_AT_ONCE:
            wake = min(give_up, max(upcoming.time or now, now + _TICK))
            await anyio.sleep(max(0.0, wake - time.time()))
    # When these come back, the daemon has read everything.
    await send([probe(workload.id_prefix, pool, time.time()) for pool in pools])
    report.probes += len(pools)
    return report
