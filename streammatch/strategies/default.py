"""What a config calls `adaptive`: the forecast, hedged by the counters."""

from streammatch.strategies.adaptive.strategy import Adaptive
from streammatch.strategies.base import Arena, Strategy
from streammatch.strategies.counters.strategy import Counters
from streammatch.strategies.hedge.strategy import Candidate, Hedge


def default_strategy(pool: Arena, hedge: bool = True) -> Strategy:
    if not hedge:
        return Adaptive(pool)
    return Hedge(pool, cheap=Candidate("adaptive", Adaptive), safe=Candidate("counters", Counters))
