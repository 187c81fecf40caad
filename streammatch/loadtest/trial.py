"""One trial at one rate, and a ramp of them. All are bounded in count and in time."""

import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations, islice
from random import Random

import anyio
from msgspec.structs import replace

from streammatch.config import Config
from streammatch.errors import StreammatchError
from streammatch.events import ARRIVALS, DEFAULT_POOL, Event
from streammatch.loadtest import targets
from streammatch.loadtest.api_client import Address
from streammatch.loadtest.observer import Observer
from streammatch.loadtest.producer import Plan, Produced, probe
from streammatch.matcher.tally import Histogram
from streammatch.runtime.loop import first_error
from streammatch.runtime.process import run_async
from streammatch.workloads import Workload
from streammatch.workloads.lifecycle import answers_to

_TOO_FAR_BEHIND = 0.25  # seconds
_ANSWER_INTERVAL = 0.02
_MAX_DOUBLINGS, _REFINEMENTS = 12, 3

Watch = Callable[[int, Observer], None]  # called each second with the number of requests sent


@dataclass(frozen=True)
class Load:
    """`workload` is that of all producers together. `drain` bounds each wait for the daemon."""

    config: Config
    workload: Workload
    producers: int
    embedded: bool
    max_p99: float | None
    drain: float
    api: Address | None = None


@dataclass(frozen=True)
class Result:
    """Times are in seconds, and rates in requests a second."""

    rate: float
    sent: int
    throughput: float
    max_lag: float
    latency: dict[str, float]
    publish: dict[str, float]
    intake: dict[str, float]
    wait: dict[str, float]
    ends: dict[str, int]
    lost: int
    repeated: int
    producers_behind: float
    producers_were_the_bottleneck: bool
    failures: list[str]

    @property
    def held(self) -> bool:
        return not self.failures and not self.producers_were_the_bottleneck


def trial(load: Load, rate: float, watch: Watch) -> Result:
    return run_async(lambda: _trial(load, rate, watch))


def ramp(load: Load, max_rate: float, watch: Watch) -> Iterator[Result]:
    """Double the rate until it no longer holds, and then narrow in on the highest that does."""
    held, rate = 0.0, min(load.workload.rate, max_rate)
    for _ in range(_MAX_DOUBLINGS):
        yield (result := trial(load, rate, watch))
        if not result.held:
            break
        if rate >= max_rate:
            return
        held, rate = rate, min(2 * rate, max_rate)
    else:
        return
    failed = rate
    for _ in range(_REFINEMENTS):
        if result.lost or result.repeated:
            return
        rate = (held + failed) / 2
        yield (result := trial(load, rate, watch))
        held, failed = (rate, failed) if result.held else (held, rate)


async def _trial(load: Load, rate: float, watch: Watch) -> Result:
    run = uuid.uuid4().hex[:8]
    prefixes = [f"load-{run}-{slot}-" for slot in range(load.producers)]
    observer = Observer(prefixes)
    if any(pool.lobby for pool in load.config.every_pool()):
        observer.games = {}
    if load.api is not None:
        opened = targets.through_api(load.api, observer, load.producers)
    else:
        open_target = targets.embedded if load.embedded else targets.on_kafka
        opened = open_target(load.config, observer, load.producers)
    async with opened as target:
        await target.send([probe(prefixes[0], DEFAULT_POOL, time.time())])
        if not await _until(lambda: observer.probes > 0, load.drain):
            raise StreammatchError(
                f"no daemon answered within {load.drain:g} s; "
                "start `streammatch run` with this config, or use --embedded"
            )
        observer.intake, observer.lag = Histogram(), 0.0
        start = time.time() + 0.1
        plans = [_plan(load, rate, start, prefix, slot) for slot, prefix in enumerate(prefixes)]
        reports = await _send_load(target, plans, observer, load.drain, watch)
        elapsed = max(observer.last_probe - start, 1e-3)
        observer.measuring = False
        await _cancel_the_waiting(target, plans, reports, observer, load.drain)

    sent = sum(report.requests for report in reports)
    lost = sum(map(observer.lost, prefixes, (report.requests for report in reports)))
    behind = max(report.behind for report in reports)
    generating = sum(report.generating for report in reports) / elapsed
    latency = _quantiles(observer.latency)
    doubled = sum(_owners_in_two_games(plan, observer) for plan in plans)
    problems = {
        f"{lost:,} requests did not end": lost,
        f"{observer.repeated():,} requests ended more than once": observer.repeated(),
        f"{observer.ends['rejected']:,} requests were rejected": observer.ends["rejected"],
        f"{len(observer.open_proposals):,} proposals had no outcome": len(observer.open_proposals),
        f"{observer.out_of_turn:,} decisions followed no open proposal": observer.out_of_turn,
        f"{doubled:,} owners got two games in one lobby": doubled,
        f"p99 latency {latency['p99']:.3g} s is over the limit": (
            load.max_p99 is not None and latency["p99"] > load.max_p99
        ),
    }
    return Result(
        rate=rate,
        sent=sent,
        throughput=sent / elapsed,
        max_lag=observer.intake.longest,
        latency=latency,
        publish=_quantiles(observer.publish),
        intake=_quantiles(observer.intake),
        wait=_quantiles(observer.wait),
        ends=dict(observer.ends),
        lost=lost,
        repeated=observer.repeated(),
        producers_behind=behind,
        producers_were_the_bottleneck=behind > _TOO_FAR_BEHIND
        and (not target.shares_a_core or generating > 0.5),
        failures=[problem for problem, found in problems.items() if found],
    )


def _plan(load: Load, rate: float, start: float, prefix: str, slot: int) -> Plan:
    whole, count = load.workload, load.producers
    share = len(range(slot, whole.count or 0, count))
    seed = whole.seed * count + slot
    own = whole.but(
        rate=rate / count, start=start, id_prefix=prefix, seed=seed, count=share, has_answers=False
    )
    return Plan(load.config, own)


async def _send_load(
    target: targets.Target, plans: list[Plan], observer: Observer, drain: float, watch: Watch
) -> list[Produced]:
    reports = [Produced() for _ in plans]
    is_over, has_stopped = anyio.Event(), anyio.Event()

    async def run(slot: int) -> None:
        reports[slot] = await target.run[slot](plans[slot])

    async def keep_watch() -> None:
        while True:
            await anyio.sleep(1)
            watch(sum(target.progress), observer)

    async def answer() -> None:
        """At once, so that the audit need not wait."""
        rng, declines = Random(plans[0].workload.seed), plans[0].workload.declines
        while not is_over.is_set():
            await anyio.sleep(_ANSWER_INTERVAL)
            proposals, observer.unanswered = observer.unanswered, []
            answers = [each for one in proposals for each in answers_to(one, rng, declines)]
            if answers:
                await target.send([replace(each, time=None) for each in answers])
        has_stopped.set()  # a send that is cut short would spoil its connection

    with first_error():
        async with anyio.create_task_group() as watching:
            watching.start_soon(keep_watch)
            watching.start_soon(answer)
            async with anyio.create_task_group() as producing:
                for slot in range(len(plans)):
                    producing.start_soon(run, slot)
            await _until(lambda: observer.probes > sum(r.probes for r in reports), drain)
            is_over.set()
            await has_stopped.wait()
            watching.cancel_scope.cancel()
    return reports


async def _cancel_the_waiting(
    target: targets.Target,
    plans: list[Plan],
    reports: list[Produced],
    observer: Observer,
    drain: float,
) -> None:
    """So that every request ends, whatever its ttl, and the daemon is left as it was found."""
    sent = [(plan, report.requests) for plan, report in zip(plans, reports, strict=True)]
    for plan, count in sent:
        requests = islice((event for event in plan.events() if event.type in ARRIVALS), count)
        cancels = (
            Event(request.id, "cancel", pool=request.pool)
            for request in requests
            if not observer.has_ended(request.id or "")
        )
        while batch := list(islice(cancels, 5000)):
            await target.send(batch)
    await _until(lambda: not any(observer.lost(p.workload.id_prefix, n) for p, n in sent), drain)
    await anyio.sleep(0.3)  # a second ending would come late


def _owners_in_two_games(plan: Plan, observer: Observer) -> int:
    """A request that entered only after its owner's match may have one of its own."""
    games: dict[str, list[tuple[float, float]]] = {}
    for event in plan.events() if observer.games else ():
        if event.owner is not None and observer.games and event.id in observer.games:
            games.setdefault(event.owner, []).append(observer.games[event.id])
    lag = 2 * observer.intake.longest + _TOO_FAR_BEHIND
    return sum(
        any(max(a[0], b[0]) + lag < min(a[1], b[1]) for a, b in combinations(waits, 2))
        for waits in games.values()
    )


async def _until(condition: Callable[[], bool], seconds: float) -> bool:
    with anyio.move_on_after(seconds):
        while not condition():  # noqa: ASYNC110 (a handful of checks beats an event for each)
            await anyio.sleep(0.02)
    return condition()


def _quantiles(histogram: Histogram) -> dict[str, float]:
    return {
        "p50": histogram.quantile(0.5),
        "p99": histogram.quantile(0.99),
        "max": histogram.longest,
    }
