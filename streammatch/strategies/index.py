"""The nearest partners that the rules allow, on any metric, among any number of requests.

A k-d tree for each side, kept balanced by rebuilding lopsided subtrees. Each node summarises the
requests below it, so a search skips a crowd that is too far or too young as a whole. A node in
which a search found everyone forbidden keeps the reason, and later searches that the rules say it
covers skip the node too. Answers are exact, with ties going to the longest waiter. They do not
depend on the tree's shape, so the index needs no snapshot: add the waiting requests again.
"""

from typing import Final

from mypy_extensions import mypyc_attr

from streammatch.costs.metrics import ORIGIN, Point
from streammatch.domain.party import NOBODY
from streammatch.domain.rules import Exclusion
from streammatch.signals import heed_signals
from streammatch.strategies.base import Arena, Request
from streammatch.timers import NEVER

_LEAF_SIZE: Final = 24
_LONE_LEAF_SIZE: Final = 96  # so few are searched sooner without a tree
_EXCLUSIONS_KEPT: Final = 16
_LEAVES_BETWEEN_SIGNALS: Final = 1024
_UNSORTED: Final = -1
_ROUNDING: Final = 1 - 1e-9  # keeps a computed lower bound below the computed distance
_NOBODY: Final = Request("", 1 << 61, 0, ORIGIN, NEVER, NEVER)  # junior to everyone


class _Node:
    """A leaf holds `requests`, sorted by x. Below any other node, those before (`split`,
    `split_order`) on `axis` are `low`.

    The summary is valid unless `stale`. `exclusions` account for everyone below.
    """

    def __init__(self, requests: list[Request]) -> None:
        self.requests = requests
        self.size = len(requests)
        self.low: _Node | None = None
        self.high: _Node | None = None
        self.axis = 0
        self.split = 0.0
        self.split_order = 0
        self.exclusions: list[Exclusion] | None = None
        self.stale = True
        self.min_x = self.min_y = self.min_z = 0.0
        self.max_x = self.max_y = self.max_z = 0.0
        self.senior: Request = _NOBODY
        self.max_distance = 0.0  # the largest of them all
        self.common_point: Point | None = None  # if all share one

    def child_for(self, request: Request) -> "_Node | None":
        value = _along(request, self.axis)
        if value < self.split or (value == self.split and request.order < self.split_order):
            return self.low
        return self.high

    def position(self, x: float) -> int:
        """Of a leaf's first request that is not before `x`."""
        low, high = 0, len(self.requests)
        while low < high:
            middle = (low + high) >> 1
            if self.requests[middle].point.x < x:
                low = middle + 1
            else:
                high = middle
        return low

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
        self._divide(_UNSORTED, False)

    def _divide(self, sorted_on: int, is_line: bool) -> None:
        """Make a balanced tree of a leaf. On a line, one sort serves every level."""
        if self.size <= _LEAF_SIZE:
            if sorted_on != 0:
                self.requests.sort(key=lambda request: request.point.x)
            return
        requests, axis = self.requests, sorted_on
        if not is_line:
            self._bound_requests()
            x, y, z = self.max_x - self.min_x, self.max_y - self.min_y, self.max_z - self.min_z
            axis = 0 if x >= y and x >= z else 1 if y >= z else 2
            is_line = y == 0 and z == 0
        if axis != sorted_on:
            requests.sort(key=lambda request: (_along(request, axis), request.order))
        half = len(requests) // 2
        self.axis, self.split = axis, _along(requests[half], axis)
        self.split_order = requests[half].order
        low, high = _Node(requests[:half]), _Node(requests[half:])
        low._divide(axis, is_line)
        high._divide(axis, is_line)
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
        self.senior, self.max_distance = low.senior, low.max_distance
        self.common_point = low.common_point
        self._include(high.senior, high.max_distance, high.common_point)

    def remember(self, exclusion: Exclusion | None, distance: float) -> None:
        """Unless it would not even apply again to a search from the same distance."""
        if exclusion is not None and distance > exclusion.max_distance:
            self.exclusions = [exclusion, *(self.exclusions or [])[: _EXCLUSIONS_KEPT - 1]]

    def _summarise_requests(self) -> None:
        self._bound_requests()
        first = self.requests[0]
        self.senior, self.max_distance = first, first.max_distance
        self.common_point = first.point
        for request in self.requests:
            self._include(request, request.max_distance, request.point)

    def _include(self, senior: Request, max_distance: float, point: Point | None) -> None:
        if senior.is_senior_to(self.senior):
            self.senior = senior
        self.max_distance = max(self.max_distance, max_distance)
        common = self.common_point
        if common is not None and (point is None or not point.coincides(common)):
            self.common_point = None

    def _bound_requests(self) -> None:
        self.min_x = self.min_y = self.min_z = NEVER
        self.max_x = self.max_y = self.max_z = -NEVER
        for request in self.requests:
            point = request.point
            self.min_x, self.max_x = min(self.min_x, point.x), max(self.max_x, point.x)
            self.min_y, self.max_y = min(self.min_y, point.y), max(self.max_y, point.y)
            self.min_z, self.max_z = min(self.min_z, point.z), max(self.max_z, point.z)


@mypyc_attr(acyclic=True, free_list_len=1)  # one is made, and dropped, very often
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
        # A search in progress wants those within `_radius`. They must be senior to `_rival` if
        # they are just that far, or if it is `_by_wait`.
        self._radius = 0.0
        self._rival = _NOBODY
        self._by_wait = False
        self._heeds_rules = True
        self._leaves_scanned = 0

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
        self._radius, self._rival, self._by_wait = radius, _NOBODY, False
        return self._find(request, count)

    def senior(self, request: Request, partner: Request) -> Request:
        """The longest waiter among `partner` and the allowed partners that are no further away."""
        self._radius, self._rival = self._pool.billing.distance(request, partner), partner
        self._by_wait = True
        self._find(request, 1)
        return self._rival

    def around(self, request: Request, side: int, count: int) -> list[Neighbour]:
        """The nearest `count` on a side, whatever the rules say: the request itself too."""
        self._radius, self._rival, self._by_wait = NEVER, _NOBODY, False
        found: list[Neighbour] = []
        root, self._heeds_rules = self._roots[side], False
        if root.stale and root.low is not None:
            root.summarise()
        self._search(root, request, count, found)
        self._heeds_rules = True
        return found

    def _find(self, request: Request, count: int) -> list[Neighbour]:
        found: list[Neighbour] = []
        root = self._roots[self._pool.shape.partner_side(request.side)]
        if root.low is None:
            self._scan(root, request, count, found)
        elif self._known_exclusion(root, request, 0.0) is None:
            if root.stale:
                root.summarise()
            root.remember(self._search(root, request, count, found), 0.0)
        return found

    def _update(self, request: Request, change: int) -> None:
        node = root = self._roots[request.side]
        lopsided: _Node | None = None
        is_skipped = False
        while True:
            node.size += change
            node.stale = True
            if change > 0 and node.exclusions is not None:
                # Below a node that a search will skip, no avoid list is worth reading.
                kept = [e for e in node.exclusions if e.covers(request, by_avoid=not is_skipped)]
                node.exclusions, is_skipped = kept or None, is_skipped or bool(kept)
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
        position = node.position(request.point.x)
        if change > 0:
            node.requests.insert(position, request)
        else:
            while node.requests[position] is not request:
                position += 1
            node.requests.pop(position)
        if lopsided is not None:
            lopsided.rebuild()
        elif node.size > (_LONE_LEAF_SIZE if node is root else _LEAF_SIZE):
            node.rebuild()

    def _search(
        self, node: _Node, request: Request, count: int, found: list[Neighbour]
    ) -> Exclusion | None:
        """Improve on `found`. If the rules close the whole node to the request, return why."""
        near, far = node.low, node.high
        if near is None or far is None:
            return self._scan(node, request, count, found)
        near_bound, far_bound = self._bound(near, request), self._bound(far, request)
        is_tie = self._by_wait or far_bound == near_bound
        if far.senior.is_senior_to(near.senior) if is_tie else far_bound < near_bound:
            near, far, near_bound, far_bound = far, near, far_bound, near_bound
        of_near = self._visit(near, near_bound, request, count, found)
        of_far = self._visit(far, far_bound, request, count, found)
        return None if of_near is None or of_far is None else of_near.joined(of_far)

    def _visit(
        self, node: _Node, bound: float, request: Request, count: int, found: list[Neighbour]
    ) -> Exclusion | None:
        pool = self._pool
        if not self._heeds_rules:
            if self._wanted(pool.metric.weight * bound, node.senior):
                self._search(node, request, count, found)
            return None
        if bound > node.max_distance:
            return Exclusion(NOBODY, None, node.max_distance)
        if bound > request.max_distance:
            return None
        if node.max_x < request.min_location or node.min_x > request.max_location:
            return None
        if not self._wanted(pool.metric.weight * bound, node.senior):
            return None
        exclusion = self._known_exclusion(node, request, bound)
        if exclusion is None:
            exclusion = self._search(node, request, count, found)
            node.remember(exclusion, bound)
        return exclusion

    def _known_exclusion(self, node: _Node, request: Request, bound: float) -> Exclusion | None:
        if node.exclusions is not None:
            for known in node.exclusions:
                if self._pool.rules.excludes(known, request, bound, self._pool.now):
                    return known
        return None

    def _scan(
        self, leaf: _Node, request: Request, count: int, found: list[Neighbour]
    ) -> Exclusion | None:
        self._leaves_scanned += 1
        if self._leaves_scanned % _LEAVES_BETWEEN_SIGNALS == 0:
            heed_signals()
        pool, metric, refused = self._pool, self._pool.metric, 0
        requests, x = leaf.requests, request.point.x
        right = leaf.position(x)
        left = right - 1
        while left >= 0 or right < leaf.size:  # outward from x, until the rest are too far
            if right == leaf.size or (
                left >= 0 and x - requests[left].point.x < requests[right].point.x - x
            ):
                other, left = requests[left], left - 1
            else:
                other, right = requests[right], right + 1
            distance = pool.billing.distance(request, other)
            if not self._wanted(distance, other):
                bound = _ROUNDING * metric.at_least(abs(other.point.x - x), 0.0, 0.0)
                if metric.weight * bound > self._radius:
                    break
                continue
            if not self._heeds_rules or pool.rules.allow(request, other, pool.now):
                self._keep(Neighbour(other, distance), count, found)
            else:
                refused += 1
        if refused < leaf.size or leaf is self._roots[0] or leaf is self._roots[1]:
            return None
        return pool.rules.exclusion(request, leaf.requests, pool.now)

    def _keep(self, new: Neighbour, count: int, found: list[Neighbour]) -> None:
        if self._by_wait:
            self._rival = new.request
            return
        position = len(found)
        while position > 0:
            before = found[position - 1]
            if before.distance < new.distance or (
                before.distance == new.distance and before.request.is_senior_to(new.request)
            ):
                break
            position -= 1
        if position == len(found):
            found.append(new)
        else:
            found.insert(position, new)
        if len(found) > count:
            found.pop()
        if len(found) == count:
            self._radius, self._rival = found[-1].distance, found[-1].request

    def _wanted(self, distance: float, request: Request) -> bool:
        if distance > self._radius or distance == NEVER:
            return False
        return (distance < self._radius and not self._by_wait) or request.is_senior_to(self._rival)

    def _bound(self, node: _Node, request: Request) -> float:
        """Nobody below the node is nearer than this, before `weight`."""
        metric, point = self._pool.metric, request.point
        if node.common_point is not None:
            return metric.distance(point, node.common_point)
        return _ROUNDING * metric.at_least(
            max(0.0, max(node.min_x - point.x, point.x - node.max_x)),
            max(0.0, max(node.min_y - point.y, point.y - node.max_y)),
            max(0.0, max(node.min_z - point.z, point.z - node.max_z)),
        )


def _along(request: Request, axis: int) -> float:
    point = request.point
    return point.x if axis == 0 else point.y if axis == 1 else point.z
