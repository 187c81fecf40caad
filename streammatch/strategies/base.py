"""What a strategy is, and what it sees.

A strategy only says whom to pair and when to wake it. Ids, expiry, pairing rules, costs and
persistence belong to the pool. The pool's promises:

- Calls come in time order. Before an event at t, whatever fell due up to t has fired: expiries
  first, then `wake`, which is called with exactly the time that `next_deadline` gave.
- `add` and `wake` may call `pool.pair`. `remove` must not; it may ask to be woken at once.
- A request is in `pool.waiting` from before `add` until it is paired, or until after `remove`.
"""

from typing import Any, ClassVar, Final

from mypy_extensions import mypyc_attr

from streammatch.costs.delays import Delay
from streammatch.costs.metrics import Metric, Point
from streammatch.timers import NEVER, Timer

NOBODY: Final[frozenset[str]] = frozenset()


class Request(Timer):
    """A waiting request. It expires at `due`; `order` counts its pool's arrivals.

    `slot` is the strategy's to use. All else is read-only.
    """

    __slots__ = (
        "avoid",
        "data",
        "entered",
        "id",
        "max_distance",
        "owner",
        "point",
        "side",
        "since",
        "slot",
        "stamp",
        "ttl",
    )

    def __init__(
        self, id: str, order: int, side: int, point: Point, since: float, entered: float
    ) -> None:
        super().__init__(order)
        self.id = id
        self.side = side  # 0 or 1; always 0 in a one-sided pool
        self.point = point
        self.since = since  # when its wait began: at or before `entered`
        self.entered = entered
        self.owner: str | None = None
        self.avoid: frozenset[str] = NOBODY
        self.max_distance: float = NEVER
        self.stamp: float | None = None  # the event's own `time`, `ttl` and `data`
        self.ttl: float | None = None
        self.data: Any = None
        self.slot: Any = None


class Arena:
    """A pool as its strategy sees it."""

    def __init__(
        self,
        metric: Metric,
        delay: Delay,
        two_sided: bool,
        ttl: float,
        unmatched_cost: float,
        seed: int,
    ) -> None:
        self.metric = metric
        self.delay = delay
        self.two_sided = two_sided
        self.ttl = ttl  # infinite if there is none; a request may bring its own
        self.unmatched_cost = unmatched_cost
        self.seed = seed
        self.waiting: dict[str, Request] = {}  # by id, in order of arrival
        self.waiting_on_side = [0, 0]

    def distance(self, a: Request, b: Request) -> float:
        """The weighted distance: what pairing these two costs beside their waits."""
        return self.metric.weight * self.metric.distance(a.point, b.point)

    def has_both_sides(self) -> bool:
        """Whether enough requests wait to make a pair, rules aside."""
        if self.two_sided:
            return self.waiting_on_side[0] > 0 and self.waiting_on_side[1] > 0
        return self.waiting_on_side[0] > 1

    def may_pair(self, a: Request, b: Request) -> bool:
        """Whether sides and pairing rules allow this pair now."""
        if a is b or (self.two_sided and a.side == b.side):
            return False
        if b.owner is not None and self.refuses(a, b.owner):
            return False
        if a.owner is not None and a.owner in b.avoid:
            return False
        reach = min(a.max_distance, b.max_distance)
        return reach == NEVER or self.metric.distance(a.point, b.point) <= reach

    def refuses(self, request: Request, owner: str) -> bool:
        """Whether the request may not pair with any request of this owner now."""
        return owner == request.owner or owner in request.avoid

    def pair(self, a: Request, b: Request, reason: str) -> None:
        """Match two waiting requests now. The strategy hears no more of them."""
        raise NotImplementedError


@mypyc_attr(allow_interpreted_subclasses=True)
class Strategy:
    """Subclass this. One instance serves one pool; options arrive as keyword arguments."""

    # A pydantic model of the options that the config may give, or None if there are none.
    Options: ClassVar[Any] = None

    def __init__(self, pool: Arena) -> None:
        self.pool = pool

    def add(self, request: Request, now: float) -> None:
        """A request has arrived."""
        raise NotImplementedError

    def remove(self, request: Request, now: float) -> None:
        """A request was cancelled or has expired."""

    def reconsider(self, request: Request, now: float) -> None:
        """A cool-down has ended, so this request may have partners that it did not have."""
        self.remove(request, now)
        self.add(request, now)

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
