"""Edmonds' primal-dual matching on a sparse graph that may gain edges between runs.

It minimises the cost of the chosen edges plus `cap[v]` for each vertex left single. The libraries'
solvers neither show their duals nor resume, and pricing needs both.

The duals are a price y for each vertex and a rebate z >= 0 for each blossom, with

    y[v] <= cap[v]    and    y[v] + y[w] - (z of the blossoms that hold both) <= cost(v, w).

These hold at every moment, so an interrupted run still gives a lower bound. Every single vertex
below its cap is the root of an alternating tree. All trees grow on one clock, and a heap holds the
next moment at which something becomes tight. Source: Galil, "Efficient algorithms for finding
maximum matching in graphs" (1986).
"""

from __future__ import annotations

from collections.abc import Callable
from heapq import heappop, heappush
from math import inf
from typing import Final

from streammatch.strategies.matching.regions import SINGLE, Edge, Forest, Region

OUTER: Final = 1.0
FREE: Final = 0.0
INNER: Final = -1.0
_STEPS_BETWEEN_CHECKS: Final = 4096


class Solver:
    """A matching and its duals, improved by `run` and kept feasible by `add_edge`."""

    def __init__(self, size: int) -> None:
        self.forest = Forest(size)
        self._edges: list[list[tuple[int, float]]] = [[] for _ in range(size)]
        self._cap: list[float] = []
        self._now = 0.0
        # Of an edge that is closing, one end is due no later than the edge is tight. An entry
        # (t, v) asks for a look at vertex v, and (t, ~v) for one at the inner blossom around it.
        self._heap: list[tuple[float, int]] = []
        self._due = [inf] * size
        self._woken: list[int] = []

    def add_edge(self, v: int, w: int, cost: float) -> None:
        """Add an edge, lowering prices and undoing pairs as far as it needs."""
        self._edges[v].append((w, cost))
        self._edges[w].append((v, cost))
        forest = self.forest
        while forest.region[v] is forest.region[w]:
            forest.lower(v, inf)
        while (excess := forest.price(v) + forest.price(w) - cost) > 0:
            if forest.lower(max(v, w, key=self._readiness_to_fall), excess):
                break

    def _readiness_to_fall(self, v: int) -> tuple[bool, int, float]:
        region = self.forest.region[v]
        return region.mate == SINGLE, -len(region.members), self.forest.price(v)

    def run(self, cap: list[float], out_of_time: Callable[[], bool]) -> bool:
        """Grow until the matching is optimal, and say whether it got there. Caps never fall."""
        forest = self.forest
        self._cap, self._now = cap, 0.0
        for region in forest.singles():
            if forest.price(region.base) < cap[region.base]:
                self._label(region, OUTER, [])
        steps = 0
        while self._woken or self._heap:
            steps += 1
            if steps % _STEPS_BETWEEN_CHECKS == 0 and out_of_time():
                self._halt()
                return False
            if self._woken:
                self._look_at(self._woken.pop())
                continue
            self._now, v = heappop(self._heap)
            if v < 0:
                self._expand_if_spent(forest.region[~v])
            elif self._due[v] == self._now:
                self._due[v] = inf
                self._look_at(v)
        return True

    def _halt(self) -> None:
        for region in self.forest.region:
            region.set_rate(FREE, self._now)
        self._heap, self._woken, self._due = [], [], [inf] * len(self._due)

    def _look_at(self, v: int) -> None:
        """Act on the first thing to become tight at `v`, or come back when it will."""
        regions, offsets = self.forest.region, self.forest.offset
        own = regions[v]
        rate = own.rate
        if rate == INNER:
            return
        price = offsets[v] + own.height
        first = self._cap[v] - price if rate == OUTER else inf
        partner = SINGLE
        for w, cost in self._edges[v]:
            other = regions[w]
            closing = rate + other.rate
            if closing > 0.0 and other is not own:
                tight = (cost - price - offsets[w] - other.height) / closing
                if tight < first:
                    first, partner = tight, w
        if first > self._now:
            if first < self._due[v]:
                self._due[v] = first
                heappush(self._heap, (first, v))
            return
        self._woken.append(v)
        if partner == SINGLE:
            self._augment(v, SINGLE)
        elif rate == OUTER:
            self._touch(v, partner)
        else:
            self._touch(partner, v)

    def _touch(self, v: int, w: int) -> None:
        """Follow the tight edge from the outer vertex `v`."""
        own, other = self.forest.region[v], self.forest.region[w]
        if other.rate == FREE and other.mate != SINGLE:
            other.link = (v, w)
            self._label(other, INNER, own.tree)
            self._label(self.forest.region[other.mate], OUTER, own.tree)
        elif other.rate == FREE:
            other.base, other.mate = w, v
            self._augment(v, w)
        elif other.tree is own.tree:
            self._shrink(v, w)
        else:
            self._augment(v, w)
            self._augment(w, v)

    def _label(self, region: Region, rate: float, tree: list[Region]) -> None:
        region.set_rate(rate, self._now)
        region.tree = tree
        tree.append(region)
        if rate == OUTER:
            self._woken.extend(region.members)
        elif region.layers:
            heappush(self._heap, (max(self._now, region.spent_at()), ~region.members[0]))

    def _augment(self, v: int, w: int) -> None:
        """Give `v` the mate `w`, flip the path to its root, and set the whole tree free."""
        regions = self.forest.region
        tree = regions[v].tree
        while True:
            outer = regions[v]
            former = outer.mate
            outer.base, outer.mate = v, w
            if former == SINGLE:
                break
            inner = regions[former]
            v, w = inner.link
            inner.base, inner.mate = w, v
        for region in tree:
            if region.tree is tree:
                if region.rate == INNER:
                    self._woken.extend(region.members)
                region.set_rate(FREE, self._now)
        tree.clear()

    def _edge_up(self, region: Region) -> Edge:
        if region.rate == OUTER:
            return region.base, region.mate
        return region.link[1], region.link[0]

    def _paths_to_fork(self, v: int, w: int) -> tuple[list[Region], list[Region]]:
        """Climb from both in turn, so that the work is in proportion to the cycle."""
        regions = self.forest.region
        left, right = [regions[v]], [regions[w]]
        seen = {regions[v], regions[w]}
        path, other = left, right
        while True:
            above = self._edge_up(path[-1])[1]
            if above != SINGLE:
                region = regions[above]
                path.append(region)
                if region in seen:
                    del other[other.index(region) + 1 :]
                    return left, right
                seen.add(region)
            path, other = other, path

    def _shrink(self, v: int, w: int) -> None:
        left, right = self._paths_to_fork(v, w)
        fork = left.pop()
        right.pop()
        left.reverse()
        edges = [(b, a) for a, b in map(self._edge_up, left)]
        edges.append((v, w))
        edges.extend(map(self._edge_up, right))
        cycle = [fork, *left, *right]
        for region in cycle:
            if region.rate == INNER:
                self._woken.extend(region.members)
            region.set_rate(FREE, self._now)
        blossom = self.forest.merge(cycle, edges)
        blossom.set_rate(OUTER, self._now)

    def _expand_if_spent(self, region: Region) -> None:
        """Open an inner blossom whose rebate is gone; its even path stays in the tree."""
        if region.rate != INNER or not region.layers or region.spent_at() > self._now:
            return
        link, tree = region.link, region.tree
        region.set_rate(FREE, self._now)
        cycle, edges = self.forest.split(region)
        entry = cycle.index(self.forest.region[link[1]])
        if entry % 2:
            path = [*cycle[entry:], cycle[0]]
            links = [link, *edges[entry:]]
        else:
            path = cycle[: entry + 1][::-1]
            links = [link, *[(b, a) for a, b in edges[:entry][::-1]]]
        for step, child in enumerate(path):
            child.link = links[step]
            self._label(child, OUTER if step % 2 else INNER, tree)
        for child in cycle:
            if child.rate == FREE:
                self._woken.extend(child.members)
