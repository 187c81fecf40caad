"""`fair = true`: nobody is passed over for one who has waited less and is no nearer.

The strategy proposes its pairs as usual. Each of the two gives way to the longest waiter who is at
least as near to the other. Once the strategy's call has returned, it is told who was taken instead,
and gets back whoever gave way. In a team match, a request gives way only to one at the very same
locations.
"""

from collections.abc import Callable
from typing import Any, Final

from streammatch.domain.team_rules import TeamRules
from streammatch.strategies.base import Arena, Request, Strategy, View
from streammatch.strategies.index import Index

_ALIKE_IN_VIEW: Final = 32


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
        if not self.shape.fits(teams):
            self._pool.match(teams, reason)  # which refuses it
        elif self.teamwork is None:
            self.pair(teams[0][0], teams[1][0], reason)
        else:
            self._match_teams([team.copy() for team in teams], self.teamwork.rules, reason)

    def pair(self, a: Request, b: Request, reason: str) -> None:
        if self.teamwork is not None:
            self.match([[a], [b]], reason)
            return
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

    def _match_teams(self, teams: list[list[Request]], rules: TeamRules, reason: str) -> None:
        members = [request for team in teams for request in team]
        is_void = any(request in self.taken for request in members)
        if not is_void and rules.objection(teams, self.now) is not None:
            self._pool.match(teams, reason)  # which refuses it
        for request in members:
            self.hide(request)
            _move(request, self.taken, self.passed_over)
        if is_void:
            return
        for request in members:
            self.index.remove(request)
        for team in teams:
            for place in range(len(team)):
                self._seat_senior(teams, team, place, rules)
        chosen = [request for team in teams for request in team]
        for request in chosen:
            _move(request, self.passed_over, self.taken)
        went_first = "" if chosen == members else "; the longest waiter went first"
        self._pool.match(teams, reason + went_first)

    def _seat_senior(
        self, teams: list[list[Request]], team: list[Request], place: int, rules: TeamRules
    ) -> None:
        """Give the place to the longest waiter who has the same locations, if the rules allow."""
        junior = team[place]
        for found in self.index.around(junior, junior.side, _ALIKE_IN_VIEW):
            other = team[place] = found.request
            is_alike = other.is_senior_to(junior) and _stand_alike(other, junior)
            if is_alike and rules.objection(teams, self.now) is None:
                self.index.remove(other)
                self.index.add(junior)
                return
        team[place] = junior

    def _seniors(self, a: Request, b: Request) -> tuple[Request, Request]:
        while True:
            second = self.index.senior(a, b)
            first = self.index.senior(second, a)
            if first is a:
                return first, second
            a, b = first, second


def _stand_alike(a: Request, b: Request) -> bool:
    return a.size == b.size and all(
        player.point.coincides(b.party.players[number].point)
        for number, player in enumerate(a.party.players)
    )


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
        self._show(request, now)
        self.inner.add(request, now)
        self._correct(now)

    def remove(self, request: Request, now: float) -> None:
        self._view.now = now
        self._view.index.remove(request)
        self.inner.remove(request, now)
        self._view.hide(request)
        self._correct(now)

    def withdraw(self, request: Request, now: float) -> None:
        self._view.now = now
        self._view.index.remove(request)
        self.inner.withdraw(request, now)
        self._view.hide(request)
        self._correct(now)

    def resume(self, request: Request, now: float) -> None:
        self._show(request, now)
        self.inner.resume(request, now)
        self._correct(now)

    def before_update(self, request: Request, now: float) -> None:
        self._view.now = now
        self._view.index.remove(request)
        self.inner.before_update(request, now)
        self._view.waiting_on_side[request.side] -= 1

    def after_update(self, request: Request, now: float) -> None:
        self._show(request, now)
        self.inner.after_update(request, now)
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

    def _show(self, request: Request, now: float) -> None:
        self._view.now = now
        self._view.index.add(request)
        self._view.show(request)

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
