"""Make teams in waves, the longest waiter first.

A player's reach is radius / 2 + widen * the cost of their wait so far. A group forms when its cost,
waits aside, is within the sum of its players' reaches.
"""

import math
from typing import Final

from streammatch.strategies.base import Arena, Request
from streammatch.strategies.options import DEFAULT_FACTOR
from streammatch.strategies.teams.reviews import Reviewing
from streammatch.strategies.waves import default_interval, wave_from
from streammatch.strategies.widening import expiry_cost, overdue_at
from streammatch.timers import NEVER

_DEFAULT_RADIUS: Final = 0.1  # of the cost of expiring


class BatchTeams(Reviewing):
    def __init__(
        self,
        pool: Arena,
        interval: float | None = None,
        radius: float | None = None,
        widen: float = DEFAULT_FACTOR,
        max_wait: float | None = None,
    ) -> None:
        super().__init__(pool)
        self.interval = default_interval(pool) if interval is None else interval
        self.radius = _DEFAULT_RADIUS * expiry_cost(pool) if radius is None else radius
        self._widen = widen
        self._max_wait = max_wait

    def add(self, request: Request, now: float) -> None:
        self.plan(self.hold(request, now), math.nextafter(now, NEVER), now)

    def value(self, request: Request, now: float) -> float:
        waited = self.pool.delay.cost(now - request.since)
        return request.size * (self.radius / 2 + self._widen * waited)

    def value_at_last_call(self, request: Request, now: float) -> float:
        """As if it expired too, unless someone has come within the time that it has left."""
        if request.due - now > 2 * self.interval + now - self.last_arrival:
            return self.value(request, now)
        return request.size * self.pool.billing.still_to_pay(request, now)

    def overdue_at(self, request: Request) -> float:
        return overdue_at(request, self._max_wait)

    def first_step(self, request: Request) -> float:
        return self.interval / 2

    def on_beat(self, time: float) -> float:
        return wave_from(time, self.interval)

    def last_call(self, request: Request) -> float:
        """The last wave before it expires."""
        if request.due == NEVER:
            return NEVER
        return min(super().last_call(request), self.on_beat(request.due - 1.001 * self.interval))

    def reason(self) -> str:
        return f"within their reach in a wave, one every {self.interval:g} s"

    def explain(self, request: Request, now: float) -> str:
        return f"{super().explain(request, now)}; a wave comes every {self.interval:g} s"
