"""Embedding a finite metric into a random weighted 2-HST of height O(log n).

1. Split the locations into nested clusters (Fakcharoenphol, Rao and Talwar): under radii that
   halve from a random start, each location joins the first centre, in a random order, in reach.
2. Cut the height (Bansal, Buchbinder, Madry and Naor): contract each edge to a child that holds
   over half of its parent's leaves. Every edge left at least halves the leaves below it.
3. Give each edge the least weight that keeps it twice the edges below, and that makes the way up
   from a leaf at least the leaf's distance from the anchor, a leaf at the end of the contracted
   path. Two leaves' ways up then sum to at least their distance, so the tree dominates. These
   weights are at most a constant times those of step 1, so the expected stretch stays O(log n).
"""

import math
import random

import numpy as np

from streammatch.costs.finite import FiniteMetric, Records, TreeMetric
from streammatch.costs.trees import FiniteTree

_SAMPLED_SITES = 64


def as_given(metric: TreeMetric) -> FiniteTree:
    """The user's own tree."""
    names = [*metric.edge_above, metric.root]
    nodes = {name: node for node, name in enumerate(names)}
    parents = [nodes[parent] for parent, _ in metric.edge_above.values()]
    weights = [weight for _, weight in metric.edge_above.values()]
    return FiniteTree([*parents, -1], [*weights, math.inf], [nodes[name] for name in metric.names])


def best_embedding(metric: FiniteMetric, seed: int, tries: int) -> FiniteTree:
    """Of `tries` random trees, the one with the least stretch on a sample of near and far pairs.

    Choosing among k trees raises the bound on any pair's expected stretch at most k times.
    """
    trees = [embed(metric, f"{seed}/{attempt}") for attempt in range(tries)]
    pairs: list[tuple[int, int, float]] = []
    for site in _shuffled(len(metric.names), random.Random(seed))[:_SAMPLED_SITES]:
        row = metric.row(site)
        by_distance = [other for other in np.argsort(row, kind="stable").tolist() if row[other] > 0]
        ranks = (2**power - 1 for power in range(len(by_distance).bit_length()))
        pairs += [(site, by_distance[rank], row.item(by_distance[rank])) for rank in ranks]
    return min(trees, key=lambda tree: sum(tree.distance(a, b) / true for a, b, true in pairs))


def embed(metric: FiniteMetric, seed: int | str) -> FiniteTree:
    """One random tree. Locations at distance 0 share a leaf."""
    source = random.Random(seed)
    records = metric.records(_shuffled(len(metric.names), source))
    reach = max(found[0][1] for found in records)
    builder = _Builder(metric, records)
    builder.build(list(range(len(records))), reach * 2 ** source.random())
    return FiniteTree(builder.parents, builder.weights, builder.leaves)


def _shuffled(count: int, source: random.Random) -> list[int]:
    # Only `random()` is promised to give the same numbers in every Python version.
    return sorted(range(count), key=lambda _: source.random())


class _Builder:
    def __init__(self, metric: FiniteMetric, records: list[Records]) -> None:
        self._metric = metric
        self._records = records
        self._climbed = np.zeros(len(records))  # from each site up to its highest node so far
        self._heaviest_below: list[float] = []
        self.parents: list[int] = []
        self.weights: list[float] = []
        self.leaves = [0] * len(records)

    def build(self, sites: list[int], radius: float) -> int:
        """Make the subtree for a cluster that lies within `radius` of a centre; return its top."""
        node = len(self.parents)
        self.parents.append(-1)
        self.weights.append(math.inf)
        self._heaviest_below.append(0.0)
        if self._one_place(sites):
            for site in sites:
                self.leaves[site] = node
            return node

        children = self._children(sites, radius)
        anchor = self._central(*children[0])
        from_anchor = self._metric.row(anchor, 2.001 * radius)
        for members, inner_radius in children:
            child = self.build(members, inner_radius)
            shortfall = float((from_anchor[members] - self._climbed[members]).max())
            weight = max(shortfall, 2 * self._heaviest_below[child])
            self._climbed[members] += weight
            self.parents[child], self.weights[child] = node, weight
            self._heaviest_below[node] = max(self._heaviest_below[node], weight)
        return node

    def _children(self, sites: list[int], radius: float) -> list[tuple[list[int], float]]:
        """Split the cluster, and any part with over half of it again. The innermost is first."""
        children: list[tuple[list[int], float]] = []
        heavy = sites
        while 2 * len(heavy) > len(sites) and not self._one_place(heavy):
            radius /= 2
            clusters: dict[int, list[int]] = {}
            for site in heavy:
                clusters.setdefault(self._centre(site, radius)[0], []).append(site)
            heavy, *light = sorted(clusters.values(), key=len, reverse=True)
            children += [(members, radius) for members in light]
        return [(heavy, radius), *children]

    def _central(self, sites: list[int], radius: float) -> int:
        return min(sites, key=lambda site: self._centre(site, radius)[1])

    def _centre(self, site: int, radius: float) -> tuple[int, float]:
        return next(record for record in self._records[site] if record[1] <= radius)

    def _one_place(self, sites: list[int]) -> bool:
        place = self._records[sites[0]][-1][0]
        return all(self._records[site][-1][0] == place for site in sites)
