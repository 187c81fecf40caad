"""What a request can expect to pay if it stays: its value.

Pairing with a later arrival costs their distance, less the price that the arrival is spared. A
request that accepts its k cheapest links meets a partner at their total rate r: it waits about
1 / r, pays their mean net cost, and runs out of time with probability exp(-r * time left). Its
value is the least of these over k. A place's price is the value of a request that has just come
there, so prices are the fixed point of this rule, approached a few places at each arrival.
"""

import math
from typing import Final

from mypy_extensions import mypyc_attr

from streammatch.strategies.adaptive.balance import Balance
from streammatch.strategies.adaptive.places import Link, Place, Waiter
from streammatch.strategies.adaptive.traffic import Traffic
from streammatch.strategies.base import Arena, Request
from streammatch.timers import NEVER

_ENDGAME: Final = 0.1  # the last part of a ttl, in which a request lowers its standards
_DOUBT: Final = 0.05  # each second waited in vain adds this much to the wait expected
_JUST_COME: Final = 0.1  # of the wait for a partner
# In two-sided pools:
_DOUBT_OF_TWO_SIDES: Final = 0.1
_IMAGINED: Final = 2.0  # partners credited to each place in the long memory, seen there or not
_MOST_IMAGINED: Final = 1.3  # in one ttl, however young the pool
_LASTING_RIVALS: Final = 0.03  # how much today's queue counts in the price of a future arrival
_DETOUR: Final = 3.0  # times the farthest link: the way to a partner once the forecast fails


def ttl_of(request: Request, pool: Arena) -> float:
    ttl = request.ttl
    return pool.ttl if ttl is None else ttl


def has_own_terms(request: Request) -> bool:
    """Whether its value may differ from that of others of its place and age."""
    return request.ttl is not None or request.max_distance != NEVER


@mypyc_attr(acyclic=True, free_list_len=1)  # one is made, and dropped, very often
class _Outlook:
    """The best that a request can do. `wait_cost` is the part of `value` that is its own delay;
    `chance` counts the partners a second that it would accept.
    """

    __slots__ = ("chance", "value", "wait_cost")

    def __init__(self, value: float, wait_cost: float, chance: float) -> None:
        self.value = value
        self.wait_cost = wait_cost
        self.chance = chance


class Appraiser:
    """Values under the forecast that `traffic` holds."""

    def __init__(self, pool: Arena, traffic: Traffic, balance: Balance) -> None:
        self._pool = pool
        self._balance = balance
        self._doubt = _DOUBT_OF_TWO_SIDES if pool.two_sided else _DOUBT
        self._traffic = traffic

    def reprice(self, place: Place) -> None:
        place.rank_links()
        place.last_resort = self._last_resort(place, place.ttl, NEVER)
        outlook = self._plan(place, ttl=place.ttl, last_resort=place.last_resort)
        # A place that is its own partner would flip between a high and a low price.
        damped = place.wait_cost > 0 and not self._pool.two_sided
        place.price = (place.price + outlook.value) / 2 if damped else outlook.value
        place.wait_cost, place.chance = outlook.wait_cost, outlook.chance

    def appraise_newcomer(self, waiter: Waiter, now: float) -> float:
        """Where prices have settled, its place's price will do."""
        request, place = waiter.request, waiter.place
        has_just_come = (now - request.since) * place.chance < _JUST_COME and place.chance > 0
        if not (has_just_come and self._traffic.is_settled()) or has_own_terms(request):
            return self.appraise(waiter, now)
        waiter.value, waiter.chance = place.price, place.chance
        return place.price

    def recent_value(self, waiter: Waiter, now: float) -> float:
        """Where prices have settled, that of its last review will do."""
        if self._traffic.is_settled() and self._traffic.lag == 0:
            return waiter.value
        return self.appraise(waiter, now)

    def appraise(self, waiter: Waiter, now: float) -> float:
        request, place = waiter.request, waiter.place
        ttl = ttl_of(request, self._pool)
        place.rank_links()
        last_resort = place.last_resort
        if ttl != place.ttl or request.max_distance != NEVER:
            last_resort = self._last_resort(place, ttl, self._weighted_max_distance(request))
        outlook = self._plan(
            place,
            ttl=ttl,
            last_resort=last_resort,
            waiter=waiter,
            age=now - request.since,
            in_vain=now - waiter.hopeful_at,
        )
        waiter.value, waiter.chance = outlook.value, outlook.chance
        if self._balance.weight > 0:
            waiter.value = self._balance.temper(outlook.value, request, now)
        return waiter.value

    def _weighted_max_distance(self, request: Request) -> float:
        return request.max_distance * self._pool.metric.weight

    def _last_resort(self, place: Place, ttl: float, max_distance: float) -> float:
        penalty = self._pool.unmatched_cost
        if ttl == NEVER:
            return penalty + place.farthest
        age = ttl * (1 - _ENDGAME)
        return self._expect(
            place,
            waiter=None,
            age=age,
            in_vain=age,
            left=ttl * _ENDGAME,
            failure=penalty,
            max_distance=max_distance,
        ).value

    def _plan(
        self,
        place: Place,
        *,
        ttl: float,
        last_resort: float,
        waiter: Waiter | None = None,
        age: float = 0.0,
        in_vain: float = 0.0,
    ) -> _Outlook:
        """Be choosy until the endgame, and pay `last_resort` if it comes to that.

        Without a waiter, this is for a request that has just come to the place.
        """
        if ttl == NEVER:
            left = self._traffic.horizon
        elif age < ttl * (1 - _ENDGAME):
            left = ttl * (1 - _ENDGAME) - age
        else:
            left, last_resort = max(0.0, ttl - age), self._pool.unmatched_cost
        return self._expect(
            place,
            waiter=waiter,
            age=age,
            in_vain=in_vain,
            left=left,
            failure=last_resort,
            max_distance=NEVER if waiter is None else self._weighted_max_distance(waiter.request),
        )

    def _expect(
        self,
        place: Place,
        *,
        waiter: Waiter | None,
        age: float,
        in_vain: float,
        left: float,
        failure: float,
        max_distance: float,
    ) -> _Outlook:
        """The least expected cost, if it costs `failure` to find nobody in `left` seconds."""
        traffic, delay = self._traffic, self._pool.delay
        shift_rate, lag = traffic.shift_rate, min(traffic.lag, left)
        cancel_rate, penalty = traffic.cancel_rate, self._pool.unmatched_cost
        paid = delay.cost(age)
        best_wait = delay.cost(age + left) - paid
        best = worst = failure + best_wait
        best_chance = setback = 0.0
        if shift_rate > 0:
            setback = delay.cost(age + min(left, 1 / shift_rate)) - paid
            if place.ttl != NEVER:  # with no deadline it could wait for the next pattern instead
                setback += _DETOUR * place.farthest
        links = place.links
        rate = total = 0.0
        for position in range(-1 if self._pool.two_sided and links else 0, len(links)):
            if position < 0:  # a partner like the best, but right here
                net = links[0].net - links[0].distance
                share = self._imagined_share(place)
            else:
                link = links[position]
                net = link.net
                share = 0.0 if net >= best else self._share(link, waiter, max_distance)
            if net >= best:
                break
            if share <= 0:
                continue
            rate += share
            total += share * net
            mean = total / rate
            chance = rate / (1 + self._doubt * in_vain * rate)
            risk = shift_rate if position >= 0 else 0.0  # an imagined partner rests on no forecast
            leaving = chance + risk + cancel_rate
            if leaving > chance:
                surprises = risk * min(worst - mean, setback) + cancel_rate * (penalty - mean)
                mean += surprises / leaving
            exponent = leaving * (left - lag)
            missed = math.exp(-exponent) if exponent < 40 else 0.0
            wait = lag + (1 - missed) / leaving if exponent > 1e-6 else left
            wait_cost = delay.cost(age + wait) - paid
            value = (1 - missed) * mean + missed * failure + wait_cost
            if value < best:
                best, best_wait, best_chance = value, wait_cost, chance
        return _Outlook(best, best_wait, best_chance)

    def _imagined_share(self, place: Place) -> float:
        rate = _IMAGINED * self._traffic.long_unit * self._traffic.long_rate
        if place.ttl != NEVER:
            rate = min(rate, _MOST_IMAGINED / place.ttl)
        return rate / max(1, place.waiting)

    def _share(self, link: Link, waiter: Waiter | None, max_distance: float) -> float:
        """Arrivals a second over this link, after the rivals who claim them too."""
        if link.distance > max_distance:
            return 0.0
        traffic, source = self._traffic, link.place
        rate = source.brief * traffic.brief_rate + source.long * traffic.long_rate
        if waiter is None:
            return rate / (1 + _LASTING_RIVALS * source.claims)
        return rate / (source.claims if waiter.listed and link.wanted else source.claims + 1)
