"""Whether the balance between a pool's two sides is shifting, and what a request is worth then.

The forecast takes today's imbalance to last. If it does, some of the long side must expire anyway,
so the newest are served first, as they wait most dearly. If the other side follows instead, each
who expired leaves a partner with nobody. That mistake costs several times what the opposite one
does. So while the balance shifts, values give way to a plain rule that serves the oldest first.
"""

import math
from typing import Final

from streammatch.strategies.adaptive.state import BalanceState
from streammatch.strategies.base import Arena, Request
from streammatch.timers import NEVER

# In ttls:
_BRIEF_MEMORY: Final = 0.25
_LONG_MEMORY: Final = 2.0
_ALARM_FADES: Final = 1.0

_NOISE: Final = 2.0  # standard deviations between the two memories' shares
_LEAST_DEVIATION: Final = 0.015  # so that a busy pool ignores a shift that is sure but slight
_MOST_ALARM: Final = 2.0
# The plain rule, in shares of the cost of expiring: at first, and gained by the end of the ttl.
_AT_FIRST: Final = 0.13
_GAINED_EVENLY: Final = 0.35
_GAINED_LATE: Final = 0.12


class Balance:
    """`weight` is that of the plain rule. It stays 0 with one side, and without a ttl."""

    def __init__(self, pool: Arena) -> None:
        self.weight = 0.0
        self._pool = pool
        self._alarm = 0.0
        self._last = NEVER  # the time of the latest arrival
        self._brief = 0.0  # fading counts of arrivals, and of those on the first side
        self._brief_first = 0.0
        self._long = 0.0
        self._long_first = 0.0

    def count(self, side: int, now: float, ttl: float) -> None:
        """The sides are compared between moments, since a burst may list one before the other."""
        if ttl == NEVER:
            return
        if now > self._last:
            self._compare((now - self._last) / ttl)
        self._last = now
        self._brief += 1
        self._long += 1
        if side == 0:
            self._brief_first += 1
            self._long_first += 1

    def temper(self, value: float, request: Request, now: float) -> float:
        """The forecast's value of a request, blended with the plain rule's."""
        if request.due == NEVER:
            return value
        billing, ttl = self._pool.billing, request.due - request.since
        spent = (now - request.since) / ttl
        share = _AT_FIRST + spent * (_GAINED_EVENLY + spent * spent * _GAINED_LATE)
        plain = min(share * billing.leaving(ttl), billing.still_to_pay(request, now))
        return value + self.weight * (plain - value)

    def snapshot(self) -> BalanceState:
        return BalanceState(
            alarm=self._alarm,
            last=self._last,
            brief=self._brief,
            brief_first=self._brief_first,
            long=self._long,
            long_first=self._long_first,
        )

    def restore(self, state: BalanceState) -> None:
        self._last = state.last
        self._brief, self._brief_first = state.brief, state.brief_first
        self._long, self._long_first = state.long, state.long_first
        self._sound(state.alarm)

    def _compare(self, ttls_since: float) -> None:
        usual = self._long_first / self._long
        smoothed = (self._long_first + 1) / (self._long + 2)
        deviation = math.sqrt(self._brief * smoothed * (1 - smoothed) / 2 + 1)
        deviation = max(deviation, _LEAST_DEVIATION * self._brief)
        surprise = abs(self._brief_first - self._brief * usual) / deviation - _NOISE
        fading = self._alarm * math.exp(-ttls_since / _ALARM_FADES)
        self._sound(max(fading, min(surprise, _MOST_ALARM)))
        brief, long = math.exp(-ttls_since / _BRIEF_MEMORY), math.exp(-ttls_since / _LONG_MEMORY)
        self._brief, self._brief_first = brief * self._brief, brief * self._brief_first
        self._long, self._long_first = long * self._long, long * self._long_first

    def _sound(self, alarm: float) -> None:
        self._alarm = alarm
        self.weight = min(1.0, alarm) if alarm > 0.01 else 0.0
