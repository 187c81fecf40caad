"""Pair each arrival with the nearest waiting partner, at once."""

from typing import Any

from streammatch.strategies.base import Arena, Request, Strategy
from streammatch.strategies.index import Index


class Immediate(Strategy):
    """Nobody waits who could be paired, whatever the distance."""

    def __init__(self, pool: Arena) -> None:
        super().__init__(pool)
        self._index = Index(pool)

    def add(self, request: Request, now: float) -> None:
        found = self._index.nearest(request)
        if found:
            self._index.remove(found[0].request)
            self.pool.pair(found[0].request, request, "the nearest partner on arrival")
        else:
            self._index.add(request)

    def remove(self, request: Request, now: float) -> None:
        self._index.remove(request)

    def restore(self, state: Any, now: float) -> None:
        self._index.add_waiting()

    def explain(self, request: Request, now: float) -> str:
        return "waits for the next arrival that it may pair with"
