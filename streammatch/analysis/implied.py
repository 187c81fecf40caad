"""The waits that a config implies, found by trying it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from streammatch.costs.metrics import (
    EARTH_RADIUS_KM,
    EuclideanMetric,
    GeoMetric,
    LineMetric,
    Metric,
    PointMetric,
)
from streammatch.events import Event
from streammatch.matcher.engine import Engine
from streammatch.matcher.spec import Specs


class LoneMatch(NamedTuple):
    """How long a match's worth of players wait, alone in their pool; None if they never meet."""

    distance: float
    wait: float | None


def lone_matches(specs: Specs, pool: str) -> Iterator[LoneMatch]:
    """One for each of a few distances. Half of the players are at each end of it."""
    spec = specs.of(pool)
    teams = spec.terms.teams or (1, 1)
    names = spec.sides or [None] * len(teams)
    sides = [name for name, size in zip(names, teams, strict=True) for _ in range(size)]
    for locations in _sample_pairs(spec.metric, spec.delay.cost(10.0) / spec.metric.weight):
        engine = Engine(replace(specs, max_waiting=len(sides)))
        for n, side in enumerate(sides):
            engine.submit(Event(str(n), pool=pool, side=side, location=locations[n % 2]), 0.0)
        engine.finish()
        if engine.ledger.last_fault is not None:  # the wait would be a stand-in's
            raise engine.ledger.last_fault
        decision = engine.take()[0]
        distance = spec.metric.distance(*map(spec.metric.locate, locations))
        yield LoneMatch(distance, decision.time if decision.type == "match" else None)


def _sample_pairs(metric: Metric, typical: float) -> list[tuple[object, object]]:
    if isinstance(metric, PointMetric):
        return [(None, None)]
    unit = 10.0 ** min(12, round(math.log10(typical)))
    distances = [0.0, unit, 3 * unit, 10 * unit, 30 * unit]
    if isinstance(metric, LineMetric):
        return [(0.0, distance) for distance in distances]
    if isinstance(metric, EuclideanMetric):
        rest = [0.0] * ((metric.dimensions or 2) - 1)
        return [([0.0, *rest], [distance, *rest]) for distance in distances]
    if isinstance(metric, GeoMetric):
        lats = [math.degrees(distance / EARTH_RADIUS_KM) for distance in distances]
        return [({"lat": 0, "lon": 9}, {"lat": lat, "lon": 9}) for lat in lats if lat <= 90]

    from streammatch.costs.finite import FiniteMetric

    assert isinstance(metric, FiniteMetric)
    nearest = metric.row(0).argsort(kind="stable").tolist()
    sites = dict.fromkeys(
        nearest[int(share * (len(nearest) - 1))] for share in (0, 0.01, 0.1, 0.5, 1)
    )
    return [(metric.names[0], metric.names[site]) for site in sites]
