"""One pool. It only conducts: admission, the roster, the rules, billing and the strategy.

A request comes in through `_hold` and goes out through `_release`; there is no other way. What
falls due at the same moment fires in this order: expiries, the strategy, ends of cool-downs.
"""

from streammatch.domain.shape import players_in
from streammatch.domain.teamwork import Teamwork
from streammatch.errors import StrategyError, quote
from streammatch.matcher.admission import Admission
from streammatch.matcher.departures import Departures
from streammatch.matcher.drain import Drain
from streammatch.matcher.ledger import Account, Departure, Ledger
from streammatch.matcher.rechecks import Rechecks
from streammatch.matcher.roster import Roster
from streammatch.matcher.spec import PoolSpec
from streammatch.matcher.supervisor import CURRENT, Supervisor
from streammatch.strategies.base import Arena, Request
from streammatch.timers import Timer


class Alarm(Timer):
    """A pool's next deadline."""

    def __init__(self, order: int, pool: "Pool") -> None:
        super().__init__(order)
        self.pool = pool


class Pool(Arena):
    """Call `supervisor.start` before anything that needs a strategy."""

    def __init__(self, name: str, spec: PoolSpec, ledger: Ledger, order: int, born: float) -> None:
        super().__init__(
            spec.metric,
            spec.delay,
            bool(spec.sides),
            spec.ttl,
            spec.unmatched_cost,
            spec.seed,
            spec.cooldown,
            spec.terms,
        )
        self.name = name
        self.spec = spec
        self.sides = list(spec.sides)
        self.idle_timeout = spec.idle_timeout
        self.born = self.now = born
        self.arrivals = 0
        self.alarm = Alarm(order, self)
        self.roster = Roster(self.waiting, self.waiting_on_side)
        self.departures = Departures(spec.redelivery_window)
        self.admission = Admission(spec, self.shape, self.roster, self.departures)
        self.account = Account(ledger, name, born, self.sides, spec.terms.overlap)
        self.supervisor = Supervisor(self, name, spec.strategy, ledger)
        self.rechecks = Rechecks(self.rules.cooldowns, self.roster, self.supervisor)
        self._ledger = ledger
        self._drain: Drain | None = None
        self._is_vacating = False

    def admit(self, request: Request, now: float) -> None:
        """Take in a request that `admission` has made and checked."""
        self.now = now
        self.rechecks.skip_through(now)
        if self.admission.note(request):  # what the strategy has learned is of another space
            self.supervisor.start()
        if now >= self.supervisor.probation_ends and self.supervisor.end_probation():
            self._queue_anew()
        self.arrivals += 1
        self._hold(request)
        if request.due <= now:
            self._end(request, "expired", now, "its ttl had passed when it arrived")
            return
        try:
            self.supervisor.add(request, now)
        finally:
            if self.roster.holds(request):
                self.roster.expire_in_time(request)

    def enter(self, request: Request) -> None:
        """Hold a stored request again, without a word to the strategy."""
        self._hold(request)
        self.roster.expire_in_time(request)

    def vacate(self) -> None:
        """Let everyone go without a decision, for those who still wait to be admitted again."""
        self._is_vacating = True
        for request in list(self.waiting.values()):
            self.supervisor.withdraw(request, self.now)
            request.stamp = None  # or it would count as having left
            self._release(request)
        self._is_vacating = False

    def cancel(self, request: Request, now: float) -> None:
        self.now = now
        self.supervisor.remove(request, now)
        self._end(request, "cancelled", now, "cancelled while it waited")

    def expire_through(self, until: float, now: float) -> None:
        """Expire everyone who is due by `until`, which after downtime lies ahead of `now`."""
        self.now = now
        while self.roster.expiries.due <= until:
            request = self.roster.next_to_expire()
            self.supervisor.remove(request, now)
            self._end(request, "expired", request.due, "no match within its ttl")

    def abandon(self, request: Request, now: float, reason: str) -> None:
        """End it as unmatched, without a word to the strategy: the pool is about to be dropped."""
        self.now = now
        self._end(request, "unmatched", now, reason)

    def match(self, teams: list[list[Request]], reason: str) -> None:
        if not self.shape.fits(teams):
            sizes = [players_in(team) for team in teams]
            raise StrategyError(f"made teams of {sizes}, where the pool has {self.shape}")
        members = _by_arrival([request for team in teams for request in team])
        if self.teamwork is None:
            self._conclude(members, reason)
        else:
            self._conclude_teams(self.teamwork, [_by_arrival(t) for t in teams], members, reason)

    def pair(self, a: Request, b: Request, reason: str) -> None:
        """As `match` would do it, but without the lists, which cost a tenth of a request."""
        if self.shape.is_pair:
            self._conclude([a, b] if a.order < b.order else [b, a], reason)
        else:
            self.match([[a], [b]], reason)

    def note_switch(self, leader: str) -> None:
        switches = self._ledger.tally.switches
        switches[leader] = switches.get(leader, 0) + 1

    def deadline(self, input_ended: bool) -> float:
        """When to call `fire`. With no more input, only expiries matter if nobody can pair."""
        if input_ended and not self._anyone_can_pair():
            return self.roster.expiries.due
        due = min(self.roster.expiries.due, self.supervisor.next_deadline())
        if self.rechecks.due() < due and self.has_both_sides():
            due = self.rechecks.due()
        return max(due, self.now)

    def fire(self, now: float) -> None:
        """Do the one thing that is due first."""
        self.now = now
        if self.roster.expiries.due <= now:
            self.expire_through(now, now)
        elif self.supervisor.next_deadline() > now and self.rechecks.due() <= now:
            self.rechecks.fire(now)
        elif self.supervisor.has_failed:
            self._queue_anew()
        else:
            self.supervisor.wake(now)

    def is_idle(self, now: float) -> bool:
        return not self.waiting and now - self.now >= self.idle_timeout

    def _conclude(self, members: list[Request], reason: str) -> None:
        """Make a pair. `members` are in order of arrival."""
        now = self.now
        self._require_waiting(members)
        if not self.rules.allow(members[0], members[1], now):
            ids = " and ".join([quote(member.id) for member in members])
            raise StrategyError(f"matched {ids}, which the rules forbid")
        bill = self.billing.match(members, now)
        caller, CURRENT.supervisor = CURRENT.supervisor, None  # no watchdog may cut in from here
        for member in members:
            self._release(member)
        self.rules.note_meeting(members, now)
        self.admission.last_match = now
        self.account.write_match(members, now, bill, reason)
        CURRENT.begin(caller)

    def _conclude_teams(
        self, teamwork: Teamwork, teams: list[list[Request]], members: list[Request], reason: str
    ) -> None:
        now = self.now
        self._require_waiting(members)
        objection = teamwork.rules.objection(teams, now)
        if objection is not None:
            raise StrategyError(f"made a match that the rules forbid: {objection}")
        bill, roles = teamwork.billing.match(teams, members, now), teamwork.roles_given(teams)
        caller, CURRENT.supervisor = CURRENT.supervisor, None
        for member in members:
            self._release(member)
        teamwork.rules.note_teams(teams, now)
        self.admission.last_match = now
        self.account.write_teams(teams, members, roles, now, bill, reason)
        CURRENT.begin(caller)

    def _require_waiting(self, members: list[Request]) -> None:
        for member in members:
            if self._is_vacating or not self.roster.holds(member) or member.due <= self.now:
                raise StrategyError(f"matched {quote(member.id)}, which is not waiting")

    def _queue_anew(self) -> None:
        """Show a new strategy everyone who waits, one by one, as if they came just now."""
        pending = list(self.waiting.values())
        pending.reverse()
        for request in pending:
            self.roster.remove(request)
            request.slot = None
        try:
            self.supervisor.start()
            while pending:
                request = pending.pop()
                self.roster.add(request)
                self.supervisor.add(request, self.now)
        finally:  # not even Ctrl-C may lose anyone
            while pending:
                self.roster.add(pending.pop())
                self.supervisor.has_failed = True

    def _anyone_can_pair(self) -> bool:
        if not self.has_both_sides():
            return False
        if self.teamwork is not None:  # whether a group can form is a search, and the strategy's
            return self.roster.players >= self.shape.fewest
        if self._drain is None:
            self._drain = Drain(self, self.roster)
        return self._drain.anyone_can_pair()

    def _end(self, request: Request, kind: Departure, time: float, reason: str) -> None:
        cost = request.size * self.billing.leaving(time - request.since)
        self._release(request)
        self.account.write_departure(request, kind, time, cost, reason)

    def _hold(self, request: Request) -> None:
        self.roster.hold(request)
        self._ledger.waiting += 1
        self._drain = None
        self.supervisor.note_progress()

    def _release(self, request: Request) -> None:
        self.roster.remove(request)
        self._ledger.waiting -= 1
        self.supervisor.note_progress()
        if request.stamp is not None:
            self.departures.add(request.id, request.stamp, self.now)


def _by_arrival(requests: list[Request]) -> list[Request]:
    return sorted(requests, key=lambda request: request.order)
