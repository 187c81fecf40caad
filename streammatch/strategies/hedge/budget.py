"""What the real pool may spend while it does not follow the safe strategy.

It earns `INCOME` times what the safe shadow pays, and may overdraw by at most `MOST_OVERDRAFT`
times that shadow's whole cost. The proof in docs/guarantee.md needs nothing else. The other figures
only make the hedge quick to react, and slow to take fright.

Delay grows while nothing happens, and summing it takes a pass over everyone who waits. So each real
request's delay is reserved up to a `horizon`, and the books are recounted there at the latest.
"""

import math
from typing import Final

from streammatch.strategies.base import Arena, Request
from streammatch.strategies.hedge.shadow import Ends, Shadow
from streammatch.strategies.hedge.state import BudgetState
from streammatch.timers import NEVER, instant

INCOME: Final = 1.25
MOST_OVERDRAFT: Final = 8.0
_MOST_OLD_DEBT: Final = 1.0  # of that
GRACE: Final = 4.0  # instants of delay that each request gets free, as a clock has a grain
# In requests, each at the safe shadow's recent mean cost:
_OVERDRAFT: Final = 20.0
_OVERDRAFT_FOR_EACH_WAITING: Final = 4.0  # a burst's distance falls due before the shadow pays any
_MOST_CREDIT: Final = 80.0
_MEMORY: Final = 200.0
# Shares of the overdraft:
_LEFT_AFTER_A_MATCH: Final = 0.25
_EXHAUSTED: Final = 0.125

_CLEAR_LEAD: Final = 0.9  # of the safe shadow's recent cost


class Budget:
    """While the cheap strategy leads, each real request's `billed` delay has been charged."""

    def __init__(self, pool: Arena, cheap: Shadow, safe: Shadow) -> None:
        self.horizon = -NEVER
        self._pool = pool
        self._cheap = cheap
        self._safe = safe
        self._credit = 0.0
        self._overdraft = 0.0
        self._old_debt = 0.0
        self._span = 0.0  # from the last recount to the horizon
        self._arrivals = 0  # since the last recount
        self._recent_arrivals = 0.0  # fading sums
        self._recent_safe = 0.0
        self._recent_cheap = 0.0
        self._safe_cost = 0.0  # at the last recount
        self._cheap_cost = 0.0
        self._grace = 0.0  # for one request
        self._accrued = 0.0  # the safe shadow's, at the last recount

    def count_arrival(self) -> None:
        self._arrivals += 1
        self._credit += self._grace

    def reserve(self, request: Request) -> None:
        ends: Ends = request.slot
        ends.billed = self._pool.delay.cost(max(self.horizon, self._pool.now) - request.since)
        self._credit -= ends.billed

    def settle(self, request: Request, now: float, more: float) -> None:
        """The request ends now, and costs `more` beside its delay."""
        ends: Ends = request.slot
        self._credit += ends.billed - self._pool.delay.cost(now - request.since) - more

    def refund(self, request: Request) -> None:
        ends: Ends = request.slot
        self._credit += ends.billed

    def affords(self, distance: float) -> bool:
        return distance == 0 or self._room() - distance >= _LEFT_AFTER_A_MATCH * self._overdraft

    def is_due(self, now: float) -> bool:
        """Whether only a recount can tell that the limit holds; or the means have grown old."""
        if now >= self.horizon or self._room() < 0:
            return True
        return self._arrivals >= _MEMORY and self.can_pay_for_recount(1.0)

    def can_pay_for_recount(self, each: float) -> bool:
        """Whether `each` have arrived since the last one, for each request to be counted."""
        waiting = len(self._pool.waiting) + len(self._safe.waiting) + len(self._cheap.waiting)
        return self._arrivals + 1 >= each * waiting

    def is_exhausted(self) -> bool:
        """After a recount."""
        return self._room() < _EXHAUSTED * self._overdraft

    def recount(self, now: float, cheap_leads: bool, may_cap: bool) -> None:
        """Make the books exact, with nothing reserved. Delay is charged only if `cheap_leads`."""
        safe, cheap = self._safe, self._cheap
        self._accrued = safe.recount()
        cheap.recount()
        self._credit += INCOME * (safe.cost - self._safe_cost)
        fade = math.exp(-self._arrivals / (_MEMORY + 2 * len(safe.waiting)))
        self._recent_arrivals = fade * self._recent_arrivals + self._arrivals
        self._recent_safe = max(0.0, fade * self._recent_safe + safe.cost - self._safe_cost)
        self._recent_cheap = max(0.0, fade * self._recent_cheap + cheap.cost - self._cheap_cost)
        self._safe_cost, self._cheap_cost, self._arrivals = safe.cost, cheap.cost, 0
        if self.horizon == -NEVER:  # the first arrivals came before the clock's grain was known
            self._credit += len(self._pool.waiting) * self._pool.delay.cost(GRACE * instant(now))
        self._grace = self._pool.delay.cost(GRACE * instant(now))
        change = self._bill_until(now)
        if cheap_leads:
            self._credit -= change

        mean = self._recent_safe / max(1.0, self._recent_arrivals)
        requests = _OVERDRAFT + _OVERDRAFT_FOR_EACH_WAITING * len(safe.waiting)
        self._set_overdraft(requests * mean)
        most = _MOST_CREDIT * mean + self._grace * (_MOST_CREDIT + len(self._pool.waiting))
        if may_cap and self._credit > most + self._overdraft:
            self._old_debt = max(0.0, self._old_debt - (self._credit - most - self._overdraft))
            self._credit = most + self._overdraft

    def look_ahead(self, now: float, at_most: float) -> None:
        """After a recount: reserve the delay up to a new horizon, out of half of the room."""
        shortest, room = instant(now), self._room()
        span = max(shortest, min(4 * self._span, at_most))
        self._credit -= self._bill_until(now + span)
        while self._room() < room / 2 and span > shortest:
            span = max(shortest, span / 4)
            self._credit -= self._bill_until(now + span)
        self._span, self.horizon = span, now + span

    def pay_for_return(self, distance: float) -> bool:
        """After a recount: if the cheap strategy should lead again, charge that and say so.

        `distance` is that of the matches that following it would bring at once.
        """
        if self._recent_cheap > _CLEAR_LEAD * self._recent_safe:
            return False
        if self._credit < self._accrued + distance:
            return False
        self._credit -= self._accrued
        return True

    def snapshot(self) -> BudgetState:
        return BudgetState(
            credit=self._credit,
            overdraft=self._overdraft,
            old_debt=self._old_debt,
            horizon=self.horizon,
            span=self._span,
            arrivals=self._arrivals,
            recent_arrivals=self._recent_arrivals,
            recent_safe=self._recent_safe,
            recent_cheap=self._recent_cheap,
            safe_cost=self._safe_cost,
            cheap_cost=self._cheap_cost,
            grace=self._grace,
        )

    def restore(self, state: BudgetState) -> None:
        self._credit, self._overdraft, self._grace = state.credit, state.overdraft, state.grace
        self.horizon, self._span, self._arrivals = state.horizon, state.span, state.arrivals
        self._old_debt, self._recent_arrivals = state.old_debt, state.recent_arrivals
        self._recent_safe, self._recent_cheap = state.recent_safe, state.recent_cheap
        self._safe_cost, self._cheap_cost = state.safe_cost, state.cheap_cost

    def _set_overdraft(self, wanted: float) -> None:
        """A debt that a shrinking overdraft would call in is set aside: it warns of nothing."""
        whole = max(0.0, self._safe.cost)
        aside = min(
            min(-self._credit, self._overdraft - wanted), _MOST_OLD_DEBT * whole - self._old_debt
        )
        if aside > 0:
            self._old_debt += aside
            self._credit += aside
        self._overdraft = max(0.0, min(wanted, MOST_OVERDRAFT * whole - self._old_debt))

    def _room(self) -> float:
        return self._credit + INCOME * (self._safe.cost - self._safe_cost) + self._overdraft

    def _bill_until(self, time: float) -> float:
        """Returns by how much the real requests' billed delay has grown."""
        delay, change = self._pool.delay, 0.0
        for request in self._pool.waiting.values():
            ends: Ends = request.slot
            billed = delay.cost(time - request.since)
            change += billed - ends.billed
            ends.billed = billed
        return change
