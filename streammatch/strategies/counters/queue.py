"""The requests of one side on one counter: oldest and newest at hand, any change in O(log n).

Requests climb in from several children, so they do not come in order of age. The list is a min-max
heap (Atkinson and others, 1986): an entry on an even level is the oldest of its subtree, one on
an odd level the newest.
"""

from streammatch.strategies.base import Request


class Place:
    """A request's place in a queue."""

    __slots__ = ("order", "position", "request")

    def __init__(self, request: Request) -> None:
        self.request = request
        self.order = request.order
        self.position = -1


def newest(queue: list[Place]) -> Place:
    """The latest arrival in a queue that is not empty. The earliest is `queue[0]`."""
    if len(queue) < 3:
        return queue[len(queue) - 1]
    return queue[1] if queue[1].order > queue[2].order else queue[2]


def join(queue: list[Place], place: Place) -> None:
    place.position = len(queue)
    queue.append(place)
    if place.position:
        _rise(queue, place.position)


def leave(queue: list[Place], place: Place) -> None:
    last = queue.pop()
    if last is not place:
        position = last.position = place.position
        queue[position] = last
        _rise(queue, position)
        _sink(queue, position)


def _direction(position: int) -> int:
    """1 on a level of oldest entries, -1 on a level of newest ones."""
    direction = 1
    while position:
        position = (position - 1) >> 1
        direction = -direction
    return direction


def _before(queue: list[Place], a: int, b: int, direction: int) -> bool:
    return (queue[a].order < queue[b].order) == (direction > 0)


def _swap(queue: list[Place], a: int, b: int) -> None:
    first, second = queue[a], queue[b]
    queue[a], queue[b] = second, first
    first.position, second.position = b, a


def _rise(queue: list[Place], position: int) -> None:
    direction = _direction(position)
    parent = (position - 1) >> 1
    if position and _before(queue, parent, position, direction):
        _swap(queue, position, parent)
        position, direction = parent, -direction
    while position > 2 and _before(queue, position, (position - 3) >> 2, direction):
        _swap(queue, position, (position - 3) >> 2)
        position = (position - 3) >> 2


def _sink(queue: list[Place], position: int) -> None:
    direction, size = _direction(position), len(queue)
    while 2 * position + 1 < size:
        best = 2 * position + 1
        if best + 1 < size and _before(queue, best + 1, best, direction):
            best += 1
        for grandchild in range(4 * position + 3, min(size, 4 * position + 7)):
            if _before(queue, grandchild, best, direction):
                best = grandchild
        if not _before(queue, best, position, direction):
            return
        _swap(queue, best, position)
        if best <= 2 * position + 2:
            return
        if _before(queue, (best - 1) >> 1, best, direction):
            _swap(queue, best, (best - 1) >> 1)
        position = best
