"""The group around one request that gains the most: its members' values, less its cost.

Branch and bound. The first descent is greedy, and the search then backtracks for as long as its
steps last. So it is exact among a few, and bounded among many.
"""

from typing import Final

from streammatch.domain.overlap import Choices, clashing_field, common_choices
from streammatch.domain.party import common_regions, least_latency, share_a_region
from streammatch.domain.request import Request
from streammatch.domain.roles import Seating
from streammatch.domain.split import FIRST_FIT, ROUGH, THOROUGH
from streammatch.domain.teamwork import Teamwork
from streammatch.signals import heed_signals
from streammatch.strategies.base import Arena
from streammatch.strategies.teams.shelves import Shelves
from streammatch.timers import NEVER

# Steps. Each is one candidate weighed once, or about as much work.
USUAL: Final = 300
LAST_CHANCE: Final = 40_000
_IN_A_CROWD: Final = 1000
_TO_DESCEND: Final = 64  # at most, for each seat and candidate
_TO_FIND_ANY: Final = 20_000
_STEPS_OF_A_DISTANCE: Final = 2
_STEPS_OF_A_SPLIT: Final = 2
_ALWAYS_EXACT: Final = 6  # requests, within the steps of a rough split
_FORBIDDEN: Final = -1.0


class Group:
    """`cost` leaves out the waits so far, which are paid whatever happens."""

    def __init__(self, members: list[Request], teams: list[list[Request]], cost: float) -> None:
        self.members = members
        self.teams = teams
        self.cost = cost
        self.gain = 0.0


class _Candidate:
    def __init__(self, number: int, request: Request, value: float) -> None:
        self.number = number
        self.request = request
        self.size = request.size
        self.value = value
        self.link = 0.0  # the distances from its players to all who are chosen
        self.row: list[float] | None = None  # to each other candidate
        self.links: list[float] = []  # what `link` was before each choice


class Search:
    """`steps` counts all its work."""

    def __init__(self, pool: Arena, teamwork: Teamwork, shelves: Shelves) -> None:
        self.steps = 0
        self._shelves = shelves
        self._pool = pool
        self._rules = teamwork.rules
        self._billing = teamwork.billing
        self._splitter = teamwork.splitter
        shape = self._shape = pool.shape
        self._per_pair = teamwork.billing.distance(1.0, shape.seats)
        self._has_venues = pool.terms.has_regions or bool(pool.terms.overlap)
        self._role_seats = [seats * len(shape.teams) for seats in teamwork.rules.role_seats]
        # Of the search in progress:
        self._candidates: list[_Candidate] = []
        self._chosen: list[Request] = []
        self._room = [0, 0]  # by side
        self._seating = Seating([])
        self._parties = 0  # among the chosen, of more than one player
        self._best: Group | None = None
        self._to_beat: float = -NEVER
        self._at_any_cost = False
        self._began = 0
        self._is_descending = False
        self._effort = 0
        self._to_find_any = 0

    def best(
        self, requests: list[Request], values: list[float], effort: int, at_any_cost: bool
    ) -> Group | None:
        """Of the groups that hold the first request, which all others may meet.

        Unless `at_any_cost`, a group that would lose is only the first one found.
        """
        heed_signals()
        self._candidates = [_Candidate(n, each, values[n]) for n, each in enumerate(requests)]
        self._chosen, self._parties = [], 0
        self._room = [self._shape.seats_of(0), self._shape.seats_of(int(self._shape.two_sided))]
        self._seating = Seating(self._role_seats)
        self._to_beat, self._at_any_cost = -NEVER, at_any_cost
        is_crowd, size = self._shelves.is_crowd(), self._shape.seats * len(requests)
        self._effort = min(effort, _IN_A_CROWD) if is_crowd else effort  # where all may be in vain
        self._to_find_any = size if is_crowd else _TO_FIND_ANY + 4 * size
        self._began, self._is_descending = self.steps + _TO_DESCEND * size, True
        self._choose(self._candidates[0], self._candidates[1:], 0, 0.0, 0.0, None, ())
        best, self._best = self._best, None
        return best

    def finish(self, group: Group) -> list[list[Request]]:
        """The teams to make of a group, by the most thorough split."""
        if len(group.members) <= _ALWAYS_EXACT:
            return group.teams
        before = self._splitter.steps
        split = self._splitter.best(group.members, self._pool.now, THOROUGH)
        self.steps += _STEPS_OF_A_SPLIT * (self._splitter.steps - before)
        players = sum([member.size for member in group.members])
        if split is None or split.cost >= self._billing.of_split(group.teams, players):
            return group.teams
        return split.teams

    def _is_over(self) -> bool:
        more = 0 if self._best is not None else self._to_find_any
        return self.steps - self._began > self._effort + more

    def _end_descent(self) -> None:
        """From here on, steps count against the effort."""
        if self._is_descending:
            self._began, self._is_descending = min(self._began, self.steps), False

    def _choose(
        self,
        new: _Candidate,
        others: list[_Candidate],
        players: int,
        value: float,
        pairs: float,
        regions: dict[str, float] | None,
        choices: Choices,
    ) -> None:
        """Add one to the chosen, of whom the last five arguments tell, and go on from there."""
        request = new.request
        if self._role_seats and not self._seating.add(request):
            self.steps += players
            if new.size == 1:
                self._drop_as_limited(others, request.party.players[0].roles)
            return
        self._chosen.append(request)
        self._room[request.side] -= new.size
        self._parties += new.size > 1
        players, value = players + new.size, value + new.value
        pairs += new.link + request.party.inner_distance
        if self._has_venues:
            regions = common_regions(regions, request.party.regions)
            choices = common_choices(choices, request.choices)
        if players == self._shape.seats:
            self._consider(players, value, pairs, least_latency(regions))
            self._end_descent()
        elif not self._still_packs(request):
            if not self._role_seats and self._rules.cooldowns.due == NEVER:
                self._drop_as_large(others, request)
        else:
            if players >= self._shape.fewest and players in self._shape.sizings:
                self._consider(players, value, pairs, least_latency(regions))
            linked = self._link(new, others, regions, choices)
            self._extend(linked.copy(), players, value, pairs, regions, choices)
            self._end_descent()
            for other in linked:
                other.link = other.links.pop()
        self._chosen.pop()
        self._room[request.side] += new.size
        self._parties -= new.size > 1
        if self._role_seats:
            self._seating.drop(new.size)

    def _extend(
        self,
        left: list[_Candidate],
        players: int,
        value: float,
        pairs: float,
        regions: dict[str, float] | None,
        choices: Choices,
    ) -> None:
        """Try each of those `left` in turn, the most promising first."""
        weight, latency_weight = self._pool.metric.weight, self._billing.latency_weight
        latency = least_latency(regions)
        so_far = value - self._per_pair * pairs - latency_weight * latency
        missing = self._shape.fewest - players
        while left and not self._is_over():
            self.steps += len(left)
            best, best_promise, most_gain, available = 0, -NEVER, -NEVER, 0
            for place in range(len(left)):
                other = left[place]
                available += other.size
                promise = other.value - weight * other.link / players
                if latency_weight > 0:
                    both = common_regions(regions, other.request.party.regions)
                    promise -= latency_weight * (least_latency(both) - latency)
                    self.steps += 4
                if promise > best_promise * other.size:
                    best, best_promise = place, promise / other.size
                most_gain = max(most_gain, (other.value - self._per_pair * other.link) / other.size)
            seats = self._shape.seats - players if most_gain > 0 else max(1, missing)
            if available < missing or so_far + seats * most_gain <= self._to_beat:
                return
            self._choose(left.pop(best), left, players, value, pairs, regions, choices)

    def _drop_as_large(self, others: list[_Candidate], unfit: Request) -> None:
        """Where a party has no room, nor has one as large."""
        for place in range(len(others) - 1, -1, -1):
            if others[place].size >= unfit.size and others[place].request.side == unfit.side:
                others.pop(place)

    def _drop_as_limited(self, others: list[_Candidate], roles: int) -> None:
        """Where a player has no seat, nor has one who can take no other role."""
        for place in range(len(others) - 1, -1, -1):
            if any(player.roles & ~roles == 0 for player in others[place].request.party.players):
                others.pop(place)

    def _link(
        self,
        new: _Candidate,
        others: list[_Candidate],
        regions: dict[str, float] | None,
        choices: Choices,
    ) -> list[_Candidate]:
        """Those who could still join, now that `new` has; each with its `link` brought up."""
        if new.row is None:
            new.row = [NEVER] * len(self._candidates)
        row, linked = new.row, []
        self.steps += len(others)
        for other in others:
            if other.size > self._room[other.request.side]:
                continue
            if row[other.number] == NEVER:
                row[other.number] = self._distance(new, other)
            distance = row[other.number]
            if distance == _FORBIDDEN or (self._has_venues and not _suits(other, regions, choices)):
                continue
            other.links.append(other.link)
            other.link += distance
            linked.append(other)
        return linked

    def _distance(self, a: _Candidate, b: _Candidate) -> float:
        self.steps += _STEPS_OF_A_DISTANCE * a.size * b.size
        if a.number > 0 and not self._rules.allow(a.request, b.request, self._pool.now):
            return _FORBIDDEN
        return self._billing.between(a.request, b.request)

    def _still_packs(self, new: Request) -> bool:
        """A solo player can take any seat that is left, unless a cool-down or a role says which."""
        if len(self._chosen) == 1 or len(self._shape.teams) == 1:
            return True
        now, is_bound = self._pool.now, new.size > 1 and self._parties > 1
        if self._role_seats and self._parties > 0:
            is_bound = True
        if not is_bound and self._rules.cooldowns.due != NEVER:
            self.steps += len(self._chosen)
            is_bound = not all(self._rules.may_oppose(new, each, now) for each in self._chosen)
        if not is_bound:
            return True
        before = self._splitter.steps
        packs = self._splitter.packs(self._chosen, now)
        self.steps += _STEPS_OF_A_SPLIT * (self._splitter.steps - before)
        return packs

    def _consider(self, players: int, value: float, pairs: float, latency: float) -> None:
        cost = self._billing.of_group(pairs, latency, players)
        if value - cost <= self._to_beat:
            return
        effort = ROUGH if value >= cost or self._at_any_cost else FIRST_FIT
        before = self._splitter.steps
        split = self._splitter.best(self._chosen, self._pool.now, effort)
        self.steps += _STEPS_OF_A_SPLIT * (self._splitter.steps - before)
        if split is None:
            return
        gain = value - cost - split.cost
        if self._best is None or gain > self._best.gain:
            # A first fit says little of the imbalance, and a review had better come early.
            known = split.cost if effort == ROUGH else 0.0
            self._best = Group(self._chosen.copy(), split.teams, cost + known)
            self._best.gain = gain
            self._to_beat = gain if self._at_any_cost else max(gain, -1e-300)


def _suits(other: _Candidate, regions: dict[str, float] | None, choices: Choices) -> bool:
    if not share_a_region(regions, other.request.party.regions):
        return False
    return clashing_field(choices, other.request.choices) < 0
