"""The nested blossoms of a matching, and the prices that they carry.

A region is a vertex or an outermost blossom. Only regions are matched; the pairs inside a blossom
follow from its base, and are worked out when it is opened. A new blossom is one more layer around
its largest child, so forming and opening it cost only as much as the smaller children.
"""

from __future__ import annotations

from typing import Final

SINGLE: Final = -1

Edge = tuple[int, int]


class Layer:
    """One odd cycle of regions. `edges[k]` leads from `cycle[k]` to the next."""

    __slots__ = ("cycle", "edges", "floor", "inner_size")

    def __init__(self, core: Region, cycle: list[Region], edges: list[Edge]) -> None:
        self.cycle = cycle
        self.edges = edges
        # The blossom's rebate is twice the height that its region has gained above this.
        self.floor = core.height
        self.inner_size = len(core.members)


class Region:
    """Vertices whose prices move together: at time t they have risen by height + rate * t."""

    __slots__ = ("base", "height", "layers", "link", "mate", "members", "rate", "tree")

    def __init__(self, vertex: int) -> None:
        self.members = [vertex]  # each nested blossom is one run of this list
        self.layers: list[Layer] = []
        self.base = vertex
        self.mate = SINGLE
        self.height = 0.0
        self.rate = 0.0
        self.tree: list[Region] = []
        self.link: Edge = (SINGLE, SINGLE)  # of an inner region: from its parent into it

    def set_rate(self, rate: float, now: float) -> None:
        self.height += (self.rate - rate) * now
        self.rate = rate

    def spent_at(self) -> float:
        """When a falling region's outermost rebate reaches zero."""
        return self.height - self.layers[-1].floor


class Forest:
    """All regions. Its methods take regions at rest, whose rate is zero."""

    def __init__(self, size: int) -> None:
        self.region = [Region(vertex) for vertex in range(size)]
        self.offset = [0.0] * size

    def price(self, vertex: int) -> float:
        return self.offset[vertex] + self.region[vertex].height

    def outermost(self) -> list[Region]:
        return [region for v, region in enumerate(self.region) if region.base == v]

    def singles(self) -> list[Region]:
        return [region for region in self.outermost() if region.mate == SINGLE]

    def merge(self, cycle: list[Region], edges: list[Edge]) -> Region:
        """Make a blossom with the base and mate of `cycle[0]`."""
        core = max(cycle, key=lambda region: len(region.members))
        core.layers.append(Layer(core, cycle, edges))
        core.base, core.mate = cycle[0].base, cycle[0].mate
        for child in cycle:
            if child is not core:
                self._move(child.members, child, core)
                core.members.extend(child.members)
        return core

    def split(self, core: Region) -> tuple[list[Region], list[Edge]]:
        """Open the outermost layer, pair its children, and return its cycle from the base on."""
        layer = core.layers.pop()
        base, mate = core.base, core.mate
        core.height = layer.floor
        del core.members[layer.inner_size :]
        for child in layer.cycle:
            if child is not core:
                self._move(child.members, core, child)
        start = layer.cycle.index(self.region[base])
        cycle = layer.cycle[start:] + layer.cycle[:start]
        edges = layer.edges[start:] + layer.edges[:start]
        cycle[0].base, cycle[0].mate = base, mate
        for k in range(1, len(cycle), 2):
            v, w = edges[k]
            cycle[k].base, cycle[k].mate = v, w
            cycle[k + 1].base, cycle[k + 1].mate = w, v
        return cycle, edges

    def _move(self, vertices: list[int], source: Region, target: Region) -> None:
        shift = source.height - target.height
        for vertex in vertices:
            self.region[vertex] = target
            self.offset[vertex] += shift

    def lower(self, vertex: int, amount: float) -> bool:
        """Lower a vertex's region by `amount`, or only until its outermost layer opens (False)."""
        region = self.region[vertex]
        opens = bool(region.layers) and region.spent_at() < amount
        if region.mate != SINGLE and not (opens and region.spent_at() <= 0):
            self.region[region.mate].mate = SINGLE
            region.mate = SINGLE
        if opens:
            self.split(region)
        else:
            region.height -= amount
        return not opens

    def rebates(self) -> tuple[list[int], list[float], float]:
        """Lay the vertices out so that each blossom is one run.

        Returns that order; for each place, the rebates that its vertex shares with the one before;
        and what all rebates take off the dual objective.
        """
        order: list[int] = []
        shared = [0.0] * len(self.region)
        total = 0.0
        stack: list[tuple[Region, int, float]] = []
        for region in self.outermost():
            if region.layers:
                stack.append((region, len(order), 0.0))
            order.extend(region.members)
        while stack:
            region, start, around = stack.pop()
            height = region.height
            for layer in reversed(region.layers):
                rebate = 2 * max(0.0, height - layer.floor)
                around += rebate
                place = start + layer.inner_size
                for child in layer.cycle:
                    if child is not region:
                        shared[place] = around
                        stack.append((child, place, around))
                        place += len(child.members)
                total += rebate * ((place - start) // 2)
                height = layer.floor
        return order, shared, total

    def take_pairs(self) -> list[Edge]:
        """Open every blossom and return the matching. The prices mean nothing afterwards."""
        for vertex in range(len(self.region)):
            while self.region[vertex].layers:
                self.split(self.region[vertex])
        return [(v, region.mate) for v, region in enumerate(self.region) if v < region.mate]
