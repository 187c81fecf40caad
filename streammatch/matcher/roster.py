"""Who waits in a pool: by id, by side, by owner and by expiry."""

from typing import cast

from streammatch import queues
from streammatch.domain.request import Request
from streammatch.timers import TimerHeap


class _Owned:
    """One owner's requests."""

    __slots__ = ("count", "queue")

    def __init__(self, first: Request) -> None:
        self.queue: queues.Queue = [[first]]
        self.count = 1


class Roster:
    """It keeps the two collections that it is given, which are what the strategy sees."""

    def __init__(self, waiting: dict[str, Request], on_side: list[int]) -> None:
        self.waiting = waiting
        self.expiries = TimerHeap()
        self.players = 0  # in a team pool
        self._on_side = on_side
        self._by_owner: dict[str, _Owned] = {}

    def holds(self, request: Request) -> bool:
        """This very request, and not a later one with its id."""
        return self.waiting.get(request.id) is request

    def add(self, request: Request) -> None:
        self.hold(request)
        self.expire_in_time(request)

    def expire_in_time(self, request: Request) -> None:
        self.expiries.schedule(request, request.due)

    def hold(self, request: Request) -> None:
        """`add`, but for its expiry: half of all requests are matched as they arrive."""
        self.waiting[request.id] = request
        self._count_in(request)

    def remove(self, request: Request) -> None:
        del self.waiting[request.id]
        self.expiries.remove(request)
        self._count_out(request)

    def update(self, request: Request, changed: Request) -> None:
        """It keeps its place in `waiting`."""
        has_new_expiry = changed.due != request.due
        self._count_out(request)
        request.become(changed)
        self._count_in(request)
        if has_new_expiry:
            self.expire_in_time(request)

    def _count_in(self, request: Request) -> None:
        self._on_side[request.side] += 1
        if request.party.players and request.seated is None:
            self.players += request.size
            for owner in request.party.owners:
                self._list_under(owner, request)
        elif request.owner is not None:
            self._list_under(request.owner, request)

    def _count_out(self, request: Request) -> None:
        self._on_side[request.side] -= 1
        if request.party.players and request.seated is None:
            self.players -= request.size
            for owner in request.party.owners:
                self._unlist(owner, request)
        elif request.owner is not None:
            self._unlist(request.owner, request)

    def next_to_expire(self) -> Request:
        return cast(Request, self.expiries.first())

    def count_of(self, owner: str) -> int:
        owned = self._by_owner.get(owner)
        return 0 if owned is None else owned.count

    def owned_by(self, owner: str, count: int, after: int = -1) -> list[Request]:
        """The owner's first `count` requests among those that arrived after number `after`."""
        owned = self._by_owner.get(owner)
        if owned is None:
            return []
        return cast(list[Request], queues.following(owned.queue, after, count))

    def _list_under(self, owner: str, request: Request) -> None:
        owned = self._by_owner.get(owner)
        if owned is None:
            self._by_owner[owner] = _Owned(request)
        else:
            owned.count += 1
            queues.join(owned.queue, request)

    def _unlist(self, owner: str, request: Request) -> None:
        owned = self._by_owner[owner]
        if owned.count == 1:
            del self._by_owner[owner]
        else:
            owned.count -= 1
            queues.leave(owned.queue, request)
