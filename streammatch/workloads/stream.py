"""A workload's events, made one at a time."""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import count, islice, repeat
from random import Random
from typing import NamedTuple

from streammatch.config import Config
from streammatch.config.costs import MetricTable
from streammatch.config.models import PoolSettings
from streammatch.errors import ConfigError
from streammatch.events import DEFAULT_POOL, MAX_SECONDS, Event
from streammatch.workloads import arrivals
from streammatch.workloads.lifecycle import Extras, has_extras, moved, with_answers
from streammatch.workloads.locations import location_sampler, skewed_choice
from streammatch.workloads.parties import Fields
from streammatch.workloads.workload import Workload

_TWO_SIDES = 'two sides, such as sides = ["rider", "driver"]'
_SHARES = {"surge": arrivals.surge_share, "tide": arrivals.tide_share}


class _Pool(NamedTuple):
    name: str
    sides: tuple[str, ...]
    draw_location: Callable[[], object]
    fields: Fields | None
    with_extras: PoolSettings | None


class _Due(NamedTuple):
    time: float
    number: int  # breaks ties
    event: Event


def generate(config: Config, workload: Workload) -> Iterator[Event]:
    """Return the events in time order. The same config and workload give the same events.

    Requests are named `id_prefix` and a count from 0. Other events come on top of `count`.
    """
    rng = Random(workload.seed)
    pools = _pools(config, workload, rng)
    if workload.imbalance != 0.5 and not any(pool.sides for pool in pools):
        raise ConfigError(f"an imbalance needs {_TWO_SIDES}")
    if workload.arrivals in _SHARES and not any(pool.sides for pool in pools):
        raise ConfigError(f"a {workload.arrivals} needs {_TWO_SIDES}")
    events = _requests(workload, pools, rng)
    if workload.cancels or workload.updates:
        events = _with_sequels(events, workload, rng)
    if workload.has_answers and any(pool.accept_within for pool in config.every_pool()):
        events = with_answers(events, config, Random(workload.seed), workload.declines)
    return events


def _pools(config: Config, workload: Workload, rng: Random) -> list[_Pool]:
    names = list(config.pools)
    if not names or config.defaults.model_fields_set:
        names = list(dict.fromkeys([DEFAULT_POOL, *names]))
    if workload.pools is not None:
        numbered = (name for number in count(1) if (name := f"pool-{number}") not in config.pools)
        names = [*names, *islice(numbered, workload.pools)][: workload.pools]
    samplers: dict[MetricTable, Callable[[], object]] = {}
    pools = []
    for name in names:
        settings = config.pool(name)
        metric = settings.metric
        if metric not in samplers:
            kind = metric.kind if "metric" in settings.model_fields_set else workload.metric
            draw = location_sampler(rng, metric, kind, workload.uniform)
            samplers[metric] = repeat(draw()).__next__ if workload.arrivals == "trap" else draw
        has_fields = settings.teams or settings.overlap
        fields = Fields(rng, settings, workload.parties, samplers[metric]) if has_fields else None
        with_extras = settings if workload.backfills or has_extras(settings) else None
        pools.append(_Pool(name, settings.sides, samplers[metric], fields, with_extras))
    return pools[:1] if workload.arrivals == "trap" else pools


def _times(workload: Workload, rng: Random) -> Iterator[float]:
    match workload.arrivals:
        case "daily":
            return arrivals.daily(rng, workload.rate, workload.period or arrivals.DAY)
        case "bursts":
            return arrivals.bursts(rng, workload.rate, workload.period or arrivals.BURST_PERIOD)
        case "surge":
            return arrivals.surge(rng, workload.rate, workload.period or arrivals.SURGE_PERIOD)
        case "trap":
            return arrivals.trap(workload.period or arrivals.TRAP_PERIOD)
    return arrivals.steady(rng, workload.rate)


def _requests(workload: Workload, pools: list[_Pool], rng: Random) -> Iterator[Event]:
    next_pool = skewed_choice(rng, pools) if len(pools) > 1 else repeat(pools[0]).__next__
    start, prefix, imbalance = workload.start, workload.id_prefix, workload.imbalance
    end = MAX_SECONDS / 2 if workload.duration is None else workload.duration
    extras = Extras(rng, workload.backfills)
    alternate = workload.arrivals == "trap"
    share, period = _SHARES.get(workload.arrivals), workload.period or arrivals.SURGE_PERIOD
    for number, time in enumerate(islice(_times(workload, rng), workload.count)):
        if time > end:
            return
        pool, sides, draw_location, fields, with_extras = next_pool()
        side = None
        if sides:
            first = imbalance if share is None else share(time / period) + imbalance - 0.5
            side = sides[number % 2 if alternate else rng.random() >= first]
        id, time = f"{prefix}{number}", _rounded(start + time)
        if fields is None:
            event = Event(id, time=time, pool=pool, side=side, location=draw_location())
        else:
            more = fields.draw(0 if side is None else sides.index(side))
            event = Event(id, time=time, pool=pool, side=side, **more)
        yield event if with_extras is None else extras.add_to(event, with_extras, draw_location)


def _with_sequels(requests: Iterator[Event], workload: Workload, rng: Random) -> Iterator[Event]:
    """Cancels and moves, whether or not the request still waits by then."""
    due: list[_Due] = []
    numbers, another_move = count(), workload.updates / (1 + workload.updates)

    def plan(request: Event, kind: str, after: float, location: object) -> float:
        time = max(after, _rounded(after + rng.expovariate(1 / workload.patience)))
        event = Event(request.id, kind, time, request.pool, location=location)
        heapq.heappush(due, _Due(time, next(numbers), event))
        return time

    for request in requests:
        assert request.time is not None
        while due and due[0].time <= request.time:
            yield heapq.heappop(due).event
        yield request
        if rng.random() < workload.cancels:
            plan(request, "cancel", request.time, None)
        time, location = request.time, request.location
        while another_move and rng.random() < another_move:
            location = moved(rng, location)
            time = plan(request, "update", time, location)
    yield from (each.event for each in sorted(due))


def _rounded(time: float) -> float:
    """To a microsecond, several times quicker than round(time, 6)."""
    return math.floor(time * 1e6 + 0.5) / 1e6
