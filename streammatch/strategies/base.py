"""What a strategy is, and what it sees.

A strategy only says whom to match and when to wake it. Ids, expiry, pairing rules, costs and
persistence belong to the pool. The pool's promises:

- Calls come in time order. Before an event at t, whatever fell due up to t has fired: expiries
  first, then `wake`, which is called with exactly the time that `next_deadline` gave.
- `add` and `wake` may call `pool.match`. `remove` must not; it may ask to be woken at once.
- A request is in `pool.waiting` from before `add` until it is matched, or until after `remove`.
- A request changes only between `before_update`, which must not match, and `after_update`.
- A strategy that raises or spins is replaced, and its pool loses no request.
"""

from collections.abc import Iterable
from typing import Any, ClassVar

from mypy_extensions import mypyc_attr

from streammatch.copyable import Copyable
from streammatch.costs.delays import Delay
from streammatch.costs.metrics import Metric
from streammatch.domain.billing import Billing
from streammatch.domain.request import Request
from streammatch.domain.rules import Rules
from streammatch.domain.shape import Shape
from streammatch.domain.teamwork import Teamwork
from streammatch.domain.terms import PAIRS, Terms
from streammatch.timers import NEVER

__all__ = ["Arena", "Request", "Strategy"]


@mypyc_attr(allow_interpreted_subclasses=True)
class Arena(Copyable):
    """A pool as its strategy sees it."""

    def __init__(
        self,
        metric: Metric,
        delay: Delay,
        two_sided: bool,
        ttl: float,
        unmatched_cost: float,
        seed: int,
        cooldown: float = 0.0,
        terms: Terms = PAIRS,
    ) -> None:
        self.metric = metric
        self.delay = delay
        self.two_sided = two_sided
        self.ttl = ttl  # infinite if there is none; a request may bring its own
        self.unmatched_cost = unmatched_cost
        self.seed = seed
        self.terms = terms
        self.shape = shape = Shape(two_sided, terms)
        teamwork = None if shape.is_pair else Teamwork(shape, metric, delay, cooldown, terms)
        self.teamwork = teamwork
        self.rules = Rules(shape, metric, cooldown) if teamwork is None else teamwork.rules
        self.billing = Billing(metric, delay, unmatched_cost)
        self.now: float = -NEVER  # of the latest thing that happened in it
        self.waiting: dict[str, Request] = {}  # by id, in the order in which they were shown
        self.waiting_on_side = [0, 0]

    def distance(self, a: Request, b: Request) -> float:
        """The weighted distance: what pairing these two costs beside their waits."""
        return self.billing.distance(a, b)

    def has_both_sides(self) -> bool:
        """Whether enough requests wait to make a match, rules aside."""
        return self.shape.could_fill(self.waiting_on_side)

    def may_pair(self, a: Request, b: Request) -> bool:
        """Whether sides and pairing rules allow this pair now; or both in one team match."""
        return self.rules.allow(a, b, self.now)

    def refuses(self, request: Request, owner: str) -> bool:
        """Whether the request may not pair with any request of this owner now."""
        return self.rules.refuses(request, owner, self.now)

    def best_teams(self, requests: Iterable[Request]) -> list[list[Request]] | None:
        """The cheapest split of these into teams that `match` would take; None if there is none."""
        members = list(requests)
        if self.teamwork is not None:
            return self.teamwork.best_teams(members, self.now)
        is_legal = len(members) == 2 and self.may_pair(members[0], members[1])
        return [[member] for member in members] if is_legal else None

    def match_cost(self, teams: list[list[Request]]) -> float:
        """What a legal match would cost now, waits included."""
        members = [request for team in teams for request in team]
        if self.teamwork is None:
            return self.billing.match(members, self.now).cost
        return self.teamwork.billing.match(teams, members, self.now).cost

    def match(self, teams: list[list[Request]], reason: str) -> None:
        """Match waiting requests now, in teams that fit `shape`. No more is heard of them."""
        raise NotImplementedError

    def pair(self, a: Request, b: Request, reason: str) -> None:
        """The match of two teams of one."""
        self.match([[a], [b]], reason)

    def note_switch(self, leader: str) -> None:
        """A hedge follows another of its strategies from now on."""


@mypyc_attr(allow_interpreted_subclasses=True)
class View(Arena):
    """An arena with a pool's costs and rules, for a strategy that is run by another."""

    def __init__(self, pool: Arena) -> None:
        super().__init__(
            pool.metric, pool.delay, pool.two_sided, pool.ttl, pool.unmatched_cost, pool.seed
        )
        self.terms, self.shape, self.teamwork = pool.terms, pool.shape, pool.teamwork
        self.rules = pool.rules
        self.now = pool.now

    def show(self, request: Request) -> None:
        self.waiting[request.id] = request
        self.waiting_on_side[request.side] += 1

    def hide(self, request: Request) -> None:
        del self.waiting[request.id]
        self.waiting_on_side[request.side] -= 1


@mypyc_attr(allow_interpreted_subclasses=True)
class Strategy(Copyable):
    """Subclass this. One instance serves one pool; options arrive as keyword arguments."""

    # A pydantic model of the options that the config may give, or None if there are none.
    Options: ClassVar[Any] = None

    def __init__(self, pool: Arena) -> None:
        self.pool = pool

    @classmethod
    def serves(cls, shape: Shape) -> bool:
        """Whether it can make matches of this shape. A config that asks for others is refused."""
        return shape.is_pair

    def add(self, request: Request, now: float) -> None:
        """A request has arrived."""
        raise NotImplementedError

    def remove(self, request: Request, now: float) -> None:
        """A request was cancelled or has expired."""

    def reconsider(self, request: Request, now: float) -> None:
        """A cool-down has ended, so this request may have partners that it did not have."""
        strategy: Any = self  # a compiled call would insist that a plugin's methods return None
        strategy.remove(request, now)
        strategy.add(request, now)

    def withdraw(self, request: Request, now: float) -> None:
        """A request is taken away, but has not given up. By default this counts as a cancel."""
        strategy: Any = self
        strategy.remove(request, now)

    def resume(self, request: Request, now: float) -> None:
        """A request's match did not take place. By default this counts as an arrival."""
        strategy: Any = self
        strategy.add(request, now)

    def before_update(self, request: Request, now: float) -> None:
        strategy: Any = self
        strategy.withdraw(request, now)

    def after_update(self, request: Request, now: float) -> None:
        strategy: Any = self
        strategy.resume(request, now)

    def next_deadline(self) -> float:
        """When to call `wake`; infinite for never."""
        return NEVER

    def wake(self, now: float) -> None:
        """The deadline has come."""

    def snapshot(self) -> Any:
        """All that `restore` needs, as lists, dicts, strings, bytes and numbers."""
        return None

    def restore(self, state: Any, now: float) -> None:
        """Take up a snapshot, on a new instance whose pool holds its waiting requests again.

        Tuples come back as lists. If this raises, the requests are queued anew with their waits.
        """

    def explain(self, request: Request, now: float) -> str:
        """What this request waits for, in a sentence. It must change no later decision."""
        return "waits for a partner"

    def leader(self) -> str | None:
        """Of a hedge: the name of the strategy that it follows."""
        return None
