"""Form a group when it costs less than its players can expect to pay by staying.

A player's value starts at the forecast's price, and rises with the cost of their wait, which makes
up for a forecast that was too hopeful; faster, once the traffic has stopped. A request adds what it
would pay in any match. As the ttl nears, the sum rises to the cost of expiring. From that is taken
what the request could waste of something scarce.
"""

import math
from typing import Any, Final

import msgspec

from streammatch.domain.party import least_latency
from streammatch.strategies.base import Arena, Request
from streammatch.strategies.teams.forecast import Forecast
from streammatch.strategies.teams.reviews import Review, Reviewing
from streammatch.strategies.teams.scarcity import Scarcity
from streammatch.strategies.teams.state import LearnedState
from streammatch.strategies.widening import MAX_WAIT_WITHOUT_TTL
from streammatch.timers import NEVER, instant

_OF_WAIT: Final = 0.12
_OF_SILENCE: Final = 0.6
_OF_OWN_SPREAD: Final = 0.85
_OF_WASTE: Final = 0.3  # of the cost of expiring
_LONG_SILENCE: Final = 30.0  # usual gaps
_SHORTEST_LONG_SILENCE: Final = 10.0  # seconds
_STALE_AFTER: Final = 64  # arrivals
_FIRST_STEP: Final = 0.1  # of the price


class AdaptiveTeams(Reviewing):
    """`hedge` is for pairs: no bound is known for teams."""

    def __init__(self, pool: Arena, hedge: bool = True) -> None:
        super().__init__(pool)
        assert pool.teamwork is not None
        self._billing = pool.teamwork.billing
        self._forecast = Forecast(pool)
        self._scarcity = Scarcity(pool.shape)

    def add(self, request: Request, now: float) -> None:
        is_alone = now > self.last_arrival
        self._forecast.count(request, now)
        self._scarcity.count(request)
        review = self.hold(request, now)
        if is_alone:
            self.review(review, now)
        else:  # more may come at this moment
            self.plan(review, now + instant(now), now)

    def prepare(self, request: Request) -> None:
        review: Review = request.slot
        if self.arrivals - review.priced_at >= min(_STALE_AFTER, review.priced_at // 2):
            self._appraise(review)

    def value(self, request: Request, now: float) -> float:
        review: Review = request.slot
        if review.priced_at < 0:
            self._appraise(review)
        pool, silent_from = self.pool, self._forecast.silent_from()
        each = review.price + _OF_WAIT * pool.delay.cost(now - request.since)
        if pool.now > silent_from:  # and not only by `now`, which may lie ahead
            each += _OF_SILENCE * pool.delay.cost(now - silent_from)
        value = request.size * each + self._unavoidable(request, review.price)
        if request.due != NEVER:
            at_worst = request.size * pool.billing.still_to_pay(request, min(now, request.due))
            rescue = min(review.rescue, (request.due - request.since) / 3)
            risk = math.exp(min(0.0, now - request.due) / rescue) if rescue > 0 else 0.0
            value = min(at_worst, value + risk * (at_worst - value))
        return value - _OF_WASTE * self._forecast.scale * self._scarcity.surplus(request)

    def value_at_last_call(self, request: Request, now: float) -> float:
        if request.due != NEVER and self._forecast.is_weak(now):
            return request.size * self.pool.billing.still_to_pay(request, now)
        return self.value(request, now)

    def overdue_at(self, request: Request) -> float:
        """Without a ttl: after an hour, or once the traffic has long stopped."""
        if request.due != NEVER:
            return NEVER
        silence = max(_LONG_SILENCE * self._forecast.usual_gap(), _SHORTEST_LONG_SILENCE)
        return min(request.entered + MAX_WAIT_WITHOUT_TTL, self.last_arrival + silence)

    def first_step(self, request: Request) -> float:
        review: Review = request.slot
        return _FIRST_STEP * review.price / self.pool.delay.slope(0.0)

    def reason(self) -> str:
        return "cheaper than what they can expect to pay by waiting"

    def learned(self) -> Any:
        return LearnedState(self._forecast.snapshot(), self._scarcity.snapshot())

    def relearn(self, state: Any) -> None:
        saved = msgspec.convert(state, LearnedState)
        self._forecast.restore(saved.forecast)
        self._scarcity.restore(saved.scarcity)

    def _unavoidable(self, request: Request, price: float) -> float:
        """Its least latency; and a party's own spread, as far as that exceeds a usual match's."""
        cost = self._billing.latency_weight * least_latency(request.party.regions)
        spread = self._billing.distance(request.party.inner_distance, request.size)
        if spread > 0:
            cost += _OF_OWN_SPREAD * spread * (spread / (spread + price / 2))
        return cost

    def _appraise(self, review: Review) -> None:
        self._forecast.appraise(review, self._scarcity.slowdown)
        review.priced_at = self.arrivals
