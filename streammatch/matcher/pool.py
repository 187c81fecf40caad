"""One pool. It only conducts: admission, the roster, the rules, billing and the strategy.

A request comes in through `admit` and goes out through `_release`; there is no other way. What
falls due at the same moment fires in this order: expiries, the strategy, ends of cool-downs, and
the sidelines.
"""

from typing import Final

from streammatch.domain.lineup import Lineup, by_arrival
from streammatch.domain.shape import players_in
from streammatch.errors import StrategyError, quote
from streammatch.matcher.admission import Admission
from streammatch.matcher.departures import Departures
from streammatch.matcher.drain import Drain
from streammatch.matcher.ledger import Account, Departure, Ledger
from streammatch.matcher.ready_checks import Proposal
from streammatch.matcher.rechecks import Rechecks
from streammatch.matcher.roster import Roster
from streammatch.matcher.sidelines import Sidelines
from streammatch.matcher.spec import PoolSpec
from streammatch.matcher.supervisor import CURRENT, Supervisor
from streammatch.strategies.base import Arena, Request
from streammatch.timers import NEVER, Timer

_TOO_LATE: Final = "its ttl had passed when it arrived"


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
        self.aside: dict[str, Request] = {}  # by id: those whom the strategy does not see
        self.admission = Admission(spec, self.shape, self.waiting, self.aside, self.departures)
        self.account = Account(
            ledger, name, born, self.sides, self.billing, self.teamwork, spec.terms.overlap
        )
        self.supervisor = Supervisor(self, name, spec.strategy, ledger)
        self.rechecks = Rechecks(self.rules.cooldowns, self.roster, self.supervisor)
        self._ledger = ledger
        self._drain: Drain | None = None
        self._is_vacating = False
        self.sidelines: Sidelines | None = None  # until it needs them

    def with_sidelines(self) -> Sidelines:
        if self.sidelines is None:
            self.sidelines = Sidelines(self)
        return self.sidelines

    def find(self, id: str) -> Request | None:
        request = self.waiting.get(id)
        return self.aside.get(id) if request is None else request

    def count(self) -> int:
        return len(self.waiting) + len(self.aside)

    def everyone(self) -> list[Request]:
        """In order of arrival."""
        return by_arrival([*self.waiting.values(), *self.aside.values()])

    def owned_by(self, owner: str) -> list[Request]:
        owned = self.roster.owned_by(owner, self.count())
        if self.sidelines is None:
            return owned
        return by_arrival(owned + self.sidelines.roster.owned_by(owner, self.count()))

    def admit(self, request: Request, now: float, at_once: bool = True) -> None:
        """Take in a request that `admission` has made and checked.

        Unless `at_once`, a pool with sidelines shows it to the strategy when its timers next fire.
        """
        self.now = now
        self.note_newcomer(now)
        if self.admission.note(request):  # what the strategy has learned is of another space
            self.supervisor.start()
        if now >= self.supervisor.probation_ends and self.supervisor.end_probation():
            self._queue_anew()
        self.arrivals += 1
        self._ledger.waiting += 1
        if self._ledger.tickets is not None:
            self.account.write_ticket(request)
        if request.due > now and (self.sidelines is not None or request.seated is not None):
            self.with_sidelines().admit(request, now, at_once)
        elif request.due > now:
            self.roster.hold(request)
            try:
                self.supervisor.add(request, now)
            finally:
                if self.roster.holds(request):
                    self.roster.expire_in_time(request)
        else:
            self._note_departure(request)
            self.account.write_departure(request, "expired", now, _TOO_LATE, None)

    def note_newcomer(self, now: float) -> None:
        """The strategy is about to be shown someone, or someone changed."""
        self.rechecks.skip_through(now)
        self._drain = None
        self.supervisor.note_progress()

    def enter(self, request: Request, is_aside: bool) -> None:
        """Hold a stored request again, without a word to the strategy."""
        self._ledger.waiting += 1
        (self.with_sidelines().roster if is_aside else self.roster).add(request)

    def vacate(self) -> None:
        """Let everyone go without a decision, for those who still wait to be admitted again."""
        self._is_vacating = True
        for request in self.everyone():
            if self.roster.holds(request):
                self.supervisor.withdraw(request, self.now)
            request.stamp = None  # or it would count as having left
            self._release(request)
        self._is_vacating = False

    def update(self, request: Request, changed: Request, now: float) -> None:
        """`changed` is what `admission` has made of it."""
        self.now = now
        self.note_newcomer(now)
        if changed.due <= now and self.proposal_of(request) is None:
            request.data = changed.data
            self.leave(request, "expired", now, "an update's ttl had passed already")
        elif self.sidelines is not None:
            self.sidelines.update(request, changed, now)
        else:
            self.supervisor.before_update(request, now)
            self.roster.update(request, changed)
            self.supervisor.after_update(request, now)

    def proposal_of(self, request: Request) -> Proposal | None:
        return None if self.sidelines is None else self.sidelines.checks.of(request)

    def leave(self, request: Request, kind: Departure, now: float, reason: str) -> None:
        """End it at its own wish."""
        self.now = now
        if self.roster.holds(request):
            self.supervisor.remove(request, now)
        if self.roster.holds(request):
            self.end(request, kind, now, reason, None)
        elif self.aside.get(request.id) is request:
            self.with_sidelines().end(request, kind, reason)

    def expire_through(self, until: float, now: float) -> None:
        """Expire everyone who is due by `until`, which after downtime lies ahead of `now`."""
        self.now = now
        while self.roster.expiries.due <= until:
            request = self.roster.next_to_expire()
            self.supervisor.remove(request, now)
            self.end(request, "expired", request.due, "no match within its ttl", None)

    def abandon(self, request: Request, now: float, reason: str) -> None:
        """End it as unmatched, without a word to the strategy: the pool is about to be dropped."""
        self.now = now
        if self.roster.holds(request):
            self.end(request, "unmatched", now, reason, None)
        else:
            self.with_sidelines().end(request, "unmatched", reason)

    def match(self, teams: list[list[Request]], reason: str) -> None:
        if not self.shape.fits(teams):
            sizes = [players_in(team) for team in teams]
            raise StrategyError(f"made teams of {sizes}, where the pool has {self.shape}")
        lineup = Lineup(teams, reason)
        self._require_waiting(lineup.members)
        objection = self.objection(lineup)
        if objection is not None and self.shape.is_pair:
            raise _forbidden(lineup.members)
        if objection is not None:
            raise StrategyError(f"made a match that the rules forbid: {objection}")
        caller, CURRENT.supervisor = CURRENT.supervisor, None  # no watchdog may cut in from here
        if self.sidelines is None:
            self.conclude(lineup, None)
        else:
            self.sidelines.take(lineup)
        CURRENT.begin(caller)

    def pair(self, a: Request, b: Request, reason: str) -> None:
        """As `match` would do it, but without the lineup, which costs a tenth of a request."""
        if not self.shape.is_pair or self.sidelines is not None:
            self.match([[a], [b]], reason)
            return
        members, now = [a, b] if a.order < b.order else [b, a], self.now
        self._require_waiting(members)
        if not self.rules.allow(members[0], members[1], now):
            raise _forbidden(members)
        caller, CURRENT.supervisor = CURRENT.supervisor, None
        self.account.write_pair(members, now, reason)
        for member in members:
            self._release(member)
        self.rules.note_meeting(members, now)
        self.admission.last_match = now
        CURRENT.begin(caller)

    def objection(self, lineup: Lineup) -> str | None:
        """The first rule that it breaks now, in words."""
        if self.teamwork is not None:
            game = None if lineup.game is None else lineup.game.id
            return self.teamwork.rules.objection(lineup.whole_teams(), self.now, game)
        if not self.shape.fits(lineup.whole_teams()):
            return "they are not one against one"
        a, b = lineup.entries()
        return None if self.rules.allow(a, b, self.now) else "the two may not meet"

    def conclude(self, lineup: Lineup, proposal: str | None) -> None:
        """Make a legal match."""
        now = self.now
        self.account.write_match(lineup, now, proposal)
        for member in lineup.members:
            self._release(member)
        if self.teamwork is None:
            self.rules.note_meeting(lineup.entries(), now)
        else:
            self.teamwork.rules.note_teams(lineup.whole_teams(), now)
        self.admission.last_match = now

    def end(
        self, request: Request, kind: Departure, time: float, reason: str, after: Proposal | None
    ) -> None:
        """Of one that neither the strategy nor a proposal holds any more."""
        self._release(request)
        self.account.write_departure(
            request, kind, time, reason, None if after is None else after.id
        )

    def note_switch(self, leader: str) -> None:
        switches = self._ledger.tally.switches
        switches[leader] = switches.get(leader, 0) + 1

    def deadline(self, input_ended: bool) -> float:
        """When to call `fire`. With no more input, only expiries matter if nobody can pair."""
        aside: float = NEVER if self.sidelines is None else self.sidelines.due()
        if input_ended and aside == NEVER and not self._anyone_can_pair():
            return self.roster.expiries.due
        due = min(aside, min(self.roster.expiries.due, self.supervisor.next_deadline()))
        if self.rechecks.due() < due and self.has_both_sides():
            due = self.rechecks.due()
        return max(due, self.now)

    def fire(self, now: float) -> None:
        """Do the one thing that is due first."""
        self.now = now
        if self.roster.expiries.due <= now:
            self.expire_through(now, now)
        elif self.supervisor.next_deadline() <= now:
            if self.supervisor.has_failed:
                self._queue_anew()
            else:
                self.supervisor.wake(now)
        elif self.rechecks.due() <= now:
            self.rechecks.fire(now)
        elif self.sidelines is not None:
            self.sidelines.fire(now)

    def has_overdue(self, now: float) -> bool:
        """Whether `excuse_downtime` would change anything."""
        sidelines = self.sidelines
        if sidelines is not None and (
            sidelines.checks.open or sidelines.roster.expiries.due <= now
        ):
            return True
        return self.roster.expiries.due <= now

    def excuse_downtime(self, until: float, now: float) -> None:
        """Before older timers fire: expire whoever is due by `until`, and extend ready checks."""
        self.expire_through(until, now)
        if self.sidelines is not None:
            self.sidelines.expire_through(until)
            self.sidelines.checks.extend(until)

    def is_idle(self, now: float) -> bool:
        return not self.waiting and not self.aside and now - self.now >= self.idle_timeout

    def _require_waiting(self, members: list[Request]) -> None:
        for member in members:
            if self._is_vacating or not self.roster.holds(member) or member.due <= self.now:
                raise StrategyError(f"matched {quote(member.id)}, which is not waiting")

    def _queue_anew(self) -> None:
        """Show a new strategy everyone who waits, one by one, as if they came just now."""
        pending = by_arrival(list(self.waiting.values()))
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

    def _release(self, request: Request) -> None:
        if self.sidelines is None:
            self.roster.remove(request)
        else:
            self.sidelines.forget(request)
        self._note_departure(request)

    def _note_departure(self, request: Request) -> None:
        self._ledger.waiting -= 1
        self.supervisor.note_progress()
        if request.stamp is not None:
            self.departures.add(request.id, request.stamp, self.now)


def _forbidden(pair: list[Request]) -> StrategyError:
    ids = " and ".join([quote(member.id) for member in pair])
    return StrategyError(f"matched {ids}, which the rules forbid")
