"""The cheapest legal way to part a group into teams.

This is balanced number partitioning with side rules, which is NP-hard. A depth-first search places
the largest parties and the most extreme ratings first, each in the team that it evens out. It is
exact if it ends within its steps: always for 16 requests in two teams, or 9 in more.
Otherwise its best split is improved by swaps.
"""

from typing import Final

from streammatch.domain.request import Request
from streammatch.domain.roles import Seating, seated
from streammatch.domain.shape import Shape, players_in
from streammatch.domain.team_billing import TeamBilling
from streammatch.domain.team_rules import TeamRules, gap_of
from streammatch.timers import NEVER

# Steps that a search may take:
FIRST_FIT: Final = 0  # it stops at the first legal split
ROUGH: Final = 600
THOROUGH: Final = 80_000
_STEPS_TO_BEGIN: Final = 12
_TO_FIND_ANY: Final = 4000
_MOST_REQUESTS_TO_TRY_ALL: Final = 16
_MOST_SWAPS: Final = 64
_OVER_THE_CAP: Final = 1e200  # ranks a split beyond max_gap, so that swaps may still mend it


def is_exact_for(requests: int, shape: Shape) -> bool:
    """Whether a thorough search among so many is sure to end within its steps."""
    if shape.two_sided or len(shape.teams) == 1 or max(shape.teams) == 1:
        return True
    return requests <= (_MOST_REQUESTS_TO_TRY_ALL if len(shape.teams) == 2 else 9)


class Split:
    """`cost` is that of imbalance and premades."""

    def __init__(self, teams: list[list[Request]], cost: float) -> None:
        self.teams = teams
        self.cost = cost


class _Team:
    def __init__(self, size: int, role_seats: list[int]) -> None:
        self.size = size
        self.room = size
        self.excess = 0.0  # of its ratings over the group's mean
        self.largest = 0  # party
        self.seating = Seating(role_seats) if role_seats else None


class Splitter:
    """`steps` counts all its work."""

    def __init__(self, shape: Shape, rules: TeamRules, billing: TeamBilling) -> None:
        self.steps = 0
        self._shape = shape
        self._rules = rules
        self._billing = billing
        # Of the search in progress. Four lists run parallel to `_members`.
        self._members: list[Request] = []
        self._excess: list[float] = []
        self._tied: list[int] = []  # an earlier member that must be its teammate, or -1
        self._places: list[int] = []
        self._best_places: list[int] = []
        self._more_ties: list[tuple[int, int]] = []
        self._teams: list[_Team] = []
        self._gap_cost = 0.0
        self._best: float = NEVER
        self._effort = 0
        self._began = 0
        self._is_whole = True

    def best(self, members: list[Request], now: float, effort: int = THOROUGH) -> Split | None:
        """Of a group in which all may meet. None if no legal split was found."""
        players = players_in(members)
        if len(members) > _MOST_REQUESTS_TO_TRY_ALL:
            effort = min(effort, ROUGH)
        best: Split | None = None
        self._prepare(members, players, now)
        self._gap_cost, self._is_whole = self._billing.imbalance(1.0, players), True
        began = self.steps
        for sizes in self._shape.sizings.get(players, []):
            if self.steps - began > effort + _TO_FIND_ANY:
                break
            if not self._search(sizes, effort):
                continue
            teams = self._teams_found()
            if self._best > 0 and self.steps - self._began > effort and self._cares_for_gap(effort):
                self._swap(teams, now)
            cost = self._billing.of_split(teams, players)
            if gap_of(teams) <= self._rules.max_gap and (best is None or cost < best.cost):
                best = Split(teams, cost)
        return best

    def packs(self, members: list[Request], now: float) -> bool:
        """Whether these fit into full teams, with seats left over."""
        self._prepare(members, players_in(members), now)
        self._is_whole = False
        return self._search(list(self._shape.teams), FIRST_FIT)

    def _cares_for_gap(self, effort: int) -> bool:
        return self._best >= _OVER_THE_CAP or (effort != FIRST_FIT and self._gap_cost > 0)

    def _prepare(self, members: list[Request], players: int, now: float) -> None:
        mean = sum([member.party.total for member in members]) / players
        ranked = sorted(
            [
                (-member.size, -abs(member.party.total - member.size * mean), number)
                for number, member in enumerate(members)
            ]
        )
        self._members = ordered = [members[rank[2]] for rank in ranked]
        self._excess = [member.party.total - member.size * mean for member in ordered]
        self._places = [0] * len(ordered)
        self._tied, self._more_ties = [-1] * len(ordered), []
        self.steps += _STEPS_TO_BEGIN + 2 * len(ordered) + 2 * len(self._shape.teams)
        if self._rules.cooldowns.due == NEVER:
            return
        self.steps += len(ordered) * len(ordered) // 2
        for later in range(len(ordered)):
            for earlier in range(later):
                if not self._rules.may_oppose(ordered[earlier], ordered[later], now):
                    if self._tied[later] >= 0:
                        self._more_ties.append((self._tied[later], earlier))
                    self._tied[later] = earlier
        self._join_ties()

    def _join_ties(self) -> None:
        """Tie each member to the first of all who must share its team."""
        first = list(range(len(self._tied)))
        for a, b in [*enumerate(self._tied), *self._more_ties]:
            if b >= 0 and first[a] != first[b]:
                kept, lost = min(first[a], first[b]), max(first[a], first[b])
                first = [kept if each == lost else each for each in first]
        self._tied = [-1 if each == number else each for number, each in enumerate(first)]

    def _search(self, sizes: list[int], effort: int) -> bool:
        self._teams = [_Team(size, self._rules.role_seats) for size in sizes]
        self._best, self._effort, self._began = NEVER, effort, self.steps
        self._place(0)
        return self._best != NEVER

    def _is_over(self) -> bool:
        if self._best >= _OVER_THE_CAP:
            return self.steps - self._began > max(self._effort, _TO_FIND_ANY)
        return self._best == 0 or self.steps - self._began > self._effort

    def _place(self, number: int) -> None:
        if number == len(self._members):
            self._judge()
            return
        self.steps += 1
        member, excess, teams = self._members[number], self._excess[number], self._teams
        tied = self._tied[number]
        if self._shape.two_sided:
            first, tries = member.side, int(tied < 0 or self._places[tied] == member.side)
        elif tied >= 0:
            first, tries = self._places[tied], 1
        else:
            first, tries = self._neediest(member.size, excess), len(teams)
        empty_tried = 0  # a size: empty teams of one size are alike
        for turn in range(tries):
            place = first + turn if first + turn < len(teams) else first + turn - len(teams)
            team = teams[place]
            if team.room < member.size or team.room == team.size == empty_tried:
                continue
            if team.room == team.size:
                empty_tried = team.size
            if team.seating is not None and not team.seating.add(member):
                continue
            self._places[number] = place
            excess_before, largest_before = team.excess, team.largest
            team.room -= member.size
            team.excess, team.largest = team.excess + excess, max(team.largest, member.size)
            if team.room > 0 or self._may_win(team):
                self._place(number + 1)
            team.room += member.size
            team.excess, team.largest = excess_before, largest_before
            if team.seating is not None:
                team.seating.drop(member.size)
            if self._is_over():
                return

    def _neediest(self, size: int, excess: float) -> int:
        """The team that a member with this excess would even out the most."""
        best, least = 0, NEVER
        for place, team in enumerate(self._teams):
            if team.room >= size and team.excess * excess / team.room < least:
                best, least = place, team.excess * excess / team.room
        return best

    def _may_win(self, full: _Team) -> bool:
        """The gap is at least the distance from a full team's mean to the group's."""
        return not self._is_whole or self._gap_cost * abs(full.excess) / full.size < self._best

    def _judge(self) -> None:
        cost = 0.0
        if self._is_whole:
            lowest, highest = NEVER, -NEVER
            least, most = self._shape.seats, 0
            for team in self._teams:
                mean = team.excess / team.size
                lowest, highest = min(lowest, mean), max(highest, mean)
                least, most = min(least, team.largest), max(most, team.largest)
            gap = highest - lowest
            cost = self._gap_cost * gap + self._billing.premade_cost * (most - least)
            if gap > self._rules.max_gap:
                cost = _OVER_THE_CAP * (1 + gap)
        if cost < self._best:
            self._best, self._best_places = cost, self._places.copy()

    def _teams_found(self) -> list[list[Request]]:
        teams: list[list[Request]] = [[] for _ in self._teams]
        for number, member in enumerate(self._members):
            teams[self._best_places[number]].append(member)
        return teams

    def _swap(self, teams: list[list[Request]], now: float) -> None:
        """Trade parties of one size between the strongest or weakest team and another."""
        if self._shape.two_sided:
            return
        sizes = [players_in(team) for team in teams]
        for _ in range(_MOST_SWAPS):
            means = [
                sum([member.party.total for member in team]) / sizes[place]
                for place, team in enumerate(teams)
            ]
            ranked = sorted(range(len(teams)), key=means.__getitem__)
            trades = [(ranked[-1], other) for other in ranked[:-1]]
            trades += [(other, ranked[0]) for other in ranked[-2:0:-1]]
            for high, low in trades:
                if self._trade(teams[high], teams[low], means[high] - means[low], now):
                    break
            else:
                return

    def _trade(self, high: list[Request], low: list[Request], gap: float, now: float) -> bool:
        """Make the legal swap that narrows the gap between these two the most."""
        effect = 1 / players_in(high) + 1 / players_in(low)
        least, best_up, best_down = 0.999 * gap, -1, -1
        self.steps += 1 + len(high) * len(low) // 4
        for up, a in enumerate(high):
            for down, b in enumerate(low):
                after = abs(gap - effect * (a.party.total - b.party.total))
                if a.size == b.size and after < least:
                    high[up], low[down] = b, a
                    if self._is_legal(high, a, now) and self._is_legal(low, b, now):
                        least, best_up, best_down = after, up, down
                    high[up], low[down] = a, b
        if best_up >= 0:
            high[best_up], low[best_down] = low[best_down], high[best_up]
        return best_up >= 0

    def _is_legal(self, team: list[Request], left: Request, now: float) -> bool:
        rules = self._rules
        self.steps += len(team)
        if rules.role_seats and seated(team, rules.role_seats) is None:
            return False
        return all(rules.may_oppose(left, member, now) for member in team)
