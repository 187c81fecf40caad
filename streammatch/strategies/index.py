"""The nearest partners that the rules allow, on any metric, among any number of requests.

A k-d tree for each side, kept balanced by rebuilding lopsided subtrees. Each node summarises the
requests below it, so a search skips a crowd that is too far, too young or forbidden as a whole.
Answers are exact, with ties going to the earliest arrival. They do not depend on the tree's shape,
so the index needs no snapshot: add the waiting requests again.
"""

from typing import Final

from streammatch.costs.metrics import Point
from streammatch.strategies.base import NOBODY, Arena, Request
from streammatch.timers import NEVER

_LEAF_SIZE: Final = 24
_FEW_OWNERS: Final = 8
_ANY_ORDER: Final = 1 << 61
_ROUNDING: Final = 1 - 1e-9  # keeps a computed lower bound below the computed distance


class _Node:
    """A leaf holds `requests`. Otherwise those before (`split`, `split_order`) on `axis` are `low`.

    The summary is valid unless `stale`.
    """

    def __init__(self, requests: list[Request]) -> None:
        self.requests = requests
        self.size = len(requests)
        self.low: _Node | None = None
        self.high: _Node | None = None
        self.axis = 0
        self.split = 0.0
        self.split_order = 0
        self.stale = True
        self.min_x = self.min_y = self.min_z = 0.0
        self.max_x = self.max_y = self.max_z = 0.0
        self.earliest = 0
        self.reach = 0.0  # the largest max_distance
        self.spot: Point | None = None  # the location, if all share one
        self.owners: frozenset[str] | None = None  # all owners, if few and everyone has one
        self.shunned: frozenset[str] = NOBODY  # owners that everyone avoids, or belongs to

    def child_for(self, request: Request) -> "_Node | None":
        value = _along(request, self.axis)
        if value < self.split or (value == self.split and request.order < self.split_order):
            return self.low
        return self.high

    def collect(self, found: list[Request]) -> None:
        if self.low is None or self.high is None:
            found.extend(self.requests)
        else:
            self.low.collect(found)
            self.high.collect(found)

    def rebuild(self) -> None:
        requests: list[Request] = []
        self.collect(requests)
        self.requests, self.low, self.high = requests, None, None
        if self.size <= _LEAF_SIZE:
            return
        self._bound_requests()
        x, y, z = self.max_x - self.min_x, self.max_y - self.min_y, self.max_z - self.min_z
        axis = 0 if x >= y and x >= z else 1 if y >= z else 2
        requests.sort(key=lambda request: (_along(request, axis), request.order))
        half = len(requests) // 2
        self.axis, self.split = axis, _along(requests[half], axis)
        self.split_order = requests[half].order
        low, high = _Node(requests[:half]), _Node(requests[half:])
        low.rebuild()
        high.rebuild()
        self.requests, self.low, self.high = [], low, high

    def summarise(self) -> None:
        self.stale = False
        low, high = self.low, self.high
        if low is None or high is None:
            self._summarise_requests()
            return
        if low.stale:
            low.summarise()
        if high.stale:
            high.summarise()
        self.min_x, self.max_x = min(low.min_x, high.min_x), max(low.max_x, high.max_x)
        self.min_y, self.max_y = min(low.min_y, high.min_y), max(low.max_y, high.max_y)
        self.min_z, self.max_z = min(low.min_z, high.min_z), max(low.max_z, high.max_z)
        self.earliest, self.reach = low.earliest, low.reach
        self.spot, self.owners, self.shunned = low.spot, low.owners, low.shunned
        self._include(high.earliest, high.reach, high.spot, high.shunned)
        if self.owners is not None:
            self.owners = None if high.owners is None else _if_few(self.owners | high.owners)

    def _summarise_requests(self) -> None:
        self._bound_requests()
        first = self.requests[0]
        self.earliest, self.reach = first.order, first.max_distance
        self.spot, self.shunned = first.point, _barred(first)
        owned = True
        for request in self.requests:
            barred = NOBODY if self.shunned is NOBODY else _barred(request)
            self._include(request.order, request.max_distance, request.point, barred)
            owned = owned and request.owner is not None
        self.owners = _if_few(frozenset([r.owner or "" for r in self.requests])) if owned else None

    def _include(self, order: int, reach: float, spot: Point | None, avoid: frozenset[str]) -> None:
        self.earliest = min(self.earliest, order)
        self.reach = max(self.reach, reach)
        if self.spot is not None and (spot is None or not spot.coincides(self.spot)):
            self.spot = None
        if self.shunned is not NOBODY:
            self.shunned = (self.shunned & avoid) or NOBODY

    def _bound_requests(self) -> None:
        self.min_x = self.min_y = self.min_z = NEVER
        self.max_x = self.max_y = self.max_z = -NEVER
        for request in self.requests:
            point = request.point
            self.min_x, self.max_x = min(self.min_x, point.x), max(self.max_x, point.x)
            self.min_y, self.max_y = min(self.min_y, point.y), max(self.max_y, point.y)
            self.min_z, self.max_z = min(self.min_z, point.z), max(self.max_z, point.z)


class Neighbour:
    """A possible partner, with its weighted distance."""

    __slots__ = ("distance", "request")

    def __init__(self, request: Request, distance: float) -> None:
        self.request = request
        self.distance = distance


class Index:
    """Requests by location. Adding and removing take O(log n), amortised."""

    def __init__(self, pool: Arena) -> None:
        self._pool = pool
        self._roots = [_Node([]), _Node([])]
        # A search in progress wants those before (`_radius`, `_radius_order`).
        self._radius = 0.0
        self._radius_order = _ANY_ORDER

    def add_waiting(self) -> None:
        """Add everyone who waits in the pool, to an empty index."""
        for side in (0, 1):
            root = _Node([r for r in self._pool.waiting.values() if r.side == side])
            root.rebuild()
            self._roots[side] = root

    def add(self, request: Request) -> None:
        self._update(request, 1)

    def remove(self, request: Request) -> None:
        self._update(request, -1)

    def nearest(self, request: Request, count: int = 1, radius: float = NEVER) -> list[Neighbour]:
        """Up to `count` allowed partners within the weighted distance `radius`, nearest first."""
        found: list[Neighbour] = []
        self._radius, self._radius_order = radius, _ANY_ORDER
        root = self._roots[1 - request.side if self._pool.two_sided else 0]
        if root.stale and root.low is not None:
            root.summarise()
        self._search(root, request, count, found)
        return found

    def _update(self, request: Request, change: int) -> None:
        node = self._roots[request.side]
        lopsided: _Node | None = None
        while True:
            node.size += change
            node.stale = True
            child = node.child_for(request)
            if child is None:
                break
            # Rebuilding before a child empties means that only a root is ever empty.
            part = child.size + change
            if lopsided is None and (
                not node.size <= 5 * part <= 4 * node.size or 2 * node.size <= _LEAF_SIZE
            ):
                lopsided = node
            node = child
        if change > 0:
            node.requests.append(request)
        else:
            node.requests.remove(request)
        if lopsided is not None:
            lopsided.rebuild()
        elif node.size > _LEAF_SIZE:
            node.rebuild()

    def _search(self, node: _Node, request: Request, count: int, found: list[Neighbour]) -> None:
        near, far = node.low, node.high
        if near is None or far is None:
            self._scan(node, request, count, found)
            return
        near_bound, far_bound = self._bound(near, request), self._bound(far, request)
        if far_bound < near_bound or (far_bound == near_bound and far.earliest < near.earliest):
            near, far, near_bound, far_bound = far, near, far_bound, near_bound
        if self._wanted(near_bound, near.earliest):
            self._search(near, request, count, found)
        if self._wanted(far_bound, far.earliest):
            self._search(far, request, count, found)

    def _scan(self, leaf: _Node, request: Request, count: int, found: list[Neighbour]) -> None:
        pool = self._pool
        for other in leaf.requests:
            distance = pool.distance(request, other)
            if not self._wanted(distance, other.order) or not pool.may_pair(request, other):
                continue
            place = len(found)
            while place > 0 and (
                found[place - 1].distance > distance
                or (
                    found[place - 1].distance == distance
                    and found[place - 1].request.order > other.order
                )
            ):
                place -= 1
            found.insert(place, Neighbour(other, distance))
            if len(found) > count:
                found.pop()
            if len(found) == count:
                self._radius, self._radius_order = found[-1].distance, found[-1].request.order

    def _wanted(self, distance: float, order: int) -> bool:
        if distance == self._radius:
            return distance != NEVER and order < self._radius_order
        return distance < self._radius

    def _bound(self, node: _Node, request: Request) -> float:
        """No allowed partner below the node is nearer than this."""
        if node.shunned is not NOBODY and request.owner in node.shunned:
            return NEVER
        if node.owners is not None and self._refuses_all(request, node.owners):
            return NEVER
        metric, point = self._pool.metric, request.point
        if node.spot is not None:
            bound = metric.distance(point, node.spot)
        else:
            bound = _ROUNDING * metric.at_least(
                max(0.0, max(node.min_x - point.x, point.x - node.max_x)),
                max(0.0, max(node.min_y - point.y, point.y - node.max_y)),
                max(0.0, max(node.min_z - point.z, point.z - node.max_z)),
            )
        return NEVER if bound > min(node.reach, request.max_distance) else metric.weight * bound

    def _refuses_all(self, request: Request, owners: frozenset[str]) -> bool:
        return all(self._pool.refuses(request, owner) for owner in owners)


def _along(request: Request, axis: int) -> float:
    point = request.point
    return point.x if axis == 0 else point.y if axis == 1 else point.z


def _barred(request: Request) -> frozenset[str]:
    return request.avoid if request.owner is None else request.avoid | {request.owner}


def _if_few(owners: frozenset[str]) -> frozenset[str] | None:
    return owners if len(owners) <= _FEW_OWNERS else None
