"""What a pool's matches look like."""

from functools import lru_cache
from itertools import product

from streammatch.domain.request import Request
from streammatch.domain.terms import PAIRS, Terms


class Shape:
    """A match has a team for each size in `teams`, which counts players.

    A team may be as small as its entry in `smallest`, but teams of equal size stay equal. With two
    sides, each gives one of the teams. `roles` gives the seats of a team by role.
    """

    def __init__(self, two_sided: bool, terms: Terms = PAIRS) -> None:
        self.two_sided = two_sided
        self.is_pair = not terms.teams
        self.teams: tuple[int, ...] = terms.teams or (1, 1)
        self.smallest: tuple[int, ...] = terms.smallest or self.teams
        self.roles = dict(terms.roles)
        self.seats = sum(self.teams)
        self.sizings = _sizings(self.teams, self.smallest)  # by the number of players
        self.fewest = min(self.sizings)

    def partner_side(self, side: int) -> int:
        """The side from which a request on `side` gets its opponents."""
        return 1 - side if self.two_sided else 0

    def could_fill(self, waiting_on_side: list[int]) -> bool:
        """Whether so many requests may be enough for a match. Each may be a whole team."""
        if self.two_sided:
            return waiting_on_side[0] > 0 and waiting_on_side[1] > 0
        return waiting_on_side[0] >= (2 if self.is_pair else len(self.teams))

    def seats_of(self, side: int) -> int:
        return self.teams[side] if self.two_sided else self.seats

    def fewest_of(self, side: int) -> int:
        """The players that a side must give."""
        return self.sizings[self.fewest][0][side] if self.two_sided else self.fewest

    def largest_team(self, side: int) -> int:
        return self.teams[side] if self.two_sided else max(self.teams)

    def fits(self, teams: list[list[Request]]) -> bool:
        """Whether there are the right number of teams, each of a right size."""
        sizes = [players_in(team) for team in teams]
        return sizes in self.sizings.get(sum(sizes), [])

    def __str__(self) -> str:
        sides = "two-sided" if self.two_sided else "one-sided"
        return f"{sides} {'pairs' if self.is_pair else 'teams of ' + self.sizes()}"

    def sizes(self) -> str:
        """Such as "5v5", "4", or "100 x 1"."""
        if len(self.teams) > 4 and len(set(self.teams)) == 1:
            return f"{len(self.teams)} x {self.teams[0]}"
        return "v".join([str(size) for size in self.teams])


def players_in(requests: list[Request]) -> int:
    count = 0
    for request in requests:
        count += request.size
    return count


def size_ranges(teams: tuple[int, ...], smallest: tuple[int, ...]) -> dict[int, range]:
    """For each full size, the sizes that all teams of that size may have together."""
    least: dict[int, int] = {}
    for number, full in enumerate(teams):
        least[full] = max(least.get(full, 1), smallest[number])
    return {full: range(size, full + 1) for full, size in least.items()}


@lru_cache(maxsize=256)
def _sizings(teams: tuple[int, ...], smallest: tuple[int, ...]) -> dict[int, list[list[int]]]:
    ranges = size_ranges(teams, smallest)
    places = [list(ranges).index(full) for full in teams]
    by_players: dict[int, list[list[int]]] = {}
    for choice in product(*ranges.values()):
        sizes = [choice[place] for place in places]
        by_players.setdefault(sum(sizes), []).append(sizes)
    return by_players
