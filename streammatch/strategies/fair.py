"""`fair = true`: nobody is passed over for one who has waited less and is no nearer.

The strategy proposes its pairs as usual. Each of the two gives way to the longest waiter who is at
least as near to the other. Once the strategy's call has returned, it is told who was taken instead,
and gets back whoever gave way.
"""

from collections.abc import Callable
from typing import Any

from streammatch.strategies.base import Arena, Request, Strategy, View
from streammatch.strategies.index import Index


class _Proposals(View):
    """The pool as the strategy believes it to be. `index` holds those who really wait."""

    def __init__(self, pool: Arena) -> None:
        super().__init__(pool)
        self.name = getattr(pool, "name", "")
        self.sides = getattr(pool, "sides", ())
        self.index = Index(pool)
        self.taken: dict[Request, None] = {}  # matched, while the strategy still has them
        self.passed_over: dict[Request, None] = {}  # waiting, while the strategy has them no more
        self._pool = pool

    def match(self, teams: list[list[Request]], reason: str) -> None:
        if self.shape.is_pair and self.shape.fits(teams):
            self.pair(teams[0][0], teams[1][0], reason)
        else:
            self._pool.match(teams, reason)  # which refuses it

    def pair(self, a: Request, b: Request, reason: str) -> None:
        is_void = a in self.taken or b in self.taken
        if not is_void and not self.may_pair(a, b):
            self._pool.pair(a, b, reason)  # likewise
        for request in (a, b):
            self.hide(request)
            _move(request, self.taken, self.passed_over)
        if is_void:
            return
        first, second = self._seniors(a, b)
        for request in (first, second):
            self.index.remove(request)
            _move(request, self.passed_over, self.taken)
        if first is not a or second is not b:
            reason = f"{reason}; the longest waiter went first"
        self._pool.pair(first, second, reason)

    def note_switch(self, leader: str) -> None:
        self._pool.note_switch(leader)

    def _seniors(self, a: Request, b: Request) -> tuple[Request, Request]:
        while True:
            second = self.index.senior(a, b)
            first = self.index.senior(second, a)
            if first is a:
                return first, second
            a, b = first, second


def _move(request: Request, source: dict[Request, None], target: dict[Request, None]) -> None:
    """Out of `source` if it is there, and otherwise into `target`."""
    if request in source:
        del source[request]
    else:
        target[request] = None


class Fair(Strategy):
    """Stands between the pool and the strategy that `make` makes."""

    def __init__(self, make: Callable[[Arena], Strategy], pool: Arena) -> None:
        super().__init__(pool)
        self._view = _Proposals(pool)
        self.inner = make(self._view)

    def add(self, request: Request, now: float) -> None:
        self._view.now = now
        self._view.index.add(request)
        self._view.show(request)
        self.inner.add(request, now)
        self._correct(now)

    def remove(self, request: Request, now: float) -> None:
        self._view.now = now
        self._view.index.remove(request)
        self.inner.remove(request, now)
        self._view.hide(request)
        self._correct(now)

    def reconsider(self, request: Request, now: float) -> None:
        self._view.now = now
        self.inner.reconsider(request, now)
        self._correct(now)

    def next_deadline(self) -> float:
        return self.inner.next_deadline()

    def wake(self, now: float) -> None:
        self._view.now = now
        self.inner.wake(now)
        self._correct(now)

    def snapshot(self) -> Any:
        return [list(self._view.waiting), self.inner.snapshot()]

    def restore(self, state: Any, now: float) -> None:
        ids, inner = state
        if sorted(ids) != sorted(self.pool.waiting):
            raise ValueError("the state is of other requests")
        self._view.now = now
        self._view.index.add_waiting()
        for id in ids:
            self._view.show(self.pool.waiting[id])
        self.inner.restore(inner, now)

    def explain(self, request: Request, now: float) -> str:
        return self.inner.explain(request, now)

    def leader(self) -> str | None:
        return self.inner.leader()

    def _correct(self, now: float) -> None:
        view = self._view
        while view.taken or view.passed_over:
            if view.taken:
                request = view.taken.popitem()[0]
                self.inner.withdraw(request, now)
                view.hide(request)
            else:
                request = view.passed_over.popitem()[0]
                request.slot = None
                view.show(request)
                self.inner.resume(request, now)
