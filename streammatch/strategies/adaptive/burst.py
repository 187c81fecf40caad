"""The best matching of requests that arrived at one moment, with each other and with the rest."""

from typing import Final

from streammatch.costs.metrics import LineMetric
from streammatch.strategies.adaptive.places import Place, Waiter
from streammatch.strategies.adaptive.values import Appraiser, has_own_terms
from streammatch.strategies.base import Arena, Request
from streammatch.strategies.index import Index
from streammatch.strategies.matching.line import best_on_line

_NEIGHBOURS: Final = 2
_SIMILAR_AGE: Final = 0.1


def appraise_together(burst: list[Waiter], appraiser: Appraiser, now: float) -> None:
    """In a one-sided pool, those of one place and about one age have one value."""
    appraised: dict[Place, Waiter] = {}
    for waiter in burst:
        request, like = waiter.request, appraised.get(waiter.place)
        if has_own_terms(request):
            appraiser.appraise(waiter, now)
        elif like is not None and (
            abs(request.since - like.request.since) <= _SIMILAR_AGE * (now - request.since)
        ):
            waiter.value, waiter.chance = like.value, like.chance
        else:
            appraiser.appraise(waiter, now)
            appraised[waiter.place] = waiter


def pairs_on_line(
    burst: list[Waiter], pool: Arena, index: Index, appraiser: Appraiser, now: float
) -> list[tuple[Request, Request]] | None:
    """For an appraised burst. None if the pool is no one-sided line, or if a rule is in the way."""
    if pool.two_sided or not isinstance(pool.metric, LineMetric):
        return None
    earlier = _earlier(burst, pool, index)
    for waiter in earlier:
        appraiser.appraise(waiter, now)
    waiters = earlier + burst
    unsorted = [pool.metric.weight * waiter.request.point.x for waiter in waiters]
    order = sorted(range(len(waiters)), key=unsorted.__getitem__)
    pairs: list[tuple[Request, Request]] = []
    for v, w in best_on_line([unsorted[n] for n in order], [waiters[n].value for n in order]):
        a, b = waiters[order[v]].request, waiters[order[w]].request
        if not pool.rules.allow(a, b, pool.now):
            return None
        pairs.append((a, b))
    return pairs


def _earlier(burst: list[Waiter], pool: Arena, index: Index) -> list[Waiter]:
    """Those who waited before it; out of a larger crowd, only its neighbours."""
    if len(pool.waiting) <= (1 + _NEIGHBOURS) * len(burst):
        everyone: list[Waiter] = [request.slot for request in pool.waiting.values()]
        return [waiter for waiter in everyone if waiter.listed]
    found: dict[Waiter, None] = {}
    for waiter in burst:
        for neighbour in index.nearest(waiter.request, _NEIGHBOURS):
            found[neighbour.request.slot] = None
    return list(found)
