"""Make the cheapest legal match of each arrival, at once."""

from typing import Any, Final

from streammatch.strategies.base import Arena, Request, Strategy
from streammatch.strategies.teams.search import USUAL, Search
from streammatch.strategies.teams.shelves import Shelves

_A_SEAT: Final = 1e9  # as a value: a fuller match always wins


class ImmediateTeams(Strategy):
    """Nobody waits who could be matched, whatever the cost."""

    def __init__(self, pool: Arena) -> None:
        super().__init__(pool)
        assert pool.teamwork is not None
        self._shelves = Shelves(pool, pool.teamwork.rules)
        self._search = Search(pool, pool.teamwork, self._shelves)

    def add(self, request: Request, now: float) -> None:
        self._shelves.add(request)
        self.reconsider(request, now)

    def remove(self, request: Request, now: float) -> None:
        self._shelves.remove(request)

    def reconsider(self, request: Request, now: float) -> None:
        if self._shelves.lack(request) is not None:
            return
        near = self._shelves.near(request)
        if not self._match_among([request, *near]):
            far = self._shelves.far(request)
            if len(far) > len(near):
                self._match_among([request, *far])

    def restore(self, state: Any, now: float) -> None:
        for request in self.pool.waiting.values():
            self._shelves.add(request)

    def explain(self, request: Request, now: float) -> str:
        return self._shelves.lack(request) or "waits for an arrival that completes a legal match"

    def _match_among(self, requests: list[Request]) -> bool:
        values = [_A_SEAT * request.size for request in requests]
        group = self._search.best(requests, values, USUAL, True)
        if group is None:
            return False
        teams = self._search.finish(group)
        for member in group.members:
            self._shelves.remove(member)
        self.pool.match(teams, "the cheapest match on arrival")
        return True
