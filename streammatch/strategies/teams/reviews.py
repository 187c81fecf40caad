"""What `adaptive` and `batch` share in a team pool: a review forms the group that gains the most.

1. A request is reviewed when it has arrived. If its best group would lose, it is reviewed again
   when that group's values will have risen enough.
2. If it is in no legal group, it is dormant. Arrivals wake the dormant in turn. Of any legal
   group, the last to arrive has a review ahead, and a crowd that cannot be matched has none.
3. It gets a last call before it expires. Once it is overdue, any cost will do.
4. Reviews that fall due together are spread out by their work, which is counted in steps and
   not in time, so that a replay decides alike.
"""

from collections import OrderedDict
from typing import Any, Final, cast

import msgspec

from streammatch.strategies.base import Arena, Request, Strategy
from streammatch.strategies.teams.search import LAST_CHANCE, USUAL, Group, Search
from streammatch.strategies.teams.shelves import Shelves
from streammatch.strategies.teams.state import ReviewsState, ReviewState
from streammatch.timers import NEVER, Timer, TimerHeap, instant, last_instant

_WOKEN_BY_AN_ARRIVAL: Final = 2
_ARRIVALS_TO_WAKE_ONE: Final = 4  # in a crowd
_BACKOFF: Final = 0.25  # of the wait so far
_LOOK_AHEAD: Final = 12  # doublings
_HALVINGS: Final = 3
_SECONDS_A_STEP: Final = 5e-7  # two or three times what a compiled step takes
_STEPS_OF_A_LOOK: Final = 4
_STEPS_OF_A_REVIEW: Final = 100
_WORK_AT_ONCE: Final = 0.1  # seconds, so counted


class Review(Timer):
    """A request's slot. The last three fields are the forecast's."""

    __slots__ = ("price", "priced_at", "request", "rescue", "retry", "seen")

    def __init__(self, request: Request) -> None:
        super().__init__(request.order)
        self.request = request
        self.retry = 0.0  # if it is dormant: when to be reviewed, once woken
        self.seen = -1  # the pool's arrivals, when it was last found in no legal group
        self.price = 0.0
        self.rescue = 0.0
        self.priced_at = -1


class Reviewing(Strategy):
    """Subclasses say what a request is worth, and when reviews may be."""

    def __init__(self, pool: Arena) -> None:
        super().__init__(pool)
        assert pool.teamwork is not None
        self.arrivals = 0  # and returns and updates: whatever may make a new group possible
        self.last_arrival: float = -NEVER
        self._shelves = Shelves(pool, pool.teamwork.rules)
        self._search = Search(pool, pool.teamwork, self._shelves)
        self._reviews = TimerHeap()
        self._dormant: OrderedDict[Review, None] = OrderedDict()
        self._rested: float = -NEVER  # when the work so far will have been slept off

    def value(self, request: Request, now: float) -> float:
        """What a match may cost for its sake."""
        raise NotImplementedError

    def value_at_last_call(self, request: Request, now: float) -> float:
        """Of another member, when one is about to expire."""
        return self.value(request, now)

    def overdue_at(self, request: Request) -> float:
        raise NotImplementedError

    def first_step(self, request: Request) -> float:
        """A time within which its value changes little."""
        raise NotImplementedError

    def on_beat(self, time: float) -> float:
        """The first moment for a review, at or after `time`."""
        return time

    def last_call(self, request: Request) -> float:
        return last_instant(request.due)

    def prepare(self, request: Request) -> None:
        """Its review begins."""

    def reason(self) -> str:
        raise NotImplementedError

    def learned(self) -> Any:
        return None

    def relearn(self, state: Any) -> None:
        """Take up what `learned` gave."""

    def hold(self, request: Request, now: float) -> Review:
        """The first half of `add`; the second is to `plan` or to `review`."""
        self.last_arrival = now
        return self._shelve(request, now)

    def resume(self, request: Request, now: float) -> None:
        if self.last_arrival == -NEVER:
            self.add(request, now)
        else:  # others may come back at this moment too
            self.plan(self._shelve(request, now), now + instant(now), now)

    def _shelve(self, request: Request, now: float) -> Review:
        review = request.slot = Review(request)
        self._shelves.add(request)
        self.arrivals += 1
        if self._dormant and self._shelves.lack(request) is None:
            turns = _WOKEN_BY_AN_ARRIVAL
            if self._shelves.is_crowd():
                turns = int(self.arrivals % _ARRIVALS_TO_WAKE_ONE == 0)
            for _ in range(min(turns, len(self._dormant))):
                woken = self._dormant.popitem(last=False)[0]
                self.plan(woken, max(woken.retry, now + instant(now)), now)
        return review

    def remove(self, request: Request, now: float) -> None:
        review: Review = request.slot
        self._shelves.remove(request)
        self._reviews.remove(review)
        self._dormant.pop(review, None)

    def reconsider(self, request: Request, now: float) -> None:
        review: Review = request.slot
        review.seen = -1
        self._dormant.pop(review, None)
        self.plan(review, now, now)

    def next_deadline(self) -> float:
        return max(self._reviews.due, self._rested - _WORK_AT_ONCE)

    def wake(self, now: float) -> None:
        review = cast(Review, self._reviews.first())
        before = self._work()
        self.review(review, now)
        work = _STEPS_OF_A_REVIEW + self._work() - before
        self._rested = max(self._rested, now) + _SECONDS_A_STEP * work

    def plan(self, review: Review, time: float, now: float) -> None:
        """Review it at that time, or at its last call if that is sooner."""
        last_call = self.last_call(review.request)
        due = NEVER if time == NEVER else self.on_beat(time)
        self._reviews.schedule(review, min(due, last_call) if last_call > now else due)

    def review(self, review: Review, now: float) -> None:
        request = review.request
        self._dormant.pop(review, None)
        is_last = now >= self.last_call(request)
        is_overdue = now >= self.overdue_at(request)
        group: Group | None = None
        review.retry = now
        if review.seen != self.arrivals and self._shelves.lack(request) is None:
            review.retry += _BACKOFF * (now - request.since)
            self.prepare(request)
            group = self._best_group(request, now, is_last, is_overdue)
        if group is None:
            review.seen = self.arrivals
            self._dormant[review] = None
            self.plan(review, NEVER, now)
        elif group.gain >= 0:
            self._form(group, now, "the last call before expiry" if is_last else self.reason())
        elif is_overdue:
            self._form(group, now, "the cheapest match after the longest wait allowed")
        else:
            self.plan(review, NEVER if is_last else self._ripe_at(group, request, now), now)

    def explain(self, request: Request, now: float) -> str:
        review: Review = request.slot
        lack = self._shelves.lack(request)
        if lack is not None:
            return lack
        if review.seen >= 0:
            return "waits for others with whom the rules and the sizes allow a match"
        return "waits for a cheaper match than those at hand"

    def snapshot(self) -> Any:
        slots: list[Review] = [request.slot for request in self.pool.waiting.values()]
        return ReviewsState(
            reviews=[
                ReviewState(r.due, r.retry, r.seen, r.price, r.rescue, r.priced_at) for r in slots
            ],
            dormant=[review.request.id for review in self._dormant],
            arrivals=self.arrivals,
            last_arrival=self.last_arrival,
            rested=self._rested,
            learned=self.learned(),
        )

    def restore(self, state: Any, now: float) -> None:
        saved, waiting = msgspec.convert(state, ReviewsState), self.pool.waiting
        self.arrivals, self.last_arrival = saved.arrivals, saved.last_arrival
        self._rested = saved.rested
        self.relearn(saved.learned)
        for request, each in zip(waiting.values(), saved.reviews, strict=True):
            review = request.slot = Review(request)
            review.retry, review.seen = each.retry, each.seen
            review.price, review.rescue, review.priced_at = each.price, each.rescue, each.priced_at
            self._shelves.add(request)
            self._reviews.schedule(review, each.due)
        for id in saved.dormant:
            self._dormant[waiting[id].slot] = None

    def _work(self) -> int:
        return self._search.steps + _STEPS_OF_A_LOOK * self._shelves.looked_at

    def _best_group(
        self, request: Request, now: float, is_last: bool, is_overdue: bool
    ) -> Group | None:
        near = self._shelves.near(request)
        group = self._best_among([request, *near], now, is_last, is_overdue)
        if group is None and len(near) + 1 < len(self.pool.waiting):
            far = self._shelves.far(request)
            if len(far) > len(near):
                group = self._best_among([request, *far], now, is_last, is_overdue)
        if group is not None:
            request.slot.seen = -1
        return group

    def _best_among(
        self, requests: list[Request], now: float, is_last: bool, is_overdue: bool
    ) -> Group | None:
        if not is_last:
            values = [self.value(request, now) for request in requests]
            return self._search.best(requests, values, USUAL, is_overdue)
        values = [self.value_at_last_call(request, now) for request in requests]
        values[0] = requests[0].size * self.pool.billing.still_to_pay(requests[0], now)
        return self._search.best(requests, values, LAST_CHANCE, is_overdue)

    def _ripe_at(self, group: Group, request: Request, now: float) -> float:
        """About when the group will gain, but never sooner than a first step from now."""
        step = max(self.first_step(request), max(instant(now), (now - request.since) / 32))
        end = min(self.overdue_at(request), min([member.due for member in group.members]))
        early = late = now + step
        for _ in range(_LOOK_AHEAD):
            if late >= end or self._gains(group, late):
                break
            early, late = late, now + 2 * (late - now)
        late = min(late, end)
        for _ in range(_HALVINGS if early < late else 0):
            middle = (early + late) / 2
            early, late = (early, middle) if self._gains(group, middle) else (middle, late)
        return late

    def _gains(self, group: Group, time: float) -> bool:
        total = 0.0
        for member in group.members:
            total += self.value(member, time)
        return total >= group.cost

    def _form(self, group: Group, now: float, reason: str) -> None:
        teams = self._search.finish(group)
        for member in group.members:
            self.remove(member, now)
        self.pool.match(teams, reason)
