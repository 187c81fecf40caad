"""The cheapest way to fill a running game's empty seats from some candidates.

A depth-first search takes the nearest first, and puts each in the team that it evens out. It is
exact among a few, and bounded in steps among many.
"""

from typing import Final

from streammatch.domain.lineup import Lineup
from streammatch.domain.overlap import Choices, clashing_field, common_choices
from streammatch.domain.party import common_regions, share_a_region
from streammatch.domain.request import Request
from streammatch.domain.roles import Seating
from streammatch.domain.teamwork import Teamwork
from streammatch.timers import NEVER

_TO_IMPROVE: Final = 1500
_TO_FIND_ANY: Final = 6000


class Filling:
    """For one search. Each of the `candidates` must be allowed to meet the game."""

    def __init__(
        self, teamwork: Teamwork, game: Request, candidates: list[Request], two_sided: bool
    ) -> None:
        assert game.seated is not None
        self._rules = teamwork.rules
        self._billing = teamwork.billing
        self._game = game
        self._candidates = candidates
        self._two_sided = two_sided
        self._seated = game.seated
        self._teams = [team.copy() for team in game.seated]
        self._seatings = [Seating(teamwork.rules.role_seats) for _ in game.seated]
        self._chosen: list[Request] = []
        self._room: list[int] = []
        self._supply = [0] * (len(candidates) + 1)  # the players from each candidate on
        for number in range(len(candidates) - 1, -1, -1):
            self._supply[number] = self._supply[number + 1] + candidates[number].size
        self._best: list[list[Request]] | None = None
        self._least: float = NEVER
        self._steps = 0
        self._now = 0.0
        for number, team in enumerate(game.seated if self._rules.role_seats else []):
            for seat in team:
                self._seatings[number].add(seat)

    def best(self, sizes: list[int], needs_first: bool, now: float, reason: str) -> Lineup | None:
        """Up to these sizes of teams; if it `needs_first`, with the first candidate."""
        self._room = [size - len(self._seated[number]) for number, size in enumerate(sizes)]
        empty, self._now = sum(self._room), now
        if empty > 0 and min(self._room) >= 0:
            self._steps -= empty * len(self._candidates)  # the first descent is free
            last = 1 if needs_first else len(self._candidates)
            self._extend(0, last, empty, self._game.party.regions, self._game.choices)
        return None if self._best is None else Lineup(self._best, reason, self._game)

    def _extend(
        self, start: int, end: int, empty: int, regions: dict[str, float] | None, choices: Choices
    ) -> None:
        if empty == 0:
            self._judge()
            return
        for number in range(start, end):
            if self._supply[number] < empty or self._is_over():
                return
            new = self._candidates[number]
            self._steps += 1
            if new.size > empty or not self._suits(new, regions, choices):
                continue
            for team in self._teams_for(new):
                if self._rules.role_seats and not self._seatings[team].add(new):
                    continue
                self._chosen.append(new)
                self._teams[team].append(new)
                self._room[team] -= new.size
                self._extend(
                    number + 1,
                    len(self._candidates),
                    empty - new.size,
                    common_regions(regions, new.party.regions),
                    common_choices(choices, new.choices),
                )
                self._room[team] += new.size
                self._teams[team].pop()
                self._chosen.pop()
                if self._rules.role_seats:
                    self._seatings[team].drop(new.size)
                if self._is_over():
                    return

    def _is_over(self) -> bool:
        return self._steps > (_TO_FIND_ANY if self._best is None else _TO_IMPROVE)

    def _suits(self, new: Request, regions: dict[str, float] | None, choices: Choices) -> bool:
        if not share_a_region(regions, new.party.regions):
            return False
        self._steps += len(self._chosen)
        is_allowed = all(self._rules.allow(new, other, self._now) for other in self._chosen)
        return is_allowed and clashing_field(choices, new.choices) < 0

    def _teams_for(self, new: Request) -> list[int]:
        """Those that it may join; the weakest first if it is strong, and the other way round."""
        mean = self._game.point.x
        ranked: list[tuple[float, int]] = []
        for number, team in enumerate(self._teams):
            fits = self._room[number] >= new.size and (not self._two_sided or number == new.side)
            if fits and self._may_join(new, number):
                excess = sum([each.party.total - each.size * mean for each in team])
                ranked.append((excess * (new.point.x - mean), number))
        return [number for _, number in sorted(ranked)]

    def _may_join(self, new: Request, own: int) -> bool:
        if self._rules.cooldowns.due == NEVER:
            return True
        opponents = [each for n, team in enumerate(self._teams) if n != own for each in team]
        self._steps += len(opponents)
        return all(self._rules.may_oppose(new, each, self._now) for each in opponents)

    def _judge(self) -> None:
        entries = [request for team in self._teams for request in team]
        self._steps += len(entries) * len(entries) // 2
        cost = self._billing.match(self._teams, entries, self._now).cost
        cost -= self._billing.of_waits(entries, self._now)  # or the longest waiter would be dearest
        if cost < self._least and not self._rules.objection(self._teams, self._now, self._game.id):
            self._least = cost
            self._best = [team[len(self._seated[n]) :] for n, team in enumerate(self._teams)]
