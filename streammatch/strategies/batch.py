"""Pair in waves: on each multiple of `interval`, the best matching among the pairs within reach.

The best matching is the one whose distances fall short of their reach by the most in total. A wave
looks only at requests whose alarms have rung, so a crowd that cannot pair costs it nothing.
"""

import math

from streammatch.strategies.base import Arena, Request
from streammatch.strategies.matching.graph import Graph
from streammatch.strategies.options import DEFAULT_FACTOR
from streammatch.strategies.waves import default_interval, wave_from
from streammatch.strategies.widening import Widening
from streammatch.timers import NEVER


class Batch(Widening):
    """Ride-hailing dispatch, and the waves of chess servers."""

    def __init__(
        self,
        pool: Arena,
        interval: float | None = None,
        radius: float | None = None,
        widen: float = DEFAULT_FACTOR,
        max_wait: float | None = None,
    ) -> None:
        super().__init__(pool, radius, widen, max_wait)
        self.radius = self.base
        self.interval = default_interval(pool) if interval is None else interval

    def add(self, request: Request, now: float) -> None:
        self.hold(request)
        if self.pool.has_both_sides():
            self.set_alarm(request, wave_from(math.nextafter(now, NEVER), self.interval))

    def wake(self, now: float) -> None:
        seekers: list[Request] = []
        while (request := self.take_due(now)) is not None:
            seekers.append(request)
        reason = f"the best matching of a wave, one every {self.interval:g} s"
        for a, b in self._wave(seekers, now):
            if self.pool.may_pair(a, b):  # an earlier pair of this wave may have begun a cool-down
                self.pair(a, b, reason)
        # In a crowd, all the partners that a seeker had in view may have gone to others.
        for request in seekers:
            if request.id in self.pool.waiting:
                due = self.pair_or_plan(request, now)
                if due != NEVER:
                    self.set_alarm(request, wave_from(due, self.interval))

    def explain(self, request: Request, now: float) -> str:
        return f"{super().explain(request, now)}; a wave comes every {self.interval:g} s"

    def _wave(self, seekers: list[Request], now: float) -> list[tuple[Request, Request]]:
        graph = Graph()
        for request in seekers:
            for other in self.in_view(request):
                if self.within_reach(request, other, now):
                    graph.link(graph.vertex(request), graph.vertex(other.request), other.distance)
        if len(graph.edges) <= 1:
            return [(graph.requests[v], graph.requests[w]) for v, w in graph.edges]
        longest = max(graph.edges.values())
        shares = [self._share_of_reach(request, longest, now) for request in graph.requests]
        return graph.cheapest_matching(shares)

    def _share_of_reach(self, request: Request, longest: float, now: float) -> float:
        share = self.radius / 2 + self.factor * self.pool.delay.cost(now - request.since)
        return share + longest if now >= self.overdue_at(request) else share
