"""All that a team pool knows beside what every pool does."""

from streammatch.costs.delays import Delay
from streammatch.costs.metrics import Metric
from streammatch.domain.request import Request
from streammatch.domain.roles import seated
from streammatch.domain.shape import Shape
from streammatch.domain.split import Splitter
from streammatch.domain.team_billing import TeamBilling
from streammatch.domain.team_rules import TeamRules
from streammatch.domain.terms import Terms


class Teamwork:
    def __init__(
        self, shape: Shape, metric: Metric, delay: Delay, cooldown: float, terms: Terms
    ) -> None:
        self.rules = TeamRules(shape, metric, cooldown, terms)
        self.billing = TeamBilling(shape, metric, delay, terms)
        self.splitter = Splitter(shape, self.rules, self.billing)
        self.seats = shape.seats
        self._role_names = list(shape.roles)

    def best_teams(self, members: list[Request], now: float) -> list[list[Request]] | None:
        """The cheapest legal split of any group; None if it has none."""
        split = self.splitter.best(members, now) if members else None
        if split is None or self.rules.objection(split.teams, now) is not None:
            return None
        return split.teams

    def roles_given(self, teams: list[list[Request]]) -> dict[Request, list[str]]:
        """In a legal match: the role of each player of each request."""
        given: dict[Request, list[str]] = {}
        for team in teams if self._role_names else []:
            seating = seated(team, self.rules.role_seats)
            assert seating is not None
            names = [self._role_names[role] for role in seating.given]
            for request in team:
                given[request], names = names[: request.size], names[request.size :]
        return given
