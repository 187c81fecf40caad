"""Weighted 2-HSTs: trees in which no edge weighs over half of the edge above it.

The counters climb such a tree. Weights are in the metric's own unit.
"""

import math
import random
import zlib
from typing import Final

from streammatch.costs.metrics import Point

Node = tuple[int, ...]

_GRID_LEVELS: Final = 100  # enough for the widest coordinates over the finest cell


class Tree:
    """A rooted tree whose leaves hold the locations."""

    def __init__(self, signature: str) -> None:
        self.signature = signature  # equal signatures: the same nodes mean the same places

    def leaf(self, point: Point) -> Node:
        raise NotImplementedError

    def parent(self, node: Node) -> Node:
        """The node above; not defined for the root."""
        raise NotImplementedError

    def weight(self, node: Node) -> float:
        """The weight of the edge upward, which is infinite at the root."""
        raise NotImplementedError

    def span(self, node: Node) -> float:
        """An upper bound on the true distance between two locations below the node."""
        raise NotImplementedError


class FiniteTree(Tree):
    """A tree given in full. `leaves[site]` is the leaf of each site; the root's parent is -1."""

    def __init__(self, parents: list[int], weights: list[float], leaves: list[int]) -> None:
        super().__init__(str(zlib.crc32(repr((parents, weights, leaves)).encode())))
        self.parents = parents
        self.weights = weights
        self.leaves = leaves

    def leaf(self, point: Point) -> Node:
        return (self.leaves[point.site],)

    def parent(self, node: Node) -> Node:
        return (self.parents[node[0]],)

    def weight(self, node: Node) -> float:
        return self.weights[node[0]]

    def span(self, node: Node) -> float:
        return 2 * self.weights[node[0]]  # the weights on a way down sum to less than the top one

    def distance(self, a: int, b: int) -> float:
        """The length of the path between the leaves of two sites."""
        a, b = self.leaves[a], self.leaves[b]
        total = 0.0
        while a != b:
            if self.weights[a] > self.weights[b]:  # the lighter cannot be the other's ancestor
                a, b = b, a
            total += self.weights[a]
            a = self.parents[a]
        return total


class Grid(Tree):
    """Nested, randomly shifted grids over a space whose points are not known ahead.

    A node is (level, cell index on each axis); cells double in size with each level. Nothing is
    stored. Tree distances dominate straight-line ones, up to one finest cell, and the expected
    stretch grows with log(extent / cell). `axes` is 0 to use each point's own vector.
    """

    def __init__(self, cell: float, axes: int, seed: int) -> None:
        super().__init__(f"{cell!r} {axes} {seed}")
        self._cell = cell
        self._axes = axes
        self._seed = seed
        self._shifts: dict[int, list[float]] = {}
        self._leaf_shift = self._shift(-1, 3)

    def leaf(self, point: Point) -> Node:
        cell, shift = self._cell, self._leaf_shift
        if self._axes == 0:
            vector = point.coordinates
            shift = self._shift(-1, len(vector))
            return (0, *[math.floor(vector[i] / cell + shift[i]) for i in range(len(vector))])
        x = math.floor(point.x / cell + shift[0])
        if self._axes == 1:
            return (0, x)
        return (0, x, math.floor(point.y / cell + shift[1]), math.floor(point.z / cell + shift[2]))

    def parent(self, node: Node) -> Node:
        level, axes = node[0], len(node) - 1
        if level + 1 >= _GRID_LEVELS:
            return (_GRID_LEVELS,)
        shift = self._shift(level, axes)
        return (level + 1, *[(node[i + 1] + (shift[i] < 0.5)) >> 1 for i in range(axes)])

    def common_ancestor(self, a: Node, b: Node) -> Node:
        """The lowest node that holds both."""
        while a != b:
            if a[0] < b[0]:
                a = self.parent(a)
            else:
                b = self.parent(b)
        return a

    def weight(self, node: Node) -> float:
        return self._diagonal(node) / 2

    def span(self, node: Node) -> float:
        return self._diagonal(node) * math.pi / 2  # a great circle is this much over its chord

    def _diagonal(self, node: Node) -> float:
        if node[0] == _GRID_LEVELS:
            return math.inf
        return math.ldexp(self._cell * math.sqrt(len(node) - 1), node[0])

    def _shift(self, level: int, axes: int) -> list[float]:
        shift = self._shifts.get(level)
        if shift is None or len(shift) < axes:
            source = random.Random(f"{self._seed}/{level}")
            shift = self._shifts[level] = [source.random() for _ in range(axes)]
        return shift


def single_location() -> Tree:
    """The tree of one node, on which the counters form a plain chain."""
    return FiniteTree([-1], [math.inf], [0])
