"""Which teams may meet. They may, if:

1. they fit the shape, and with two sides team i is drawn from side i;
2. no two players of different requests break a rule of `owner`, `avoid`, `max_distance` or range;
3. no two opponents are within a cool-down;
4. each player can have a role that they listed;
5. one region suits all, and each `overlap` field has a value that all list;
6. no two players are further apart than `max_spread`, nor two teams' means than `max_gap`.

Among those who are seated in a running game, rules 2 and 3 and `max_spread` are not asked.
"""

from typing import Final

from streammatch.costs.metrics import Metric
from streammatch.domain.overlap import NO_CHOICES, Choices, clashing_field, common_choices
from streammatch.domain.party import NOBODY, Party, common_regions, share_a_region
from streammatch.domain.request import Request
from streammatch.domain.roles import seated
from streammatch.domain.rules import Rules
from streammatch.domain.shape import Shape, players_in
from streammatch.domain.terms import Terms
from streammatch.errors import quote
from streammatch.timers import NEVER

GAP_ROUNDING: Final = 1e-9  # means are quotients, and one that is on the cap must pass


class TeamRules(Rules):
    def __init__(self, shape: Shape, metric: Metric, cooldown: float, terms: Terms) -> None:
        super().__init__(shape, metric, cooldown)
        self.max_gap = terms.max_gap + GAP_ROUNDING
        self.role_seats = list(shape.roles.values())
        self._shape = shape
        self._max_spread = terms.max_spread
        self._largest_team = max(shape.teams)

    def allow(self, a: Request, b: Request, now: float) -> bool:
        """Whether these two could be in one match. That is needed, and not enough."""
        ours, theirs = a.party, b.party
        if a is b or clashing_field(a.choices, b.choices) >= 0:
            return False
        if not share_a_region(ours.regions, theirs.regions):
            return False
        if not (a.takes(theirs.lowest, theirs.highest) and b.takes(ours.lowest, ours.highest)):
            return False
        if ours.owners is not NOBODY or theirs.owners is not NOBODY:
            if _shuns(ours, theirs) or not theirs.avoided.isdisjoint(ours.owners):
                return False
            if not self.may_oppose(a, b, now) and not self._could_be_teammates(a, b):
                return False
        return self._are_near(ours, theirs)

    def may_oppose(self, a: Request, b: Request, now: float) -> bool:
        if self.cooldowns.due != NEVER:
            for owner in a.party.owners:
                for other in b.party.owners:
                    if self.cooldowns.holds(owner, other, now):
                        return False
        return True

    def flaw(self, request: Request) -> str | None:
        """Why it can be in no match, whoever comes."""
        party = request.party
        if party.regions is not None and not party.regions:
            return "no region is within max_latency of all its players"
        if party.spread > self._max_spread:
            return "its players are further apart than max_spread"
        return None

    def objection(
        self, teams: list[list[Request]], now: float, game: str | None = None
    ) -> str | None:
        """The first rule that these teams break, in words. `game` is the id of a backfill."""
        shape = self._shape
        if not shape.fits(teams):
            return f"teams of {[players_in(team) for team in teams]} do not fit {shape}"
        earlier: list[Request] = []
        for number, team in enumerate(teams):
            opponents = len(earlier)
            for request in team:
                if shape.two_sided and request.side != number:
                    return f"{quote(request.id)} is in the other side's team"
                if (flaw := self.flaw(request)) is not None:
                    return f"{quote(request.id)}: {flaw}"
                for place, other in enumerate(earlier):
                    if game is not None and other.id == game and request.id == game:
                        continue
                    if not self.allow(other, request, now):
                        return f"{quote(other.id)} and {quote(request.id)} may not meet"
                    if place < opponents and not self.may_oppose(other, request, now):
                        return f"{quote(other.id)} and {quote(request.id)} are in a cool-down"
                earlier.append(request)
            if self.role_seats and seated(team, self.role_seats) is None:
                return f"the players of team {number} cannot all have a role that they listed"
        if (regions := regions_of(earlier)) is not None and not regions:
            return "no region suits them all"
        if choices_of(earlier) is None:
            return "their lists share no value"
        return "the gap is above max_gap" if gap_of(teams) > self.max_gap else None

    def note_teams(self, teams: list[list[Request]], now: float) -> None:
        """Start the cool-downs of a match."""
        if self.cooldowns.duration == 0:
            return
        opponents: list[str] = []
        for team in teams:
            owners = [owner for request in team for owner in sorted(request.party.owners)]
            for owner in owners:
                for other in opponents:
                    self.cooldowns.start(now + self.cooldowns.duration, other, owner)
            opponents += owners

    def _could_be_teammates(self, a: Request, b: Request) -> bool:
        if a.seated is not None or b.seated is not None:
            return True
        return a.side == b.side and a.size + b.size <= self._largest_team

    def _are_near(self, ours: Party, theirs: Party) -> bool:
        if min(self._max_spread, min(ours.max_distance, theirs.max_distance)) == NEVER:
            return True
        for player in ours.players:
            for other in theirs.players:
                limit = min(self._max_spread, min(player.max_distance, other.max_distance))
                if self._metric.distance(player.point, other.point) > limit:
                    return False
        return True


def regions_of(members: list[Request]) -> dict[str, float] | None:
    regions: dict[str, float] | None = None
    for member in members:
        regions = common_regions(regions, member.party.regions)
    return regions


def choices_of(members: list[Request]) -> Choices | None:
    """The values that all list; None if some field has none."""
    choices = NO_CHOICES
    for member in members:
        if clashing_field(choices, member.choices) >= 0:
            return None
        choices = common_choices(choices, member.choices)
    return choices


def gap_of(teams: list[list[Request]]) -> float:
    """The highest team mean less the lowest, on a line."""
    lowest, highest = NEVER, -NEVER
    for team in teams:
        total = 0.0
        for request in team:
            total += request.party.total
        mean = total / players_in(team)
        lowest, highest = min(lowest, mean), max(highest, mean)
    return highest - lowest


def _shuns(ours: Party, theirs: Party) -> bool:
    return not (ours.owners.isdisjoint(theirs.owners) and ours.avoided.isdisjoint(theirs.owners))
