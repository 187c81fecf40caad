"""Pair two requests when their distance is below the sum of their values.

A request is reviewed when it arrives, then at doubling waits, and ever more often as its ttl nears.
Of any two that may pair, at least one has a review ahead; a request without partners has none.
Requests that arrive at one moment are matched together, an instant later.
"""

from typing import Any, Final

import msgspec

from streammatch.costs.metrics import ORIGIN
from streammatch.strategies.adaptive.balance import Balance
from streammatch.strategies.adaptive.burst import appraise_together, pairs_on_line
from streammatch.strategies.adaptive.guard import Guard
from streammatch.strategies.adaptive.places import Place, Places, Waiter
from streammatch.strategies.adaptive.state import FORMAT, AdaptiveState, WaiterState
from streammatch.strategies.adaptive.traffic import Traffic
from streammatch.strategies.adaptive.values import Appraiser, ttl_of
from streammatch.strategies.base import Arena, Request, Strategy
from streammatch.strategies.index import Index, Neighbour
from streammatch.strategies.matching.graph import Graph
from streammatch.timers import NEVER, TimerHeap, instant, last_instant

_IN_VIEW: Final = 4
_IN_VIEW_OF_RULE: Final = 12  # the plain rule looks further, for one who has waited long
_NOTABLE: Final = 0.3  # as its weight
_IN_VIEW_OF_BURST: Final = 16
_LARGEST_BURST: Final = 1024
_REVIEWS_AT_ONCE: Final = 256
_HUGE_CROWD: Final = 4096
_REPRICED: Final = 3  # other places, at each arrival
_SETTLED_TURNS: Final = 4  # arrivals for each place repriced, once prices have settled
_SWEEPS_IN_BURST: Final = 2
_GAMBLE: Final = 0.125  # of the cost of both expiring: what two may lose on a weak forecast
_PATIENCE: Final = 256  # memories' worth of arrivals, for a request without a ttl
_LAST_STRETCH: Final = 0.025  # of a ttl; in it there is only the review at the very end


class Adaptive(Strategy):
    """Learns where and how fast partners come from the pool's own past."""

    def __init__(self, pool: Arena) -> None:
        super().__init__(pool)
        self._traffic = Traffic(pool)
        self._places = Places(pool, self._traffic)
        self._balance = Balance(pool)
        self._appraiser = Appraiser(pool, self._traffic, self._balance)
        self._guard = Guard(pool)
        self._index = Index(pool)
        self._reviews = TimerHeap()
        self._listed = [0, 0]
        self._burst: list[Waiter] = []
        self._burst_due = NEVER
        self._updating: Waiter | None = None

    def add(self, request: Request, now: float) -> None:
        traffic, places, two_sided = self._traffic, self._places, self.pool.two_sided
        ttl = ttl_of(request, self.pool)
        traffic.count(now, ttl)
        if two_sided:
            self._balance.count(request.side, now, ttl)
        waiter = self._new_waiter(request, places.visit(request, ttl))
        self._traffic.look(now)
        self._guard.learn(request, now, instant(now))

        # With one place to a side there is nothing to gain by looking at a burst as a whole.
        spread_out = request.point is not ORIGIN and places.size() > 1 + int(two_sided)
        is_in_burst = spread_out and traffic.comes_in_bursts()
        is_put_off = is_in_burst and not two_sided
        if waiter.place.wait_cost == 0 or not (is_put_off or traffic.is_settled()):
            self._appraiser.reprice(waiter.place)
        if not is_put_off:
            self._reprice_for(1)
        if is_in_burst:
            self._gather(waiter, now)
        else:
            self._review(waiter, now, True)

    def remove(self, request: Request, now: float) -> None:
        if now < request.due:
            self._traffic.count_cancel()
        self._release(request.slot)

    def withdraw(self, request: Request, now: float) -> None:
        self._release(request.slot)

    def resume(self, request: Request, now: float) -> None:
        place = self._places.nearest(request)
        if place is None:
            self.add(request, now)
            return
        self._traffic.look(now)
        self._review(self._new_waiter(request, place), now, False)

    def before_update(self, request: Request, now: float) -> None:
        self._updating = request.slot
        self._release(request.slot)

    def after_update(self, request: Request, now: float) -> None:
        earlier, place = self._updating, self._places.nearest(request)
        if earlier is None or place is None:
            self.add(request, now)
            return
        waiter = self._new_waiter(request, place)
        waiter.hopeful_at, waiter.overdue_after = earlier.hopeful_at, earlier.overdue_after
        self._traffic.look(now)
        self._review(waiter, now, False)

    def reconsider(self, request: Request, now: float) -> None:
        waiter: Waiter = request.slot
        if waiter.listed:  # else its burst is about to be settled
            self._traffic.look(now)
            self._review(waiter, now, False)

    def next_deadline(self) -> float:
        return min(self._burst_due, self._reviews.due)

    def wake(self, now: float) -> None:
        self._traffic.look(now)
        if self._burst_due <= now:
            self._settle_burst(now)
        for _ in range(_REVIEWS_AT_ONCE):
            if self._reviews.due > now:
                break
            waiter = self._reviews.first()
            assert isinstance(waiter, Waiter)
            self._review(waiter, now, False)

    def snapshot(self) -> Any:
        numbers = self._places.numbers()
        waiters: list[Waiter] = [request.slot for request in self.pool.waiting.values()]
        for waiter in self._burst:
            waiter.follow_mergers()
        return AdaptiveState(
            format=FORMAT,
            traffic=self._traffic.snapshot(),
            places=self._places.snapshot(),
            guard=self._guard.snapshot(),
            waiters=[
                WaiterState(
                    place=numbers[w.place],
                    due=w.due,
                    value=w.value,
                    hopeful_at=w.hopeful_at,
                    held_until=w.held_until,
                    overdue_after=w.overdue_after,
                    chance=w.chance,
                    listed=w.listed,
                )
                for w in waiters
            ],
            burst=[waiter.request.id for waiter in self._burst if waiter.waits()],
            burst_due=self._burst_due,
            balance=self._balance.snapshot(),
        )

    def restore(self, state: Any, now: float) -> None:
        saved = msgspec.convert(state, AdaptiveState)
        if saved.format != FORMAT:
            raise ValueError(f"the state has format {saved.format}, not {FORMAT}")
        self._traffic.restore(saved.traffic)
        self._guard.restore(saved.guard)
        if saved.balance is not None:
            self._balance.restore(saved.balance)
        numbered, burst = self._places.restore(saved.places), set(saved.burst)
        for request, each in zip(self.pool.waiting.values(), saved.waiters, strict=True):
            waiter = request.slot = Waiter(request, numbered[each.place])
            waiter.value, waiter.hopeful_at = each.value, each.hopeful_at
            waiter.held_until, waiter.overdue_after = each.held_until, each.overdue_after
            waiter.chance = each.chance
            if each.listed:
                self._list(waiter)
                self._reviews.schedule(waiter, each.due)
            elif request.id not in burst:
                raise ValueError("a request is neither listed nor in a burst")
        self._burst = [self.pool.waiting[id].slot for id in saved.burst]
        self._burst_due = saved.burst_due

    def explain(self, request: Request, now: float) -> str:
        waiter: Waiter = request.slot
        if not waiter.listed:
            return "waits for the rest of a burst of arrivals"
        if waiter.held_until > now:
            return f"is held for {waiter.held_until - now:.3g} s more, in case a twin arrives"
        found = self._index.nearest(request)
        if not found:
            return "waits for an arrival that it may pair with"
        other: Waiter = found[0].request.slot
        return (
            f"waits for a better partner: the nearest is {found[0].distance:.3g} away, "
            f"and the two expect to pay {max(0.0, waiter.value + other.value):.3g} by waiting"
        )

    def _new_waiter(self, request: Request, place: Place) -> Waiter:
        waiter = Waiter(request, place)
        waiter.overdue_after = self._traffic.arrivals + _PATIENCE * int(self._traffic.memory())
        request.slot = waiter
        return waiter

    def _reprice_for(self, arrivals: int) -> None:
        """Reprice places in turn, as many as the latest so many arrivals pay for."""
        size, latest = self._places.size(), self._traffic.arrivals
        count = arrivals * min(_REPRICED, size - 1)
        if self._traffic.is_settled():
            count = latest // _SETTLED_TURNS - (latest - arrivals) // _SETTLED_TURNS
        for _ in range(min(count, _SWEEPS_IN_BURST * size)):
            self._appraiser.reprice(self._places.next_in_turn())

    def _review(self, waiter: Waiter, now: float, is_new: bool) -> None:
        """Pair it with the partner that gains most, or plan its next review."""
        request = waiter.request
        if waiter.held_until > now:
            self._reviews.schedule(waiter, waiter.held_until)
            return
        appraiser = self._appraiser
        value = (
            appraiser.appraise_newcomer(waiter, now) if is_new else appraiser.appraise(waiter, now)
        )
        found = self._partners(
            request, _IN_VIEW_OF_RULE if self._balance.weight > _NOTABLE else _IN_VIEW
        )
        if not found:
            self._keep(waiter, NEVER)
            return
        best: Neighbour | None = None
        most = -NEVER
        for neighbour in found:
            other: Waiter = neighbour.request.slot
            gain = value + appraiser.recent_value(other, now) - neighbour.distance
            # Nobody can come nearer than 0, whatever the estimates say.
            worthwhile = gain > 0 or neighbour.distance == 0
            is_held = other.held_until > now  # for a newcomer, such as this one may be
            if worthwhile and ((is_new and gain >= most) if is_held else gain > most):
                best, most = neighbour, gain
        if best is None:
            self._wait_or_give_in(waiter, found, now)
            return
        partner: Waiter = best.request.slot
        hold = 0.0
        if is_new and partner.held_until <= now:  # else this is the twin that it was held for
            hold = self._guard.hold_for(request, best.request, best.distance, now)
        if hold > 0:
            waiter.held_until = now + hold
            partner.hopeful_at = now
            self._keep(waiter, waiter.held_until)
        else:
            self._pair(waiter, partner, "an expected %.3g cheaper than waiting" % max(0.0, most))  # noqa: UP031 (twice as quick when compiled)

    def _wait_or_give_in(self, waiter: Waiter, found: list[Neighbour], now: float) -> None:
        """The forecast says to wait. That holds unless it has failed, or rests on too little."""
        traffic, request, nearest = self._traffic, waiter.request, found[0]
        if self._is_overdue(waiter, now):
            self._pair(waiter, nearest.request.slot, "the nearest partner, as no better one came")
            return
        due = self._next_review(waiter, now)
        if not traffic.is_known(now):
            due = self._last_chance(request, nearest, now, due)
            if due <= now:
                self._pair(
                    waiter,
                    nearest.request.slot,
                    "the nearest partner, as too little traffic has been seen to hope for a better",
                )
                return
        self._keep(waiter, due)
        for neighbour in found:
            other: Waiter = neighbour.request.slot
            if self._is_overdue(other, now):
                self._reviews.schedule(other, now)
            elif other.due == NEVER:
                self._reviews.schedule(other, self._next_review(other, now))

    def _is_overdue(self, waiter: Waiter, now: float) -> bool:
        traffic = self._traffic
        return waiter.request.due == NEVER and (
            traffic.arrivals > waiter.overdue_after or traffic.has_stopped(now)
        )

    def _last_chance(self, request: Request, other: Neighbour, now: float, due: float) -> float:
        """Bring a review forward to when the two have gambled enough, and are to be paired.

        That is the same at every distance, or a far pair would go before a near one. Two for whom
        expiring was cheaper from the start are left to it.
        """
        partner, still_to_pay = other.request, self.pool.billing.still_to_pay
        met = max(request.entered, partner.entered)
        expiring = still_to_pay(request, met) + still_to_pay(partner, met)
        if not other.distance < expiring < NEVER:
            return due
        owed = _GAMBLE * expiring + self._delay_of(request, partner, met)
        if self._delay_of(request, partner, now) >= owed:
            return now
        expiry = min(request.due, partner.due)
        early, late = now, min(due, last_instant(expiry))
        if late > now and self._delay_of(request, partner, late) >= owed:
            while early < (middle := (early + late) / 2) < late:
                if self._delay_of(request, partner, middle) >= owed:
                    late = middle
                else:
                    early = middle
        return late

    def _delay_of(self, a: Request, b: Request, time: float) -> float:
        return self.pool.delay.cost(time - a.since) + self.pool.delay.cost(time - b.since)

    def _next_review(self, waiter: Waiter, now: float) -> float:
        request = waiter.request
        step = self._traffic.long_silence()
        if self._traffic.is_settled() and waiter.chance > 0:
            step = min(1 / waiter.chance, _SETTLED_TURNS * step)
        elif waiter.chance * step > 0.5:
            step = 0.5 / waiter.chance
        left = request.due - now
        step = max(min(max(step, now - request.entered), 0.75 * left), instant(now))
        if len(self.pool.waiting) > _HUGE_CROWD:  # lest all who came together fall due together
            step *= 1 + request.order % _HUGE_CROWD / (4 * _HUGE_CROWD)
        if request.due == NEVER:
            return now + step
        last = last_instant(request.due)
        if left > _LAST_STRETCH * (request.due - request.since):
            last = min(last, now + step)
        return last if last > now else NEVER

    def _partners(self, request: Request, count: int) -> list[Neighbour]:
        """The nearest, and the newest beside them: ties go to the oldest, who wait most cheaply."""
        found = self._index.nearest(request, count)
        if len(found) == count:
            nearest: Waiter = found[0].request.slot
            newest = nearest.place.waiters[-1].request
            if newest is nearest.request:
                return found
            distance = self.pool.distance(request, newest)
            unseen = distance > found[-1].distance or (
                distance == found[-1].distance and found[-1].request.is_senior_to(newest)
            )
            if unseen and self.pool.may_pair(request, newest):
                found.append(Neighbour(newest, distance))
        return found

    def _gather(self, waiter: Waiter, now: float) -> None:
        if self.pool.two_sided:  # its claims count in the prices; else it may never need listing
            self._appraiser.appraise(waiter, now)
            self._keep(waiter, NEVER)
            if not self._has_both_sides():
                return
        self._burst.append(waiter)
        self._burst_due = min(self._burst_due, now + instant(now))
        if len(self._burst) >= _LARGEST_BURST:
            self._settle_burst(now)

    def _settle_burst(self, now: float) -> None:
        burst = [waiter for waiter in self._burst if waiter.waits()]
        self._burst, self._burst_due = [], NEVER
        for waiter in burst:
            waiter.follow_mergers()
        if not self.pool.two_sided:
            self._reprice_for(len(burst))
        for a, b in self._best_pairs(burst, now) if len(burst) > 1 else []:
            if self.pool.may_pair(a, b):  # a cool-down may just have begun
                self._pair(a.slot, b.slot, "part of the cheapest matching of a burst of arrivals")
        # In a crowd, all the partners that a request had in view may have gone to others.
        for waiter in burst:
            if waiter.waits():
                self._review(waiter, now, len(burst) == 1)

    def _best_pairs(self, burst: list[Waiter], now: float) -> list[tuple[Request, Request]]:
        if not self.pool.two_sided:
            appraise_together(burst, self._appraiser, now)
            pairs = pairs_on_line(burst, self.pool, self._index, self._appraiser, now)
            if pairs is not None:
                return pairs
        for waiter in burst:
            if self.pool.two_sided:  # the first of them knew nothing of the rest
                self._appraiser.appraise(waiter, now)
            self._keep(waiter, waiter.due)
        return self._gains(burst, now).heaviest_matching()

    def _gains(self, burst: list[Waiter], now: float) -> Graph:
        """What pairing would save, for each of the burst and the partners that it has in view."""
        graph = Graph()
        for waiter in burst:
            v = self._vertex(waiter, graph, now)
            for neighbour in self._partners(waiter.request, _IN_VIEW_OF_BURST):
                other: Waiter = neighbour.request.slot
                w = self._vertex(other, graph, now)
                gain = waiter.value + other.value - neighbour.distance
                if gain > 0:
                    graph.link(v, w, gain)
        return graph

    def _vertex(self, waiter: Waiter, graph: Graph, now: float) -> int:
        if not graph.has(waiter.request):
            self._appraiser.appraise(waiter, now)
        return graph.vertex(waiter.request)

    def _keep(self, waiter: Waiter, due: float) -> None:
        if not waiter.listed:
            self._list(waiter)
        if self.pool.two_sided:
            waiter.place.want(waiter.value)
        self._reviews.schedule(waiter, due)

    def _list(self, waiter: Waiter) -> None:
        waiter.place.enlist(waiter)
        self._index.add(waiter.request)
        self._listed[waiter.request.side] += 1

    def _pair(self, a: Waiter, b: Waiter, reason: str) -> None:
        self._release(a)
        self._release(b)
        self.pool.pair(a.request, b.request, reason)

    def _release(self, waiter: Waiter) -> None:
        waiter.request.slot = None
        if not waiter.listed:
            return
        waiter.place.delist(waiter)
        self._index.remove(waiter.request)
        self._listed[waiter.request.side] -= 1
        reviews = self._reviews
        reviews.remove(waiter)
        if not self._has_both_sides():
            self._burst = [other for other in self._burst if other.waits() and not other.listed]
            self._burst_due = self._burst_due if self._burst else NEVER
            while reviews.due != NEVER:
                reviews.schedule(reviews.first(), NEVER)

    def _has_both_sides(self) -> bool:
        return self.pool.shape.could_fill(self._listed)
