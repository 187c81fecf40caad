"""The matches of one pool that wait for their members to accept."""

from typing import cast

from streammatch.domain.lineup import Lineup
from streammatch.domain.request import Request
from streammatch.timers import Timer, TimerHeap


class Proposal(Timer):
    """It is `due` at its deadline. `id` is that of its notice."""

    def __init__(self, number: int, id: str, lineup: Lineup) -> None:
        super().__init__(number)
        self.id = id
        self.lineup = lineup
        # A running game has nobody to ask.
        self.silent = {member for member in lineup.members if member is not lineup.game}
        self.was_extended = False


class ReadyChecks:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.made = 0
        self.open: dict[Proposal, None] = {}  # the oldest first
        self.deadlines = TimerHeap()
        self._by_member: dict[Request, Proposal] = {}

    def of(self, request: Request) -> Proposal | None:
        return self._by_member.get(request)

    def first(self) -> Proposal:
        return cast(Proposal, self.deadlines.first())

    def begin(self, id: str, lineup: Lineup, deadline: float) -> Proposal:
        proposal = Proposal(self.made, id, lineup)
        self.made += 1
        self.open[proposal] = None
        self.deadlines.schedule(proposal, deadline)
        for member in lineup.members:
            self._by_member[member] = proposal
        return proposal

    def end(self, proposal: Proposal) -> None:
        del self.open[proposal]
        self.deadlines.remove(proposal)
        for member in proposal.lineup.members:
            del self._by_member[member]

    def extend(self, now: float) -> None:
        """After downtime, answers that were sent in time may lie unread. Each gets this once."""
        for proposal in self.open:
            if not proposal.was_extended:
                proposal.was_extended = True
                self.deadlines.schedule(proposal, max(proposal.due, now + self.seconds))
