"""The shape of the counter tree, the paper's F(T, D): which counters exist, and which feeds which.

Let S_k be the sum of the first k delay capacities. A tree node carries the chain of delay counters
z_k whose S_k is below the weight of its edge upward, and then that edge's counter. An edge counter
feeds the first z_k with S_k at or above its weight, and takes that counter's slope. The root has no
edge, and carries the rest of the chain.
"""

import math
from functools import lru_cache
from typing import Final

from streammatch.costs.delays import Delay
from streammatch.costs.metrics import (
    EuclideanMetric,
    GeoMetric,
    LineMetric,
    Metric,
    PointMetric,
)
from streammatch.costs.pieces import Pieces
from streammatch.costs.trees import Grid, Node, Tree, single_location

# A counter's key is its node followed by the index of its delay piece, or by EDGE.
Key = tuple[int, ...]
EDGE: Final = -1

_DEFAULT_SCALE: Final = 0.125


class Layout:
    """`scale` turns a tree weight into a capacity. With a `root`, the tree ends at that node."""

    def __init__(self, tree: Tree, pieces: Pieces, scale: float, root: Node | None = None) -> None:
        self.tree = tree
        self.pieces = pieces
        self.scale = scale
        self.root = root

    def signature(self) -> str:
        return f"{self.tree.signature} {self.scale!r}"

    def rooted_at(self, root: Node) -> "Layout":
        return Layout(self.tree, self.pieces, self.scale, root)

    def entry(self, leaf: Node) -> Key:
        """The counter on which a request starts."""
        return self._at(leaf, 0)

    def moved(self, key: Key) -> Key:
        """Where a delay counter of an earlier, lower root is in this tree."""
        node = key[:-1]
        while self._at(node, key[-1])[-1] == EDGE:
            node = self.tree.parent(node)
        return self._at(node, key[-1])

    def first_unpaid(self, key: Key) -> Key:
        """Where its occupants go: they skip only edges lighter than the counters behind them."""
        node = key[:-1]
        while (place := self._at(node, key[-1]))[-1] == EDGE and self.piece(place) < key[-1]:
            node = self.tree.parent(node)
        return place

    def above(self, key: Key) -> Key:
        """The counter to which a request moves when this one fills."""
        node = key[:-1]
        if key[-1] == EDGE:
            return self._at(self.tree.parent(node), self.piece(key))
        return self._at(node, key[-1] + 1)

    def piece(self, key: Key) -> int:
        """The delay piece whose slope the counter has."""
        return self.pieces.first_reaching(self.capacity(key)) if key[-1] == EDGE else key[-1]

    def capacity(self, key: Key) -> float:
        if key[-1] == EDGE:
            return self.scale * self.tree.weight(key[:-1])
        return self.pieces.get(key[-1]).capacity

    def rank(self, key: Key) -> int:
        """A number that grows along every way up."""
        if key[-1] != EDGE:
            return 4096 * key[-1] + 4095
        capacity = self.capacity(key)
        return 4096 * self.piece(key) + (math.frexp(capacity)[1] + 2048 if capacity else 0)

    def _at(self, node: Node, piece: int) -> Key:
        weight = math.inf if node == self.root else self.scale * self.tree.weight(node)
        on_chain = weight == math.inf or self.pieces.get(piece).total < weight
        return node + (piece if on_chain else EDGE,)  # noqa: RUF005 (quicker when compiled)


class Extent:
    """The lowest node of a grid that holds every location seen so far."""

    def __init__(self, grid: Grid, root: Node | None) -> None:
        self.root = root
        self._grid = grid
        self._low: list[int] = []  # corners of a box of leaves that lies within the root
        self._high: list[int] = []

    def include(self, leaf: Node) -> None:
        low, high, is_inside = self._low, self._high, True
        if not low:
            self._low, self._high, is_inside = list(leaf), list(leaf), False
        for axis in range(len(low)):
            if not low[axis] <= leaf[axis] <= high[axis]:
                low[axis], high[axis] = min(low[axis], leaf[axis]), max(high[axis], leaf[axis])
                is_inside = False
        if not is_inside:
            self.root = leaf if self.root is None else self._grid.common_ancestor(self.root, leaf)


@lru_cache(maxsize=256)
def layout_for(
    metric: Metric, delay: Delay, seed: int, scale: float | None, cell: float | None, trees: int
) -> Layout:
    """Choose the tree for a metric. All pools with the same costs share it."""
    pieces = Pieces(delay)
    tree: Tree
    if isinstance(metric, PointMetric):
        tree = single_location()
    elif isinstance(metric, LineMetric | EuclideanMetric | GeoMetric):
        axes = 1 if isinstance(metric, LineMetric) else 3 if isinstance(metric, GeoMetric) else 0
        tree = Grid(cell or _negligible_cost(delay, pieces) / metric.weight, axes, seed)
    else:
        from streammatch.costs import embedding, finite

        assert isinstance(metric, finite.FiniteMetric)
        if isinstance(metric, finite.TreeMetric) and metric.is_hierarchical():
            return Layout(embedding.as_given(metric), pieces, metric.weight * (scale or 1.0))
        tree = embedding.best_embedding(metric, seed, trees)
    return Layout(tree, pieces, metric.weight * (scale or _DEFAULT_SCALE))


def _negligible_cost(delay: Delay, pieces: Pieces) -> float:
    """A small part of the first delay counter, but no more than a second's wait."""
    second = delay.cost(1.0)
    return min(second, max(second, pieces.get(0).capacity) / 32)
