"""Where a matcher's decisions are written down, and counted."""

from typing import Final, Literal

import msgspec

from streammatch.domain.billing import Bill
from streammatch.domain.overlap import NO_CHOICES, chosen
from streammatch.domain.request import Request
from streammatch.domain.shape import players_in
from streammatch.domain.team_billing import TeamBill
from streammatch.domain.team_rules import choices_of
from streammatch.errors import EventError, StrategyError
from streammatch.events import Decision
from streammatch.matcher.tally import Tally

Departure = Literal["expired", "cancelled", "unmatched"]
_RECENT_OUTCOMES: Final = 64
EXPIRED: Final = -1.0  # in place of a wait
NO_SIDE: Final = -1  # of a stored request that fits neither side any more


class Ledger:
    """Shared by all of a matcher's pools."""

    def __init__(self) -> None:
        self.decisions: list[Decision] = []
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
        self, ledger: Ledger, pool: str, born: float, sides: list[str], overlap: tuple[str, ...]
    ) -> None:
        self.outcomes = [Outcomes(), Outcomes()]  # by side
        self._ledger = ledger
        self._pool = pool
        self._sides = sides
        self._overlap = overlap
        self._id_prefix = f"{pool}-{round(born * 1e6):x}-"

    def write_match(self, members: list[Request], time: float, bill: Bill, reason: str) -> None:
        self._ledger.decisions.append(self._match(members, time, bill, reason))

    def write_teams(
        self,
        teams: list[list[Request]],
        members: list[Request],
        roles: dict[Request, list[str]],
        time: float,
        bill: TeamBill,
        reason: str,
    ) -> None:
        tally = self._ledger.tally
        tally.imbalance += bill.imbalance
        tally.empty_seats += bill.empty_seats
        tally.team_players += players_in(members)
        decision = msgspec.structs.replace(
            self._match(members, time, Bill(bill.waits, bill.distance, bill.cost), reason),
            teams=[[request.id for request in team] for team in teams],
            players=[member.size for member in members],
            imbalance=bill.imbalance,
            spread=bill.spread,
            gap=bill.gap,
            roles=[roles[member] for member in members] if roles else None,
            region=bill.region,
        )
        self._ledger.decisions.append(decision)

    def write_departure(
        self, request: Request, kind: Departure, time: float, cost: float, reason: str
    ) -> None:
        tally = self._ledger.tally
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
            sides=[self._sides[request.side]] if self._sides and request.side != NO_SIDE else None,
            data=None if request.data is None else [request.data],
            players=[request.size] if request.party.players else None,
        )
        self._ledger.decisions.append(decision)

    def _match(self, members: list[Request], time: float, bill: Bill, reason: str) -> Decision:
        """Count it, and return its decision."""
        tally = self._ledger.tally
        tally.matches += 1
        tally.cost += bill.cost
        tally.distance += bill.distance
        has_data = False
        for position, member in enumerate(members):
            wait = bill.waits[position]
            tally.waits.add(wait)
            self.outcomes[member.side].add(wait)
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
