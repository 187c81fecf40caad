"""Pair two requests the moment that their waiting has paid for their distance.

With base 0 and factor 1 this is Greedy of Mari, Pawlowski, Ren and Sankowski (arXiv 2210.07018).
"""

from streammatch.strategies.base import Arena, Request
from streammatch.strategies.options import DEFAULT_FACTOR
from streammatch.strategies.widening import Widening
from streammatch.timers import NEVER


class Threshold(Widening):
    """The widening search of game matchmakers."""

    def __init__(
        self,
        pool: Arena,
        base: float | None = None,
        factor: float = DEFAULT_FACTOR,
        max_wait: float | None = None,
    ) -> None:
        super().__init__(pool, base, factor, max_wait)

    def add(self, request: Request, now: float) -> None:
        self.hold(request)
        self._look(request, now)

    def wake(self, now: float) -> None:
        while (request := self.take_due(now)) is not None:
            self._look(request, now)

    def _look(self, request: Request, now: float) -> None:
        due = self.pair_or_plan(request, now)
        if due != NEVER:
            self.set_alarm(request, due)
