"""Run a cheap strategy and a safe one as shadows, and make the matches of the one that leads.

1. The cheap one leads at first. All that the real pool pays then comes out of the `Budget`.
2. A match that the budget cannot afford is held until it can, or until one of the two would expire.
   If many arrive meanwhile, the two are parted again, lest an outlier keep someone from them.
3. When the budget is exhausted, the safe one leads, and the budget fills again.
4. The cheap one comes back once it has lately been the cheaper, and the budget can pay for that.
5. Whoever is stranded, parted, or paired against a rule, is handed back to the leader.

The cheap strategy must have a deadline for as long as any two of its requests may pair.
docs/guarantee.md proves the bound.
"""

from collections.abc import Callable
from typing import Any, Final, NamedTuple

import msgspec

from streammatch.strategies.base import Arena, Request, Strategy
from streammatch.strategies.hedge.budget import Budget
from streammatch.strategies.hedge.shadow import Copy, Ends, Follower, Shadow
from streammatch.strategies.hedge.state import HedgeState, HeldState
from streammatch.timers import NEVER, last_instant

_RETRY: Final = 0.25  # of the time for which a match has been held
_LONGEST_HOLD: Final = 8  # arrivals, and one more for each request that waits
# Arrivals that pay for a recount, for each request to be counted:
_BEFORE_A_RETRY: Final = 0.1
_BEFORE_A_RETURN: Final = 0.5


class Candidate(NamedTuple):
    name: str
    make: Callable[[Arena], Strategy]


class _Listener(Follower):
    def __init__(self, hedge: "Hedge") -> None:
        self._hedge = hedge

    def closed(self, shadow: Shadow, a: Request, b: Request, reason: str) -> None:
        if shadow is self._hedge._leader:
            self._hedge._follow(a, b, reason)

    def broken(self, shadow: Shadow, end: Request) -> None:
        if shadow is self._hedge._leader:
            self._hedge._loose.append(end)


class Hedge(Strategy):
    """The shadow that does not lead is never woken: it catches up at the next call."""

    def __init__(self, pool: Arena, cheap: Candidate, safe: Candidate) -> None:
        super().__init__(pool)
        listener = _Listener(self)
        self._cheap_name, self._safe_name = cheap.name, safe.name
        self._cheap = Shadow(pool, cheap.make, listener, False)
        self._safe = Shadow(pool, safe.make, listener, True)
        self._leader, self._other = self._cheap, self._safe
        self._budget = Budget(pool, self._cheap, self._safe)
        self._held: dict[Request, str] = {}  # one end of each held match, with its reason
        self._held_since = 0.0
        self._held_through = 0  # arrivals
        self._loose: list[Request] = []  # ends of the leader's broken paths
        self._due = NEVER  # of work that a call has had to put off

    def add(self, request: Request, now: float) -> None:
        request.slot = Ends()
        self._catch_up(now)
        self._budget.count_arrival()
        self._held_through += 1
        in_cheap, in_safe = self._cheap.enter(request), self._safe.enter(request)
        if self._leader is self._cheap:
            self._budget.reserve(request)
            if self._budget.is_due(now):
                self._recount(now)
        # The leader goes last, since it may end the request.
        self._other.strategy.add(in_cheap if self._other is self._cheap else in_safe, now)
        self._leader.strategy.add(in_cheap if self._leader is self._cheap else in_safe, now)
        self._tidy(now)

    def remove(self, request: Request, now: float) -> None:
        self._catch_up_for_departure(request, now)
        if self._leader is self._cheap:
            self._budget.settle(request, now, self.pool.unmatched_cost)
        for shadow in (self._other, self._leader):
            copy = shadow.current_copy(request)
            if copy is None:
                shadow.note_departure(request)
            else:
                shadow.remove(copy)
        self._forget(request, now)

    def withdraw(self, request: Request, now: float) -> None:
        self._catch_up_for_departure(request, now)
        if self._leader is self._cheap:
            self._budget.refund(request)
        self._other.note_departure(request)
        self._leader.note_departure(request)
        self._forget(request, now)

    def resume(self, request: Request, now: float) -> None:
        request.slot = Ends()
        if self._leader is self._cheap:
            self._budget.reserve(request)
        self._loose.append(request)
        self.wake(now)

    def before_update(self, request: Request, now: float) -> None:
        self._other.catch_up(now)
        self._leader.catch_up(now, False)

    def after_update(self, request: Request, now: float) -> None:
        copy = self._other.current_copy(request)
        if copy is not None:
            self._other.update(copy, request)
        leader = self._leader
        copy, end = leader.current_copy(request), leader.end_of(request)
        if copy is not None:
            leader.update(copy, request)
        elif end is not None:  # what the leader chose was for the request as it was
            leader.cut(request, end)
        self._tidy(now)

    def reconsider(self, request: Request, now: float) -> None:
        self._catch_up(now)
        for shadow in (self._other, self._leader):
            copy = None if request.slot is None else shadow.current_copy(request)
            if copy is not None:
                shadow.strategy.reconsider(copy, now)
        self._tidy(now)

    def next_deadline(self) -> float:
        if not self.pool.waiting:
            return NEVER
        due = self._leader.next_deadline()
        if self._leader is self._cheap and (due != NEVER or self._held):
            due = min(due, self._budget.horizon)
        return min(due, self._due)

    def wake(self, now: float) -> None:
        self._catch_up(now)
        self._tidy(now)

    def leader(self) -> str | None:
        return self._cheap_name if self._leader is self._cheap else self._safe_name

    def explain(self, request: Request, now: float) -> str:
        end = self._leader.end_of(request)
        if isinstance(end, Copy):
            return self._as_led(self._leader.strategy.explain(end, now))
        if end is None:
            return "is about to be looked at again"
        return "has a partner, and is held until the waits so far justify their distance"

    def snapshot(self) -> Any:
        slots: list[Ends] = [request.slot for request in self.pool.waiting.values()]
        return HedgeState(
            safe_leads=self._leader is self._safe,
            cheap=self._cheap.snapshot(),
            safe=self._safe.snapshot(),
            budget=self._budget.snapshot(),
            billed=[ends.billed for ends in slots],
            held=[HeldState(request.id, reason) for request, reason in self._held.items()],
            held_since=self._held_since,
            held_through=self._held_through,
            due=self._due,
        )

    def restore(self, state: Any, now: float) -> None:
        waiting = self.pool.waiting
        for request in waiting.values():
            request.slot = Ends()
        if not isinstance(state, dict):
            self._take_over(state, now)
            return
        saved = msgspec.convert(state, HedgeState)
        self._cheap.restore(saved.cheap)
        self._safe.restore(saved.safe)
        self._budget.restore(saved.budget)
        if saved.safe_leads:
            self._leader, self._other = self._safe, self._cheap
        for request, billed in zip(waiting.values(), saved.billed, strict=True):
            ends: Ends = request.slot
            ends.billed = billed
        self._held = {waiting[held.id]: held.reason for held in saved.held}
        self._held_since, self._held_through = saved.held_since, saved.held_through
        self._due = saved.due
        self._find_loose_ends()

    def _take_over(self, state: Any, now: float) -> None:
        """From the cheap strategy's own snapshot. To the safe one, everyone comes just now."""
        self._cheap.take_over(state, now)
        self._safe.now = now
        for request in self.pool.waiting.values():
            self._safe.strategy.add(self._safe.enter(request), now)
        self._due = now

    def _catch_up(self, now: float) -> None:
        self._other.catch_up(now)
        self._leader.catch_up(now)

    def _catch_up_for_departure(self, request: Request, now: float) -> None:
        """An expiry goes before all else that is due at its moment. This makes no real match."""
        self._other.catch_up(now, now < request.due)
        self._leader.catch_up(now, False)

    def _forget(self, request: Request, now: float) -> None:
        request.slot = None
        self._held.pop(request, None)
        if self._loose and self._loose[-1] is request:
            self._loose.pop()
        if self._loose:
            self._due = now

    def _follow(self, a: Request, b: Request, reason: str) -> None:
        """The leader's path has these two real ends."""
        pool, budget = self.pool, self._budget
        if not pool.rules.allow(a, b, pool.now):
            self._leader.cut(a, b)
            return
        if self._leader is self._cheap:
            distance = pool.billing.distance(a, b)
            if not budget.affords(distance) and _last_moment(a, b) > pool.now:
                self._hold(a, b, reason)
                return
            budget.settle(a, pool.now, distance)
            budget.settle(b, pool.now, 0.0)
        self._other.note_match(a, b)
        a.slot = b.slot = None
        pool.pair(a, b, self._as_led(reason))

    def _hold(self, a: Request, b: Request, reason: str) -> None:
        if not self._held:
            self._held_since, self._held_through = self.pool.now, 0
        self._held[a] = reason
        self._due = min(self._due, _last_moment(a, b))

    def _as_led(self, sentence: str) -> str:
        return sentence if self._leader is self._cheap else f"{self._safe_name} lead: {sentence}"

    def _tidy(self, now: float) -> None:
        """End every call that may match with this."""
        budget = self._budget
        is_due, self._due = self._due <= now, self._due if self._due > now else NEVER
        self._mend(now)
        if self._leader is self._safe:
            if budget.can_pay_for_recount(_BEFORE_A_RETURN):
                self._consider_returning(now)
        elif budget.is_due(now) or (
            self._held and (is_due or budget.can_pay_for_recount(_BEFORE_A_RETRY))
        ):
            self._recount(now)
        self._mend(now)

    def _mend(self, now: float) -> None:
        leader = self._leader
        while self._loose:
            loose, self._loose = self._loose, []
            loose.sort(key=lambda end: (not isinstance(end, Copy), end.order))
            for end in loose:
                if isinstance(end, Copy):
                    if leader.waiting.get(end.id) is end and end.end is None:
                        leader.withdraw(end)
                elif end.slot is not None and leader.end_of(end) is None:
                    self._held.pop(end, None)
                    leader.strategy.resume(leader.enter(end), now)

    def _recount(self, now: float) -> None:
        budget = self._budget
        self._other.trim()
        budget.recount(now, cheap_leads=True, may_cap=not self._held)
        if budget.is_exhausted():
            self._held = {}
            self._switch(now)
            return
        if self._held:
            self._retry_held()
        budget.look_ahead(now, _RETRY * (now - self._held_since) if self._held else NEVER)

    def _retry_held(self) -> None:
        held, since, through = self._held, self._held_since, self._held_through
        pairs = [(a, b) for a in held if (b := self._cheap.end_of(a)) is not None]
        pairs.sort(key=lambda pair: self.pool.distance(pair[0], pair[1]))  # so the most go soonest
        self._held = {}
        for a, b in pairs:
            self._follow(a, b, held[a])
        self._held_since, self._held_through = since, through
        if through >= _LONGEST_HOLD + len(self.pool.waiting):
            for a, b in pairs:
                if a in self._held:
                    self._cheap.cut(a, b)

    def _consider_returning(self, now: float) -> None:
        self._other.trim()
        self._budget.recount(now, cheap_leads=False, may_cap=True)
        pairs = self._closed_paths(self._cheap)
        if self._budget.pay_for_return(sum([self.pool.distance(a, b) for a, b in pairs])):
            self._switch(now)
            self._budget.look_ahead(now, NEVER)

    def _switch(self, now: float) -> None:
        self._leader, self._other = self._other, self._leader
        self.pool.note_switch(self._cheap_name if self._leader is self._cheap else self._safe_name)
        self._find_loose_ends()
        for a, b in self._closed_paths(self._leader):
            self._follow(a, b, "paired as the lead changed hands")

    def _find_loose_ends(self) -> None:
        leader = self._leader
        self._loose = [r for r in self.pool.waiting.values() if leader.end_of(r) is None]
        self._loose.extend([copy for copy in leader.copies() if copy.end is None])

    def _closed_paths(self, shadow: Shadow) -> list[tuple[Request, Request]]:
        pairs: list[tuple[Request, Request]] = []
        for request in self.pool.waiting.values():
            end = shadow.end_of(request)
            if end is not None and not isinstance(end, Copy) and request.order < end.order:
                pairs.append((request, end))
        return pairs


def _last_moment(a: Request, b: Request) -> float:
    return last_instant(min(a.due, b.due))
