"""The requests of a pool that its strategy does not see, and their way back to it.

A request is *aside* while it is in a proposal, while its lobby holds it, and if it is a backfill.
Only a pool with a ready check, a lobby or a backfill has sidelines; all its changes pass here.

Whatever may have changed a request's standing only asks to `look_again`. That happens as a timer,
at the same moment but after the strategy's own, so a strategy is never called from within itself.
A request in a proposal does not expire.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from streammatch.domain.lineup import Lineup
from streammatch.domain.request import Request
from streammatch.errors import quote
from streammatch.matcher.backfills import Backfills
from streammatch.matcher.ledger import Departure
from streammatch.matcher.lobby import Lobby, Member
from streammatch.matcher.ready_checks import Proposal, ReadyChecks
from streammatch.matcher.roster import Roster
from streammatch.timers import Timer, TimerHeap

if TYPE_CHECKING:
    from streammatch.matcher.pool import Pool


class _Look(Timer):
    def __init__(self, request: Request) -> None:
        super().__init__(request.order)
        self.request = request


class Sidelines(Member):
    """`unseen` are those aside whom the strategy has never been shown."""

    def __init__(self, pool: Pool) -> None:
        self.roster = Roster(pool.aside, [0, 0])
        self.checks = ReadyChecks(pool.spec.accept_within)
        self.lobby: Lobby | None = None
        self.backfills: Backfills | None = None
        self.unseen: set[Request] = set()
        self._pool = pool
        self._looks: dict[Request, _Look] = {}
        self._look_times = TimerHeap()  # at one moment, the earliest arrival first

    def name(self) -> str:
        return self._pool.name

    def join(self, lobby: Lobby, now: float) -> None:
        self.lobby = lobby
        for request in self._pool.everyone():
            lobby.add(request, self)
        for proposal in self.checks.open:
            lobby.claim(proposal.lineup.members, now)

    def leave_lobby(self, now: float) -> None:
        lobby = self.lobby
        if lobby is not None:
            for request in self._pool.everyone():
                lobby.remove(request)
            for proposal in self.checks.open:
                lobby.release(proposal.lineup.members, now)
        self.lobby = None

    def games(self) -> Backfills:
        if self.backfills is None:
            self.backfills = Backfills(self._pool, self._pool.spec.strategy.name == "immediate")
        return self.backfills

    def admit(self, request: Request, now: float, at_once: bool) -> None:
        self.roster.add(request)
        self.unseen.add(request)
        if self.lobby is not None:
            self.lobby.add(request, self)
        if at_once:
            self._look(request, now)
        else:
            self.look_again(request, now)

    def forget(self, request: Request) -> None:
        """It leaves for good, and is in no proposal."""
        if self.roster.holds(request):
            self.roster.remove(request)
            self.unseen.discard(request)
            if self.backfills is not None:
                self.backfills.close(request)
        else:
            self._hide(request)
        if self.lobby is not None:
            self.lobby.remove(request)
        look = self._looks.pop(request, None)
        if look is not None:
            self._look_times.remove(look)

    def take(self, lineup: Lineup) -> None:
        """A legal match, whose members the strategy has let go of."""
        pool, lobby = self._pool, self.lobby
        if lobby is not None and any(lobby.bars(member) for member in lineup.members):
            for member in lineup.members:
                self._set_aside(member)
                self.look_again(member, pool.now)
        elif self.checks.seconds > 0:
            deadline = pool.now + self.checks.seconds
            id = pool.account.write_proposal(lineup, self.checks.made, pool.now, deadline)
            self.propose(id, lineup, deadline)
        else:
            self._conclude(lineup, None)

    def propose(self, id: str, lineup: Lineup, deadline: float) -> Proposal:
        for member in lineup.members:
            self._set_aside(member)
            self.roster.expiries.remove(member)
        if self.lobby is not None:
            self.lobby.claim(lineup.members, self._pool.now)
        return self.checks.begin(id, lineup, deadline)

    def accept(self, request: Request, proposal: Proposal) -> None:
        proposal.silent.discard(request)
        if proposal.silent:
            return
        objection = self._pool.objection(proposal.lineup)  # a cool-down may have begun
        if objection is None:
            self._close(proposal)
            self._conclude(proposal.lineup, proposal.id)
        else:
            self._withdraw(proposal, f"the rules now forbid it: {objection}")

    def end(self, request: Request, kind: Departure, reason: str) -> None:
        """Of one who is aside."""
        proposal = self.checks.of(request)
        if proposal is not None:
            self._withdraw(proposal, f"{quote(request.id)} is {kind}")
        self._pool.end(request, kind, self._pool.now, reason, proposal)

    def update(self, request: Request, changed: Request, now: float) -> None:
        pool, lobby, proposal = self._pool, self.lobby, self.checks.of(request)
        has_new_owners = changed.owners() != request.owners()
        if proposal is not None and has_new_owners:
            self._withdraw(proposal, f"{quote(request.id)} has other owners now")
            proposal, changed.due = None, max(changed.due, now)
        if lobby is not None and has_new_owners:
            self._take_from_strategy(request, now)
            lobby.remove(request)
        if pool.roster.holds(request):
            self._update_shown(request, changed, now)
            return
        if self.backfills is not None:
            self.backfills.close(request)
        self.roster.update(request, changed)
        if lobby is not None and has_new_owners:
            lobby.add(request, self)
        if proposal is None:
            self.look_again(request, now)
            return
        self.roster.expiries.remove(request)
        objection = pool.objection(proposal.lineup)
        if objection is not None:
            self._withdraw(proposal, f"after an update, the rules forbid it: {objection}")

    def look_again(self, request: Request, now: float) -> None:
        if request not in self._looks:
            look = self._looks[request] = _Look(request)
            self._look_times.schedule(look, now)

    def due(self) -> float:
        due = min(self._look_times.due, min(self.checks.deadlines.due, self.roster.expiries.due))
        return due if self.backfills is None else min(due, self.backfills.reviews.due)

    def expire_through(self, until: float) -> None:
        while self.roster.expiries.due <= until:
            request = self.roster.next_to_expire()
            self._pool.end(request, "expired", request.due, "no match within its ttl", None)

    def fire(self, now: float) -> None:
        """Do the one thing that is due first."""
        if self.roster.expiries.due <= now:
            self.expire_through(now)
        elif self.checks.deadlines.due <= now:
            self._time_out(self.checks.first(), now)
        elif self._look_times.due <= now:
            look = cast(_Look, self._look_times.first())
            self._look_times.remove(look)
            del self._looks[look.request]
            self._look(look.request, now)
        elif self.backfills is not None and self.backfills.reviews.due <= now:
            self._fill(self.backfills.review(now), None, now)

    def _look(self, request: Request, now: float) -> None:
        """Put it where it belongs."""
        pool, lobby = self._pool, self.lobby
        if self.checks.of(request) is not None:
            return
        if lobby is not None and lobby.bars(request):
            self._take_from_strategy(request, now)
            winner = lobby.superseded_by(request)
            if winner is not None:
                reason = f"its owner has a game in pool {quote(winner)}"
                pool.end(request, "cancelled", now, reason, None)
        elif not self.roster.holds(request):
            return
        elif request.due <= now:
            pool.end(request, "expired", now, "its ttl passed before it could wait on", None)
        elif request.seated is None:
            self._show(request, now)
        elif request not in self.games().games:
            self.roster.expire_in_time(request)
            self.games().open(request, now)

    def _show(self, request: Request, now: float) -> None:
        pool, is_new = self._pool, request in self.unseen
        self.roster.remove(request)
        pool.roster.add(request)
        pool.note_newcomer(now)
        if self.backfills is not None:
            self.backfills.add_player(request)
            if self._fill(self.backfills.offer(request, now), request, now):
                return
        self.unseen.discard(request)
        request.slot = None
        if is_new:
            pool.supervisor.add(request, now)
        else:
            pool.supervisor.resume(request, now)

    def _update_shown(self, request: Request, changed: Request, now: float) -> None:
        pool, backfills = self._pool, self.backfills
        pool.supervisor.before_update(request, now)
        if backfills is not None:
            backfills.remove_player(request)
        pool.roster.update(request, changed)
        if backfills is not None:
            backfills.add_player(request)
        pool.supervisor.after_update(request, now)
        if backfills is not None and pool.roster.holds(request):
            self._fill(backfills.offer(request, now), None, now)

    def _fill(self, lineup: Lineup | None, newcomer: Request | None, now: float) -> bool:
        """Take the members, if any, from the strategy. It has not seen `newcomer`."""
        if lineup is None:
            return False
        if newcomer is not None:
            self._set_aside(newcomer)
        for member in lineup.members:
            self._take_from_strategy(member, now)
        # A plugin may have matched one of them when it heard of another's leaving.
        staying = [m for m in lineup.members if self.roster.holds(m) and self.checks.of(m) is None]
        if len(staying) == len(lineup.members):
            self.take(lineup)
        else:
            for member in staying:
                self.look_again(member, now)
        return True

    def _take_from_strategy(self, request: Request, now: float) -> None:
        if self._pool.roster.holds(request):
            self._pool.supervisor.withdraw(request, now)
        if self._pool.find(request.id) is request:
            self._set_aside(request)

    def _set_aside(self, request: Request) -> None:
        if not self.roster.holds(request):
            self._hide(request)
            self.roster.add(request)
        elif self.backfills is not None:
            self.backfills.close(request)

    def _hide(self, request: Request) -> None:
        self._pool.roster.remove(request)
        self._pool.supervisor.note_progress()
        if self.backfills is not None:
            self.backfills.remove_player(request)

    def _conclude(self, lineup: Lineup, proposal: str | None) -> None:
        self._pool.conclude(lineup, proposal)
        if self.lobby is not None:
            self.lobby.note_match(lineup.members, self._pool.name, self._pool.now)

    def _time_out(self, proposal: Proposal, now: float) -> None:
        self._withdraw(proposal, "not all accepted in time")
        for member in proposal.lineup.members:
            if member in proposal.silent:
                self._pool.end(member, "declined", now, "did not accept in time", proposal)

    def _withdraw(self, proposal: Proposal, reason: str) -> None:
        """All its members will wait on, unless the caller ends them."""
        now = self._pool.now
        self._close(proposal)
        self._pool.account.write_withdrawal(proposal.id, proposal.lineup.ids(), now, reason)
        for member in proposal.lineup.members:
            if member.due < now:  # its wait is billed until it is let go
                member.due = now
            self.roster.expire_in_time(member)
            self.look_again(member, now)

    def _close(self, proposal: Proposal) -> None:
        self.checks.end(proposal)
        if self.lobby is not None:
            self.lobby.release(proposal.lineup.members, self._pool.now)
