"""One game for each owner, among several pools.

A match or a proposal is made inside one strategy's call, when no other request can be touched. So
the lobby only notes what follows for the owners' other requests, and asks their pools to look at
them again. Until they have, a match that needs one of them is void.
"""

from streammatch.domain.request import Request


class Member:
    """A pool, as its lobby sees it."""

    def look_again(self, request: Request, now: float) -> None:
        raise NotImplementedError

    def name(self) -> str:
        raise NotImplementedError


class Lobby:
    """`stirred` names the pools whose deadline it has changed."""

    def __init__(self) -> None:
        self.stirred: dict[str, None] = {}
        self._requests: dict[str, dict[Request, Member]] = {}  # by owner
        self._claimed: set[str] = set()  # the owners who are in a proposal
        self._superseded: dict[Request, str] = {}  # with the pool that gave its owner a game

    def add(self, request: Request, pool: Member) -> None:
        for owner in request.owners():
            self._requests.setdefault(owner, {})[request] = pool

    def remove(self, request: Request) -> None:
        self._superseded.pop(request, None)
        for owner in request.owners():
            requests = self._requests[owner]
            del requests[request]
            if not requests:
                del self._requests[owner]

    def superseded_by(self, request: Request) -> str | None:
        return self._superseded.get(request)

    def bars(self, request: Request) -> bool:
        """Whether one of its owners has a game, or is in a proposal."""
        return request in self._superseded or not self._claimed.isdisjoint(request.owners())

    def note_match(self, members: list[Request], pool: str, now: float) -> None:
        """Of members who have been removed."""
        for request in self._stir(members, now):
            self._superseded[request] = pool

    def claim(self, members: list[Request], now: float) -> None:
        for member in members:
            self._claimed.update(member.owners())
        self._stir(members, now)

    def release(self, members: list[Request], now: float) -> None:
        for member in members:
            self._claimed.difference_update(member.owners())
        self._stir(members, now)

    def _stir(self, members: list[Request], now: float) -> list[Request]:
        stirred: list[Request] = []
        for member in members:
            for owner in member.owners():
                for request, pool in self._requests.get(owner, {}).items():
                    pool.look_again(request, now)
                    self.stirred[pool.name()] = None
                    stirred.append(request)
        return stirred
