"""One team pool's whole log. A group is best matched as its last member arrives."""

from collections.abc import Sequence
from typing import NamedTuple

from streammatch.analysis.optimum.windows import Window
from streammatch.domain.party import least_latency
from streammatch.domain.request import Request
from streammatch.domain.shape import players_in
from streammatch.domain.split import ROUGH, THOROUGH
from streammatch.domain.team_rules import choices_of, regions_of
from streammatch.matcher.spec import PoolSpec
from streammatch.timers import NEVER

Members = tuple[int, ...]
"""Numbers of requests, in order of arrival."""


class Priced(NamedTuple):
    cost: float
    teams: list[list[Request]]


class Problem:
    """It knows of no cool-down. `leaving` is what each request costs if it stays unmatched."""

    def __init__(self, windows: Sequence[Window], spec: PoolSpec) -> None:
        arena = spec.arena()
        assert arena.teamwork is not None
        self.windows = windows
        self.requests = [window.request for window in windows]
        self.shape = arena.shape
        self.teamwork = arena.teamwork
        self.leaving = [
            arena.billing.departure(request, max(window.leaves, request.entered))
            for window, request in zip(windows, self.requests, strict=True)
        ]

    def is_required(self, number: int) -> bool:
        """As few of these players as possible stay unmatched, whatever that costs."""
        return self.requests[number].due == NEVER

    def overlaps(self, earlier: int, later: int) -> bool:
        """Whether the first still waits when the second arrives."""
        first, last = self.windows[earlier], self.windows[later]
        return last.start < first.end and last.request.entered < first.request.due

    def allow(self, earlier: int, later: int) -> bool:
        return self.teamwork.rules.allow(self.requests[earlier], self.requests[later], 0.0)

    def before_split(self, members: Members) -> float:
        """The least that the group could cost; infinite if it plainly cannot be a match."""
        requests = [self.requests[number] for number in members]
        players, billing = players_in(requests), self.teamwork.billing
        if players not in self.shape.sizings:
            return NEVER
        if not all(self.overlaps(number, members[-1]) for number in members[:-1]):
            return NEVER
        latency = least_latency(regions_of(requests))
        if latency == NEVER or choices_of(requests) is None:
            return NEVER
        cost = billing.of_group(billing.all_pairs(requests), latency, players)
        return cost + billing.of_waits(requests, requests[-1].entered)

    def price(self, members: Members, before_split: float, exactly: bool) -> Priced | None:
        """With its best split; None if it has no legal one."""
        requests = [self.requests[number] for number in members]
        split = self.teamwork.splitter.best(requests, 0.0, THOROUGH if exactly else ROUGH)
        if split is None or self.teamwork.rules.objection(split.teams, 0.0) is not None:
            return None
        return Priced(before_split + split.cost, split.teams)
