"""Where a matcher's decisions are written down, and counted."""

from typing import Final, Literal

import msgspec

from streammatch.domain.billing import Bill, Billing
from streammatch.domain.lineup import Lineup
from streammatch.domain.overlap import NO_CHOICES, chosen
from streammatch.domain.request import Request
from streammatch.domain.shape import players_in
from streammatch.domain.team_rules import choices_of
from streammatch.domain.teamwork import Teamwork
from streammatch.errors import EventError, StrategyError
from streammatch.events import Decision
from streammatch.matcher.state import Ticket
from streammatch.matcher.tally import Tally

Departure = Literal["expired", "cancelled", "declined", "unmatched"]
_RECENT_OUTCOMES: Final = 64
EXPIRED: Final = -1.0  # in place of a wait
NO_SIDE: Final = -1  # of a stored request that fits neither side any more


class Ledger:
    """Shared by all of a matcher's pools."""

    def __init__(self) -> None:
        self.decisions: list[Decision] = []
        self.tickets: list[Ticket] | None = None  # kept only for a driver that sets a list here
        self.tally = Tally()
        self.waiting = 0
        self.last_fault: StrategyError | None = None
        self.replacements = 0  # of strategies that failed

    def reject(
        self, error: EventError, pool: str | None, time: float, key: str, place: str
    ) -> Decision:
        """Count a rejection, and return it for its driver to complete and to add to `decisions`.

        `key` makes its id unique; `place` opens its reason.
        """
        rejected = self.tally.rejected
        rejected[error.cause] = rejected.get(error.cause, 0) + 1
        return Decision(
            type="rejected",
            id=f"rejected:{key}:{error.cause}",
            pool=pool,
            time=time,
            requests=[],
            reason=place + error.message,
            cause=error.cause,
            request=error.request,
        )


class Outcomes:
    """The last few ends on one side: a matched request's wait, or `EXPIRED`."""

    def __init__(self) -> None:
        self.waits: list[float] = []
        self._next = 0

    def add(self, wait: float) -> None:
        if len(self.waits) < _RECENT_OUTCOMES:
            self.waits.append(wait)
        else:
            self.waits[self._next] = wait
            self._next = (self._next + 1) % _RECENT_OUTCOMES

    def in_order(self) -> list[float]:
        return self.waits[self._next :] + self.waits[: self._next]


class Account:
    """One pool's entries in the ledger.

    A decision's id is the pool's name and birth, and the number of its first request.
    """

    def __init__(
        self,
        ledger: Ledger,
        pool: str,
        born: float,
        sides: list[str],
        billing: Billing,
        teamwork: Teamwork | None,
        overlap: tuple[str, ...],
    ) -> None:
        self.outcomes = [Outcomes(), Outcomes()]  # by side
        self._ledger = ledger
        self._pool = pool
        self._sides = sides
        self._billing = billing
        self._teamwork = teamwork
        self._overlap = overlap
        self._id_prefix = f"{pool}-{round(born * 1e6):x}-"

    def ticket(self, request: Request) -> Ticket:
        return Ticket(
            len(self._ledger.decisions),
            self._pool,
            request.id,
            request.order,
            self._side_of(request),
            request.size,
            request.since,
            request.seated is not None,
        )

    def write_ticket(self, request: Request) -> None:
        if self._ledger.tickets is not None:
            self._ledger.tickets.append(self.ticket(request))

    def write_pair(self, members: list[Request], time: float, reason: str) -> None:
        """`write_match` for two requests, in order of arrival."""
        bill = self._billing.match(members, time)
        self._count_match(members, bill.waits, bill.distance, bill.cost)
        self._ledger.decisions.append(self._match(members, time, bill, reason))

    def write_match(self, lineup: Lineup, time: float, proposal: str | None) -> None:
        decision, tally = self._priced(lineup, time), self._ledger.tally
        waits, distance, cost = decision.waits or [], decision.distance or 0.0, decision.cost or 0.0
        self._count_match(lineup.members, waits, distance, cost)
        if self._teamwork is not None:
            players = players_in(lineup.members)
            tally.imbalance += decision.imbalance or 0.0
            tally.empty_seats += self._teamwork.seats - players
            tally.team_players += players
        if proposal is not None:
            decision = msgspec.structs.replace(decision, proposal=proposal)
        self._ledger.decisions.append(decision)

    def proposal_notice(self, id: str, lineup: Lineup, time: float, deadline: float) -> Decision:
        """The match that it would be, but that it ends nobody and costs nothing."""
        return msgspec.structs.replace(
            self._priced(lineup, time),
            type="proposed",
            id=id,
            requests=[],
            waits=None,
            cost=None,
            proposed=lineup.ids(),
            deadline=deadline,
        )

    def write_proposal(self, lineup: Lineup, number: int, time: float, deadline: float) -> str:
        """Returns its id."""
        id = f"{self._id_prefix}{lineup.members[0].order}-proposal-{number}"
        self._write_notice(self.proposal_notice(id, lineup, time, deadline))
        return id

    def write_withdrawal(self, proposal: str, ids: list[str], time: float, reason: str) -> None:
        self._write_notice(
            Decision(
                type="withdrawn",
                id=f"{proposal}-withdrawn",
                pool=self._pool,
                time=time,
                requests=[],
                reason=reason,
                proposed=ids,
                proposal=proposal,
            )
        )

    def write_departure(
        self, request: Request, kind: Departure, time: float, reason: str, proposal: str | None
    ) -> None:
        tally, cost, side = (
            self._ledger.tally,
            self._billing.departure(request, time),
            self._side_of(request),
        )
        tally.left[kind] = tally.left.get(kind, 0) + 1
        tally.cost += cost
        if kind == "expired":
            self.outcomes[request.side].add(EXPIRED)
        decision = Decision(
            type=kind,
            id=self._id_prefix + str(request.order),
            pool=self._pool,
            time=time,
            requests=[request.id],
            waits=[time - request.since],
            cost=cost,
            reason=reason,
            sides=None if side is None else [side],
            data=None if request.data is None else [request.data],
            players=[request.size] if request.party.players else None,
            proposal=proposal,
        )
        self._ledger.decisions.append(decision)

    def _side_of(self, request: Request) -> str | None:
        return self._sides[request.side] if self._sides and request.side != NO_SIDE else None

    def _write_notice(self, notice: Decision) -> None:
        notices = self._ledger.tally.notices
        notices[notice.type] = notices.get(notice.type, 0) + 1
        self._ledger.decisions.append(notice)

    def _count_match(
        self, members: list[Request], waits: list[float], distance: float, cost: float
    ) -> None:
        tally = self._ledger.tally
        tally.matches += 1
        tally.cost += cost
        tally.distance += distance
        for position, member in enumerate(members):
            tally.waits.add(waits[position])
            self.outcomes[member.side].add(waits[position])

    def _priced(self, lineup: Lineup, time: float) -> Decision:
        members, game, teamwork = lineup.members, lineup.game, self._teamwork
        if teamwork is None:
            decision = self._match(
                members, time, self._billing.match(lineup.entries(), time), lineup.reason
            )
        else:
            decision = self._of_teams(teamwork, lineup, time)
        if game is None and teamwork is None:
            return decision
        teams = [list(dict.fromkeys([each.id for each in team])) for team in lineup.whole_teams()]
        return msgspec.structs.replace(
            decision, teams=teams, backfill=None if game is None else game.id
        )

    def _of_teams(self, teamwork: Teamwork, lineup: Lineup, time: float) -> Decision:
        members, teams = lineup.members, lineup.whole_teams()
        bill = teamwork.billing.match(teams, lineup.entries(), time)
        roles: dict[str, list[str]] = {}
        for request, given in teamwork.roles_given(teams).items():
            roles.setdefault(request.id, []).extend(given)
        waits = [time - member.since for member in members]
        return msgspec.structs.replace(
            self._match(members, time, Bill(waits, bill.distance, bill.cost), lineup.reason),
            players=[member.size for member in members],
            imbalance=bill.imbalance,
            spread=bill.spread,
            gap=bill.gap,
            roles=[roles[member.id] for member in members] if roles else None,
            region=bill.region,
        )

    def _match(self, members: list[Request], time: float, bill: Bill, reason: str) -> Decision:
        has_data = False
        for member in members:
            has_data = has_data or member.data is not None
        # By position: a match is made so often that keywords would show in the benchmarks.
        decision = Decision(
            "match",
            self._id_prefix + str(members[0].order),
            self._pool,
            time,
            [member.id for member in members],
            bill.waits,
            bill.distance,
            bill.cost,
            reason,
            [self._sides[member.side] for member in members] if self._sides else None,
            [member.data for member in members] if has_data else None,
        )
        if not self._overlap:
            return decision
        values = chosen(self._overlap, choices_of(members) or NO_CHOICES, members[0].order)
        return msgspec.structs.replace(decision, chosen=values or None)
