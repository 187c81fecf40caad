"""The requests of one side on one counter, by age.

Requests climb in from several children, so they do not come in order. A queue is a sorted list cut
into short runs, none empty: either end is at hand, and any other place is two bisections away.
"""

from typing import Final

from streammatch.strategies.base import Request

_LONGEST_RUN: Final = 128


class Place:
    """A request's place in a queue."""

    __slots__ = ("order", "request")

    def __init__(self, request: Request) -> None:
        self.request = request
        self.order = request.order


Queue = list[list[Place]]


def join(queue: Queue, place: Place) -> None:
    """Add to a queue that is not empty."""
    number = _run_for(queue, place.order)
    run = queue[number]
    run.insert(_position_in(run, place.order), place)
    if len(run) > _LONGEST_RUN:
        queue.insert(number + 1, run[_LONGEST_RUN // 2 :])
        del run[_LONGEST_RUN // 2 :]


def leave(queue: Queue, place: Place) -> None:
    number = _run_for(queue, place.order)
    run = queue[number]
    del run[_position_in(run, place.order)]
    if not run:
        del queue[number]


def _run_for(queue: Queue, order: int) -> int:
    """The last run that starts at or before `order`; or else the first."""
    low, high = 0, len(queue) - 1
    if queue[high][0].order <= order:
        return high
    if order <= queue[0][0].order:
        return 0
    step = 1  # who climbs in is mostly among the newest, so search back from there
    while high - step > 0 and queue[high - step][0].order > order:
        high -= step
        step *= 2
    low = max(0, high - step)
    while high - low > 1:
        middle = (low + high) >> 1
        if queue[middle][0].order <= order:
            low = middle
        else:
            high = middle
    return low


def _position_in(run: list[Place], order: int) -> int:
    """Of the first place that is not before `order`."""
    low, high = 0, len(run) - 1
    if run[high].order <= order:
        return high + 1 if run[high].order < order else high
    if order <= run[0].order:
        return 0
    while high - low > 1:
        middle = (low + high) >> 1
        if run[middle].order < order:
            low = middle
        else:
            high = middle
    return high
