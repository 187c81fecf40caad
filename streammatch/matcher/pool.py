"""One pool: who waits in it, and how each of them ends.

A request comes in through `enter` and goes out through `_release`; there is no other way. What
falls due at the same moment fires in this order: expiries, the strategy, ends of cool-downs.
"""

from typing import Any, Final

from streammatch.errors import EventError, StrategyError, quote
from streammatch.events import Decision, Fields, keep_data
from streammatch.matcher.memory import Cooldowns, Departures, Outcomes
from streammatch.matcher.spec import PoolSpec
from streammatch.matcher.tally import Tally
from streammatch.strategies.base import Arena, Request, Strategy
from streammatch.strategies.index import Index
from streammatch.timers import NEVER, Timer, TimerHeap

_MAX_IDLE_WAKES: Final = 100_000  # at one moment; beyond that a strategy is stuck


class Ledger:
    """Where all of a matcher's pools write."""

    def __init__(self) -> None:
        self.decisions: list[Decision] = []
        self.tally = Tally()
        self.waiting = 0


class Alarm(Timer):
    """A pool's next deadline."""

    def __init__(self, order: int, pool: "Pool") -> None:
        super().__init__(order)
        self.pool = pool


class Pool(Arena):
    """A decision's id is the pool's name and birth, and the number of its first request."""

    def __init__(self, name: str, spec: PoolSpec, ledger: Ledger, order: int, born: float) -> None:
        super().__init__(
            spec.metric, spec.delay, bool(spec.sides), spec.ttl, spec.unmatched_cost, spec.seed
        )
        self.name = name
        self.spec = spec
        self.sides = list(spec.sides)
        self.idle_timeout = spec.idle_timeout
        self.born = born
        self.now = born  # also when it was last active
        self.arrivals = 0
        self.dimensions = 0
        self.by_owner: dict[str, dict[str, Request]] = {}
        self.expiries = TimerHeap()
        self.departures = Departures(spec.redelivery_window)
        self.cooldowns = Cooldowns()
        self.outcomes = [Outcomes(), Outcomes()]
        self._cooldown = spec.cooldown
        self._ledger = ledger
        self._id_prefix = f"{name}-{round(born * 1e6):x}-"
        self._witnesses: list[Request] = []
        self._hopeless = False
        self._wakes_now = 0
        self.alarm = Alarm(order, self)
        self.strategy: Strategy = spec.strategy(self)

    def request_from(self, fields: Fields, now: float, sent: float) -> Request:
        """Check an event against this pool. Its wait began at `sent`, unless it says otherwise."""
        id, _, stamp, _, name, location, earlier, ttl, data, owner, avoid, reach, _, _ = fields
        if id is None:
            raise EventError("bad_field", "id is missing")
        side = 0
        if self.two_sided:
            side = 0 if name == self.sides[0] else 1
            if name != self.sides[side]:
                problem = "side is missing" if name is None else f"unknown side {quote(name)}"
                raise EventError("unknown_side", f"{problem}; this pool has {quote(self.sides)}")
        point = self.metric.locate(location)
        if self.dimensions and len(point.coordinates) != self.dimensions:
            message = f"location has {len(point.coordinates)} numbers, not {self.dimensions}"
            raise EventError("bad_location", f"{message} like the others in this pool")
        since = min(now, sent if stamp is None else stamp)
        if earlier is not None:
            since = min(since, earlier)
        request = Request(id, self.arrivals, side, point, since, now)
        request.stamp = stamp
        request.ttl = ttl
        request.due = since + (self.ttl if ttl is None else ttl)
        request.owner = owner
        if avoid:
            request.avoid = frozenset(avoid)
        if reach is not None:
            request.max_distance = reach
        if data is not None:
            request.data = keep_data(data)
        return request

    def admit(self, request: Request, now: float) -> None:
        self.now = now
        while self.cooldowns.due <= now:  # these ended while nobody was waiting on them
            self.cooldowns.end_first()
        self.arrivals += 1
        self._ledger.tally.admitted += 1
        self.enter(request)
        if request.due > now:
            self.strategy.add(request, now)
        else:
            self._end(request, "expired", now, "its ttl had passed when it arrived")

    def enter(self, request: Request) -> None:
        """Hold the request, without a word to the strategy."""
        self.waiting[request.id] = request
        self.waiting_on_side[request.side] += 1
        self._ledger.waiting += 1
        self.dimensions = len(request.point.coordinates)
        self.expiries.schedule(request, request.due)
        self._hopeless = False
        if request.owner is not None:
            self.by_owner.setdefault(request.owner, {})[request.id] = request

    def cancel(self, request: Request, now: float) -> None:
        self.now = now
        self.strategy.remove(request, now)
        self._end(request, "cancelled", now, "cancelled while it waited")

    def expire_through(self, until: float, now: float) -> None:
        """Expire everyone who is due by `until`, which after downtime lies ahead of `now`."""
        self.now = now
        while self.expiries.due <= until:
            request = self.expiries.first()
            assert isinstance(request, Request)
            self.strategy.remove(request, now)
            self._end(request, "expired", request.due, "no match within its ttl")

    def abandon(self, request: Request, now: float, reason: str) -> None:
        """End it as unmatched, without a word to the strategy: the pool is about to be dropped."""
        self.now = now
        self._end(request, "unmatched", now, reason)

    def pair(self, a: Request, b: Request, reason: str) -> None:
        if self.waiting.get(a.id) is not a or self.waiting.get(b.id) is not b:
            raise self._misuse(
                f"paired {quote(a.id)} and {quote(b.id)}, which are not both waiting"
            )
        if not self.may_pair(a, b):
            raise self._misuse(f"paired {quote(a.id)} and {quote(b.id)}, which the rules forbid")
        if b.order < a.order:
            a, b = b, a
        now = self.now
        wait_a, wait_b = now - a.since, now - b.since
        distance = self.distance(a, b)
        cost = distance + self.delay.cost(wait_a) + self.delay.cost(wait_b)
        self._release(a)
        self._release(b)
        if self._cooldown > 0 and a.owner is not None and b.owner is not None:
            self.cooldowns.start(now + self._cooldown, a.owner, b.owner)
        self.outcomes[a.side].add(wait_a)
        self.outcomes[b.side].add(wait_b)
        tally = self._ledger.tally
        tally.matches += 1
        tally.cost += cost
        tally.distance += distance
        tally.waits.add(wait_a)
        tally.waits.add(wait_b)
        self._ledger.decisions.append(
            Decision(
                "match",
                self.decision_id(a.order),
                self.name,
                now,
                [a.id, b.id],
                [wait_a, wait_b],
                distance,
                cost,
                reason,
                [self.sides[a.side], self.sides[b.side]] if self.two_sided else None,
                None if a.data is None and b.data is None else [a.data, b.data],
            )
        )

    def refuses(self, request: Request, owner: str) -> bool:
        mine = request.owner
        if mine is not None and (owner == mine or self.cooldowns.holds(mine, owner, self.now)):
            return True
        return owner in request.avoid

    def deadline(self, input_ended: bool) -> float:
        """When to call `fire`. With no more input, only expiries matter if nobody can pair."""
        if input_ended and not self._anyone_can_pair():
            return self.expiries.due
        due = min(self.expiries.due, self.strategy.next_deadline())
        if self.cooldowns.due < due and self.has_both_sides():
            due = self.cooldowns.due
        return max(due, self.now)

    def fire(self, now: float) -> None:
        """Do the one thing that is due first."""
        self._wakes_now = self._wakes_now if now == self.now else 0
        self.now = now
        if self.expiries.due <= now:
            self.expire_through(now, now)
        elif self.strategy.next_deadline() <= now:
            self._wakes_now += 1
            if self._wakes_now > _MAX_IDLE_WAKES:
                raise self._misuse(f"keeps asking to be woken at {now}")
            self.strategy.wake(now)
        elif self.cooldowns.due <= now:
            a, b = self.cooldowns.end_first()
            fewer = min(self.by_owner.get(a, {}), self.by_owner.get(b, {}), key=len)
            for id in list(fewer):
                if id in self.waiting:
                    self.strategy.reconsider(self.waiting[id], now)

    def decision_id(self, order: int) -> str:
        return self._id_prefix + str(order)

    def is_idle(self, now: float) -> bool:
        return not self.waiting and now - self.now >= self.idle_timeout

    def _anyone_can_pair(self) -> bool:
        """Whether some two could pair once cool-downs end. One such pair is kept as the proof."""
        if self._hopeless or not self.has_both_sides():
            return False
        if self._witnesses and all(self.waiting.get(r.id) is r for r in self._witnesses):
            return True
        timeless = Arena(self.metric, self.delay, self.two_sided, NEVER, 0.0, 0)
        timeless.waiting = self.waiting
        self._witnesses = _some_pair(timeless)
        self._hopeless = not self._witnesses
        return not self._hopeless

    def _end(self, request: Request, kind: Any, time: float, reason: str) -> None:
        wait = time - request.since
        cost = self.delay.cost(wait) + self.unmatched_cost
        self._release(request)
        if kind == "expired":
            self.outcomes[request.side].add(-1.0)
        tally = self._ledger.tally
        tally.left[kind] = tally.left.get(kind, 0) + 1
        tally.cost += cost
        self._ledger.decisions.append(
            Decision(
                kind,
                self.decision_id(request.order),
                self.name,
                time,
                [request.id],
                [wait],
                None,
                cost,
                reason,
                [self.sides[request.side]] if self.two_sided else None,
                None if request.data is None else [request.data],
            )
        )

    def _release(self, request: Request) -> None:
        del self.waiting[request.id]
        self.waiting_on_side[request.side] -= 1
        self._ledger.waiting -= 1
        self._wakes_now = 0
        self.expiries.remove(request)
        if request.stamp is not None:
            self.departures.add(request.id, request.stamp, self.now)
        if request.owner is not None:
            owned = self.by_owner[request.owner]
            del owned[request.id]
            if not owned:
                del self.by_owner[request.owner]

    def _misuse(self, what: str) -> StrategyError:
        strategy = type(self.strategy).__name__
        return StrategyError(f"strategy {strategy} in pool {quote(self.name)} {what}")


def _some_pair(pool: Arena) -> list[Request]:
    # Newest first: they tend to leave last, and an allowed pair is nearly always found at once.
    index = Index(pool)
    for request in reversed(pool.waiting.values()):
        for found in index.nearest(request):
            return [request, found.request]
        index.add(request)
    return []
