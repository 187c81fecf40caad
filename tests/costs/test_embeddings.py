import math
import random
from itertools import combinations
from statistics import mean

import networkx as nx
import numpy as np
import pytest

from streammatch import ConfigError
from streammatch.costs.embedding import best_embedding, embed
from streammatch.costs.finite import GraphMetric, MatrixMetric, TreeMetric
from streammatch.costs.metrics import EuclideanMetric, GeoMetric
from streammatch.costs.trees import Grid


def from_points(points):
    points = np.array(points, dtype=float)
    table = np.linalg.norm(points[:, None] - points[None], axis=2)
    return MatrixMetric(1, [str(n) for n in range(len(points))], table)


def streets():
    draw, graph = random.Random(1), nx.grid_2d_graph(8, 8)
    nx.set_edge_attributes(graph, {edge: draw.choice([0, 1, 2.5, 9]) for edge in graph.edges}, "w")
    return graph, GraphMetric(1, [(str(a), str(b), w) for a, b, w in graph.edges(data="w")])


METRICS = {
    "plane": from_points(np.random.default_rng(1).random((64, 2))),
    "ever wider gaps": from_points([[2.0**n] for n in range(64)]),
    "streets": streets()[1],
    "ring": GraphMetric(1, [(str(n), str((n + 1) % 64), 1) for n in range(64)]),
}


@pytest.mark.parametrize("name", METRICS)
def test_dominance_separation_height_and_stretch(name):
    metric = METRICS[name]
    trees = [embed(metric, seed) for seed in range(12)]
    for tree in trees:
        for node, parent in enumerate(tree.parents):
            assert parent < 0 or 2 * tree.weights[node] <= tree.weights[parent]
            height = 0
            while (node := tree.parents[node]) >= 0:
                height += 1
            assert height <= math.log2(64) + 1
    stretches = []
    for a, b in combinations(range(64), 2):
        true, in_trees = metric.row(a)[b], [tree.distance(a, b) for tree in trees]
        assert min(in_trees) >= true * (1 - 1e-12)
        if true == 0:
            assert all(tree.leaves[a] == tree.leaves[b] for tree in trees)
        else:
            stretches.append(mean(in_trees) / true)
    assert mean(stretches) <= math.log2(64)
    assert max(stretches) <= 8 * math.log2(64)


def test_the_best_of_several_trees_stretches_less():
    metric = METRICS["plane"]

    def stretch(tries):
        trees = [best_embedding(metric, seed, tries) for seed in range(5)]
        pairs = list(combinations(range(64), 2))
        return mean(tree.distance(a, b) / metric.row(a)[b] for tree in trees for a, b in pairs)

    assert stretch(8) < stretch(1)


def test_graph_distances_agree_with_networkx():
    graph, metric = streets()
    for a, lengths in nx.all_pairs_dijkstra_path_length(graph, weight="w"):
        for b, length in lengths.items():
            assert metric.distance(metric.locate(str(a)), metric.locate(str(b))) == length


def test_the_lightest_of_repeated_edges_counts():
    metric = GraphMetric(1, [("a", "b", 5), ("b", "a", 2), ("a", "b", 7)])
    assert metric.distance(metric.locate("a"), metric.locate("b")) == 2


def test_what_is_not_one_space_is_refused():
    with pytest.raises(ConfigError, match="no path joins 'a' and 'x'"):
        GraphMetric(1, [("a", "b", 1), ("b", "c", 1), ("x", "y", 1)])
    with pytest.raises(ConfigError, match="'c' is the child in two edges"):
        TreeMetric(1, [("a", "c", 1), ("b", "c", 1)])


@pytest.mark.parametrize("dimensions", [1, 2, 5])
def test_the_grid_dominates_up_to_a_cell_and_stretches_little(dimensions):
    draw, metric, cell = random.Random(2), EuclideanMetric(1), 0.01
    stretches = []
    for seed in range(300):
        grid = Grid(cell, 0, seed)
        points = [metric.locate([draw.uniform(-5, 5) for _ in range(dimensions)]) for _ in "ab"]
        (a, b), length = map(grid.leaf, points), 0.0
        while a != b:
            length += grid.weight(a) + grid.weight(b)
            assert grid.weight(grid.parent(a)) == 2 * grid.weight(a)
            a, b = grid.parent(a), grid.parent(b)
        true = metric.distance(*points)
        assert true <= length + cell * math.sqrt(dimensions)
        assert true <= grid.span(a)
        stretches.append(length / true)
    assert mean(stretches) < 2 * dimensions * math.log2(10 / cell)


@pytest.mark.parametrize(
    ("a", "b"),
    [((40.7, -74.0), (40.8, -73.9)), ((51.5, -0.1), (-33.9, 151.2)), ((0, 1), (0, -179))],
)
def test_geo_is_the_haversine(a, b):
    metric = GeoMetric(1)
    (lat_a, lon_a), (lat_b, lon_b) = (map(math.radians, place) for place in (a, b))
    half = math.sin((lat_b - lat_a) / 2) ** 2
    half += math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    points = [metric.locate({"lat": lat, "lon": lon}) for lat, lon in (a, b)]
    expected = 2 * 6371.0088 * math.asin(math.sqrt(half))
    assert metric.distance(*points) == pytest.approx(expected, rel=1e-8)
