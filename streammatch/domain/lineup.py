"""Who is to play with whom."""

from streammatch.domain.request import Request


class Lineup:
    """`teams` are requests. With a `game`, which is a backfill, they are those who join it."""

    def __init__(
        self, teams: list[list[Request]], reason: str, game: Request | None = None
    ) -> None:
        self.teams = [by_arrival(team) for team in teams]
        self.reason = reason
        self.game = game
        everyone = [request for team in teams for request in team]
        self.members = by_arrival(everyone if game is None else [game, *everyone])

    def whole_teams(self) -> list[list[Request]]:
        """With those who are seated in the game."""
        seated = None if self.game is None else self.game.seated
        if seated is None:
            return self.teams
        return [seated[number] + team for number, team in enumerate(self.teams)]

    def entries(self) -> list[Request]:
        """Like `members`, but with those who are seated in place of their game."""
        if self.game is None:
            return self.members
        return by_arrival([request for team in self.whole_teams() for request in team])

    def ids(self) -> list[str]:
        return [member.id for member in self.members]


def by_arrival(requests: list[Request]) -> list[Request]:
    return sorted(requests, key=lambda request: request.order)
