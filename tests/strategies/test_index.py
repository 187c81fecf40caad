import math
import random

import pytest

from streammatch.costs.delays import LogDelay
from streammatch.costs.finite import GraphMetric
from streammatch.costs.metrics import EuclideanMetric, GeoMetric, LineMetric, Metric, PointMetric
from streammatch.strategies.base import Arena, Request
from streammatch.strategies.index import Index

RING = [(str(n), str((n + step) % 60), 0.1 * (1 + n % 7)) for n in range(60) for step in (1, 9)]
SPACES = {
    "point": (PointMetric(1), lambda draw: None),
    "line": (LineMetric(0.5), lambda draw: draw.randrange(40)),
    "space": (EuclideanMetric(1), lambda draw: [draw.randrange(5) for _ in range(5)]),
    "geo": (GeoMetric(2), lambda draw: {"lat": draw.uniform(1, 1.1), "lon": draw.randrange(3)}),
    "graph": (GraphMetric(1, RING), lambda draw: draw.randrange(60)),
}


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("space", SPACES)
def test_nearest_is_exact_with_ties_to_the_longest_waiter(space, two_sided):
    (metric, place), draw = SPACES[space], random.Random(7)
    pool = Arena(metric, LogDelay(1), two_sided, math.inf, 0, 0)
    index, held = Index(pool), []
    for order in range(700):
        side = draw.randrange(2) if two_sided else 0
        request = Request(str(order), order, side, metric.locate(place(draw)), draw.randrange(9), 9)
        request.owner = draw.choice(["a"] * 9 + ["b", "c", None])
        request.avoid = frozenset(draw.sample("abc", draw.choice([0, 0, 1, 2])))
        request.max_distance = draw.choice([math.inf, 0, 3])
        request.choices = tuple(
            map(frozenset, draw.choices(["p", "q", "qr", ""], [9, 3, 1, 1], k=2))
        )
        count, radius = draw.choice([1, 5]), draw.choice([math.inf, 0, 2])

        partners = [other for other in held if pool.may_pair(request, other)]
        allowed = [(pool.distance(request, o), o.since, o.order) for o in partners]
        expected = sorted(found for found in allowed if found[0] <= radius)[:count]
        assert [
            (n.distance, n.request.since, n.request.order)
            for n in index.nearest(request, count, radius)
        ] == expected
        for partner in draw.sample(partners, min(1, len(partners))):
            as_near = [
                found[1:] for found in allowed if found[0] <= pool.distance(request, partner)
            ]
            assert index.senior(request, partner).order == min(as_near)[1]
        index.add(request)
        held.append(request)
        while held and draw.random() < (0.25 if order < 450 else 0.7):
            index.remove(held.pop(draw.choice([0, draw.randrange(len(held))])))


@pytest.mark.parametrize(
    "rule", ["one owner", "two that avoid each other", "out of reach", "lists"]
)
def test_a_forbidden_crowd_is_skipped_as_a_whole(rule):
    class Counting(Metric):
        calls = 0

        def distance(self, a, b):
            Counting.calls += 1
            return abs(a.x - b.x)

    index = Index(Arena(Counting(1), LogDelay(1), False, math.inf, 0, 0))
    for order in range(3000):
        request = Request(str(order), order, 0, LineMetric(1).locate(order * 7919 % 3001), 0, 0)
        if rule == "out of reach":
            request.max_distance = 0.5
        elif rule == "lists":  # but for their lists, the two owners could meet
            request.owner, request.choices = "ab"[order % 2], (frozenset("pq"[order % 2]),)
        elif rule == "one owner" or order % 2:
            request.owner = "a"
        else:
            request.owner, request.avoid = "b", frozenset("a")
        assert index.nearest(request) == []
        index.add(request)
    assert Counting.calls < 3000 * 60
