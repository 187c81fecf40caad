"""The monitor as Prometheus metrics. Every label has a bounded number of values."""

import heapq
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from streammatch.errors import printable
from streammatch.matcher.tally import STEPS_PER_DOUBLING, Histogram, upper_edge
from streammatch.runtime.monitor import Monitor

MAX_POOL_LABELS = 100
OTHER_POOLS = "(other)"
_EDGES = range(0, 25 * STEPS_PER_DOUBLING, STEPS_PER_DOUBLING)  # doubling, from 1 ms to 4.5 h


class Metrics(Collector):
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._labelled: set[str] = set()
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        monitor, tally = self._monitor, self._monitor.tally
        yield self._waiting()
        yield self._waiting_players()
        ends = {"match": tally.matches, "expired": 0, "cancelled": 0, "unmatched": 0, **tally.left}
        ends |= tally.notices
        ends["rejected"] = sum(tally.rejected.values())
        yield _by_label("decisions", "Decisions published", "type", ends)
        yield _by_label("rejections", "Events not admitted", "cause", tally.rejected)
        yield _by_label("strategy_faults", "Strategies replaced", "strategy", tally.faults)
        switches = {"adaptive": 0, "counters": 0, **tally.switches}
        yield _by_label("hedge_switches", "Changes of a hedge's leader", "leader", switches)
        led = sum(pool.supervisor.strategy.leader() == "counters" for pool in monitor.pools())
        for name, meaning, total in (
            ("admitted", "Requests admitted", tally.admitted),
            ("cost", "Cost of all decisions", tally.cost),
            ("distance", "Weighted distance of all matches", tally.distance),
            ("imbalance", "Weighted imbalance of all team matches", tally.imbalance),
            ("team_players", "Players matched in team pools", tally.team_players),
            ("empty_seats", "Seats left empty in team matches", tally.empty_seats),
            ("forwarded", "Events sent on to their pool's shard", monitor.forwarded),
            ("failures", "Failed commits, restores and connections", monitor.failures),
        ):
            yield CounterMetricFamily(f"streammatch_{name}", meaning, total)
        for name, meaning, value in (
            ("pools", "Pools held", sum(len(e.pools) for e in monitor.engines.values())),
            ("pools_led_by_counters", "Pools whose hedge follows the counters", led),
            ("shards", "Shards held", len(monitor.engines)),
            ("failing_shards", "Shards retrying after a failure", len(monitor.failing_shards)),
            ("blocked_records", "Input records behind an open transaction", monitor.blocked()),
            ("lag_records", "Input records not yet read", monitor.lag()),
            ("ready", "1 while /readyz passes", int(not monitor.why_not_ready())),
        ):
            yield GaugeMetricFamily(f"streammatch_{name}", meaning, value)
        yield _histogram("wait", "Waits of matched requests", tally.waits)
        yield _histogram("timer_lateness", "How late timers fired", monitor.lateness)
        yield _histogram("commit", "Time to commit a transaction", monitor.commits)
        yield _histogram("restore", "Time to take over a shard", monitor.restores)

    def _waiting(self) -> Metric:
        # A label is kept for the life of the process, so that short-lived pools make no churn.
        newcomers = (pool for pool in self._monitor.pools() if pool.name not in self._labelled)
        room = MAX_POOL_LABELS - len(self._labelled)
        for pool in heapq.nlargest(room, newcomers, key=lambda pool: pool.arrivals):
            self._labelled.add(pool.name)
        counts: Counter[tuple[str, str]] = Counter()
        for pool in self._monitor.pools():
            label = self._label(pool.name)
            for side, name in enumerate(pool.sides or ["any"]):
                counts[label, name] += pool.waiting_on_side[side]
        gauge = GaugeMetricFamily(
            "streammatch_waiting", "Requests waiting", labels=["pool", "side"]
        )
        for labels, count in counts.items():
            gauge.add_metric(labels, count)
        return gauge

    def _waiting_players(self) -> Metric:
        counts: Counter[str] = Counter()
        for pool in self._monitor.pools():
            if not pool.shape.is_pair:
                counts[self._label(pool.name)] += pool.roster.players
        meaning = "Players waiting in team pools"
        gauge = GaugeMetricFamily("streammatch_waiting_players", meaning, labels=["pool"])
        for label, count in counts.items():
            gauge.add_metric([label], count)
        return gauge

    def _label(self, pool: str) -> str:
        return printable(pool) if pool in self._labelled else OTHER_POOLS


def _by_label(name: str, meaning: str, label: str, counts: dict[str, int]) -> Metric:
    family = CounterMetricFamily(f"streammatch_{name}", meaning, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def _histogram(name: str, meaning: str, histogram: Histogram) -> Metric:
    up_to = list(accumulate(histogram.counts))
    buckets = [(repr(upper_edge(bucket)), float(up_to[bucket])) for bucket in _EDGES]
    buckets.append(("+Inf", histogram.count))
    return HistogramMetricFamily(f"streammatch_{name}_seconds", meaning, buckets, histogram.total)
