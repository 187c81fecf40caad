"""What a request can expect to pay if it stays: its value.

Pairing with a later arrival costs their distance, less the price that the arrival is spared. A
request that accepts its k cheapest links meets a partner at their total rate r: it waits about
1 / r, pays their mean net cost, and runs out of time with probability exp(-r * time left). Its
value is the least of these over k. A place's price is the value of a request that has just come
there, so prices are the fixed point of this rule, approached a few places at each arrival.
"""

import math
from typing import Final

from streammatch.strategies.adaptive.places import Link, Place, Waiter
from streammatch.strategies.adaptive.traffic import Traffic
from streammatch.strategies.base import Arena, Request
from streammatch.timers import NEVER

_ENDGAME: Final = 0.1  # the last part of a ttl, in which a request lowers its standards
_DOUBT: Final = 0.05  # each second waited in vain adds this much to the wait expected
# In two-sided pools:
_IMAGINED: Final = 3.0  # partners credited to each place in the long memory, seen there or not
_MOST_IMAGINED: Final = 1.0  # in one ttl, however young the pool
_LASTING_RIVALS: Final = 0.02  # how much today's queue counts in the price of a future arrival
_DETOUR: Final = 3.0  # times the farthest link: the way to a partner once the forecast fails


def life_of(request: Request, pool: Arena) -> float:
    ttl = request.ttl
    return pool.ttl if ttl is None else ttl


class Appraiser:
    """Values under the forecast that `traffic` holds."""

    def __init__(self, pool: Arena, traffic: Traffic) -> None:
        self._pool = pool
        self._traffic = traffic
        # Left by `_rank` and `_expect`.
        self._farthest = 0.0
        self._wait_cost = 0.0
        self._chance = 0.0

    def reprice(self, place: Place) -> None:
        self._rank(place.links)
        place.last_resort = self._last_resort(place, place.life, NEVER)
        price = self._plan(place, None, 0.0, 0.0, place.life, place.last_resort)
        # A place that is its own partner would flip between a high and a low price.
        damped = place.wait_cost > 0 and not self._pool.two_sided
        place.price = (place.price + price) / 2 if damped else price
        place.wait_cost = self._wait_cost

    def appraise(self, waiter: Waiter, now: float) -> float:
        request, place = waiter.request, waiter.place
        life = life_of(request, self._pool)
        self._rank(place.links)
        last_resort = place.last_resort
        if life != place.life or request.max_distance != NEVER:
            last_resort = self._last_resort(place, life, self._reach(request))
        age, waited = now - request.since, now - waiter.hopeful_at
        waiter.value = self._plan(place, waiter, age, waited, life, last_resort)
        waiter.chance = self._chance
        return waiter.value

    def cost_of_expiring(self, request: Request, now: float) -> float:
        """What is still to pay, from `now` on, if no partner is ever taken."""
        if request.due == NEVER:
            return NEVER
        pool = self._pool
        delay = pool.delay.cost(request.due - request.since) - pool.delay.cost(now - request.since)
        return pool.unmatched_cost + delay

    def _reach(self, request: Request) -> float:
        reach = request.max_distance
        return NEVER if reach == NEVER else reach * self._pool.metric.weight

    def _rank(self, links: list[Link]) -> None:
        """Cheapest first. Prices move slowly, so an insertion sort has little to do."""
        farthest, dearest = 0.0, -NEVER
        for position in range(len(links)):
            link = links[position]
            distance = link.distance
            net = link.net = distance - link.place.price
            if distance > farthest:
                farthest = distance
            if net >= dearest:
                dearest = net
                continue
            slot = position
            while slot > 0 and links[slot - 1].net > net:
                links[slot] = links[slot - 1]
                slot -= 1
            links[slot] = link
        self._farthest = farthest

    def _last_resort(self, place: Place, life: float, reach: float) -> float:
        pool = self._pool
        if life == NEVER:
            return pool.unmatched_cost + self._farthest
        age, left = life * (1 - _ENDGAME), life * _ENDGAME
        return self._expect(place, None, age, age, left, pool.unmatched_cost, reach)

    def _plan(
        self,
        place: Place,
        waiter: Waiter | None,
        age: float,
        waited: float,
        life: float,
        last_resort: float,
    ) -> float:
        """Be choosy until the endgame, and pay `last_resort` if it comes to that."""
        reach = NEVER if waiter is None else self._reach(waiter.request)
        if life == NEVER:
            left = self._traffic.horizon
        elif age < life * (1 - _ENDGAME):
            left = life * (1 - _ENDGAME) - age
        else:
            left, last_resort = max(0.0, life - age), self._pool.unmatched_cost
        return self._expect(place, waiter, age, waited, left, last_resort, reach)

    def _expect(
        self,
        place: Place,
        waiter: Waiter | None,
        age: float,
        waited: float,
        left: float,
        failure: float,
        reach: float,
    ) -> float:
        """The least expected cost, if it costs `failure` to find nobody in `left` seconds."""
        traffic, delay = self._traffic, self._pool.delay
        upset, lag = traffic.upset, min(traffic.lag, left)
        cancel_rate, penalty = traffic.cancel_rate, self._pool.unmatched_cost
        paid = delay.cost(age)
        best_wait = delay.cost(age + left) - paid
        best = worst = failure + best_wait
        best_chance = setback = 0.0
        if upset > 0:
            setback = delay.cost(age + min(left, 1 / upset)) - paid
            if place.life != NEVER:  # with no deadline it could wait for the next pattern instead
                setback += _DETOUR * self._farthest
        links = place.links
        rate = total = 0.0
        for position in range(-1 if self._pool.two_sided and links else 0, len(links)):
            if position < 0:  # a partner like the best, but right here
                net = links[0].net - links[0].distance
                share = self._imagined_share(place)
            else:
                net = links[position].net
                share = self._share(links[position], waiter, reach)
            if net >= best:
                break
            if share <= 0:
                continue
            rate += share
            total += share * net
            mean = total / rate
            chance = rate / (1 + _DOUBT * waited * rate)
            risk = upset if position >= 0 else 0.0  # an imagined partner rests on no forecast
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
        self._wait_cost, self._chance = best_wait, best_chance
        return best

    def _imagined_share(self, place: Place) -> float:
        rate = _IMAGINED * self._traffic.long_unit * self._traffic.long_rate
        if place.life != NEVER:
            rate = min(rate, _MOST_IMAGINED / place.life)
        return rate / max(1, place.waiting)

    def _share(self, link: Link, waiter: Waiter | None, reach: float) -> float:
        """Arrivals a second over this link, after the rivals who claim them too."""
        if link.distance > reach:
            return 0.0
        traffic, source = self._traffic, link.place
        rate = source.brief * traffic.brief_rate + source.long * traffic.long_rate
        if waiter is None:
            return rate / (1 + _LASTING_RIVALS * source.claims)
        return rate / (source.claims if waiter.listed and link.wanted else source.claims + 1)
