"""The fault boundary around a pool's strategy. Every call of a strategy is made from here.

A strategy fails if it raises, breaks the protocol, keeps asking to be woken to no end, or does not
return (which a watchdog must tell: see `CURRENT`). Then:

1. It is called no more. Matches that it has made stand.
2. At the same moment, after any expiries, the pool is queued anew under a successor.
3. After a first fault the successor is a fresh instance. After a second, or a spin, it is
   `immediate`; and should that fail too, nobody is matched, but requests still expire.
4. The first arrival after a probation brings the configured strategy back. Each further fault
   doubles the probation, and a probation without a fault wipes the slate.

All this follows the pool's own time, so a replay or a restore takes the same course.
"""

import logging
from typing import Any, Final

import msgspec

from streammatch.errors import Overrun, StrategyError, describe, quote
from streammatch.matcher.ledger import Ledger
from streammatch.matcher.spec import StrategySpec
from streammatch.strategies.base import Arena, Request, Strategy
from streammatch.strategies.immediate import Immediate
from streammatch.strategies.teams.immediate import ImmediateTeams
from streammatch.timers import NEVER

log = logging.getLogger(__name__)

# Who serves the pool.
CONFIGURED: Final = 0
IMMEDIATE: Final = 1
IDLE: Final = 2

_PROBATION: Final = 600.0  # seconds
_STRIKES: Final = 2
_LONGEST_DOUBLING: Final = 20
# Without an event or a decision in between. In a crowd, each request is allowed some more.
_WAKES_AT_ONE_MOMENT: Final = 100_000
_WAKES_IN_A_ROW: Final = 1_000_000
_WAKES_FOR_EACH_REQUEST: Final = 200
_CROWD: Final = 10_000  # each so many waiting add one more timeout


class Current:
    """The call in progress, for a watchdog that looks in from a signal handler."""

    def __init__(self) -> None:
        self.supervisor: Supervisor | None = None
        self.number = 0  # changes with each call, and with each match within one
        self.is_watched = False

    def begin(self, supervisor: "Supervisor | None") -> None:
        self.supervisor = supervisor
        self.number += 1


CURRENT: Final = Current()


class _Idle(Strategy):
    """Matches nobody."""

    def add(self, request: Request, now: float) -> None:
        pass

    def explain(self, request: Request, now: float) -> str:
        return "nobody is being matched in this pool"


class Supervisor:
    """While `has_failed`, the pool must queue its requests anew after a call to `start`."""

    def __init__(self, pool: Arena, pool_name: str, spec: StrategySpec, ledger: Ledger) -> None:
        self.strategy: Strategy = _Idle(pool)
        self.has_failed = False
        self.serving: int = CONFIGURED
        self.strikes = 0
        self.probation_ends: float = NEVER
        self._pool = pool
        self._pool_name = pool_name
        self._spec = spec
        self._ledger = ledger
        self._idle_wakes = 0
        self._wakes_now = 0
        self._woken_at: float = -NEVER

    def start(self) -> None:
        """Make a new instance of the strategy that is to serve."""
        self.has_failed = False
        CURRENT.begin(self)
        try:
            if self.serving == CONFIGURED:
                self.strategy = self._spec.make(self._pool)
            elif self.serving == IDLE:
                self.strategy = _Idle(self._pool)
            elif self._pool.shape.is_pair:
                self.strategy = Immediate(self._pool)
            else:
                self.strategy = ImmediateTeams(self._pool)
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None

    def end_probation(self) -> bool:
        """True if the configured strategy is to take over again."""
        if self.serving == CONFIGURED:
            self.strikes, self.probation_ends = 0, NEVER
            return False
        self.serving, self.probation_ends = CONFIGURED, self._pool.now + _PROBATION
        log.info("pool %s goes back to %s", quote(self._pool_name), quote(self._spec.name))
        return True

    def name(self) -> str:
        """Of the strategy that serves."""
        if self.serving == CONFIGURED:
            return self._spec.name
        return "immediate" if self.serving == IMMEDIATE else "none"

    def timeout(self) -> float:
        """The seconds that one call may take."""
        return self._spec.timeout * (1 + len(self._pool.waiting) / _CROWD)

    def note_progress(self) -> None:
        """A request has come or gone."""
        self._idle_wakes = self._wakes_now = 0

    def add(self, request: Request, now: float) -> None:
        CURRENT.begin(self)
        try:
            self.strategy.add(request, now)
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None

    def remove(self, request: Request, now: float) -> None:
        CURRENT.begin(self)
        try:
            self.strategy.remove(request, now)
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None

    def withdraw(self, request: Request, now: float) -> None:
        CURRENT.begin(self)
        try:
            self.strategy.withdraw(request, now)
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None

    def resume(self, request: Request, now: float) -> None:
        CURRENT.begin(self)
        try:
            self.strategy.resume(request, now)
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None

    def before_update(self, request: Request, now: float) -> None:
        CURRENT.begin(self)
        try:
            self.strategy.before_update(request, now)
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None

    def after_update(self, request: Request, now: float) -> None:
        CURRENT.begin(self)
        try:
            self.strategy.after_update(request, now)
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None

    def reconsider(self, request: Request, now: float) -> None:
        CURRENT.begin(self)
        try:
            self.strategy.reconsider(request, now)
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None

    def next_deadline(self) -> float:
        """At once, if it has failed."""
        due: float = NEVER
        CURRENT.begin(self)
        try:
            due = self.strategy.next_deadline()
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None
        return -NEVER if self.has_failed else due

    def wake(self, now: float) -> None:
        CURRENT.begin(self)
        try:
            self._count_wake(now)
            self.strategy.wake(now)
        except BaseException as error:
            self._fail(error)
        CURRENT.supervisor = None

    def restore(self, stored: bytes, now: float) -> bool:
        """False if the state does not fit. That is no fault: it may be another release's."""
        CURRENT.begin(self)
        try:
            self.strategy.restore(msgspec.msgpack.decode(stored), now)
        except BaseException as error:
            _require_fault(error)
            name, problem = quote(self._pool_name), describe(error)
            log.warning("pool %s: the strategy's state does not fit: %s", name, problem)
            return False
        CURRENT.supervisor = None
        return not self.has_failed

    def snapshot(self) -> bytes:
        """Empty if there is none to be had. The strategy stays: looking must change nothing."""
        stored = b""
        CURRENT.begin(self)
        try:
            state: Any = self.strategy.snapshot()
            stored = b"" if self.has_failed else _encode(state)
        except BaseException as error:
            _require_fault(error)
            self._report(error, "a restore will queue its requests anew")
        CURRENT.supervisor = None
        return stored

    def explain(self, request: Request, now: float) -> str:
        CURRENT.begin(self)
        try:
            sentence = self.strategy.explain(request, now)
        except BaseException as error:
            _require_fault(error)
            sentence = f"the strategy cannot say: {describe(error)}"
            log.warning("pool %s: %s", quote(self._pool_name), sentence)
        CURRENT.supervisor = None
        if self.serving == CONFIGURED:
            return sentence
        return f"{sentence}, as strategy {quote(self._spec.name)} has failed"

    def _count_wake(self, now: float) -> None:
        self._wakes_now = self._wakes_now + 1 if now == self._woken_at else 1
        self._woken_at = now
        self._idle_wakes += 1
        if self._idle_wakes <= _WAKES_AT_ONE_MOMENT:
            return
        more = _WAKES_FOR_EACH_REQUEST * len(self._pool.waiting)
        if self._wakes_now > _WAKES_AT_ONE_MOMENT + more:
            raise Overrun(f"keeps asking to be woken at {now}")
        if self._idle_wakes > _WAKES_IN_A_ROW + more:
            raise Overrun(f"was woken {self._idle_wakes:,} times in a row, and matched nobody")

    def _fail(self, error: BaseException) -> None:
        _require_fault(error)
        self.strategy, self.has_failed = _Idle(self._pool), True
        self.note_progress()
        self._ledger.replacements += 1
        self.strikes += 1
        if isinstance(error, Overrun):  # a second try would hold up every other pool again
            self.strikes = max(self.strikes, _STRIKES)
        doublings = min(max(0, self.strikes - _STRIKES), _LONGEST_DOUBLING)
        self.probation_ends = self._pool.now + _PROBATION * (1 << doublings)
        if self.strikes < _STRIKES:
            self._report(error, "the pool goes on under a fresh instance")
        elif self.serving == CONFIGURED:
            self._report(error, "the pool goes on under 'immediate' for now")
            self.serving = IMMEDIATE
        else:
            self._report(error, "the pool's requests wait, and may expire")
            self.serving = IDLE

    def _report(self, error: BaseException, consequence: str) -> None:
        name = self.name()
        is_worded = isinstance(error, StrategyError | Overrun)
        what = str(error) if is_worded else f"raised {describe(error)}"
        fault = StrategyError(f"strategy {quote(name)} in pool {quote(self._pool_name)} {what}")
        fault.__cause__ = error
        self._ledger.last_fault = fault
        faults = self._ledger.tally.faults
        faults[name] = faults.get(name, 0) + 1
        fields = {"pool": self._pool_name, "strategy": name}
        log.error("%s; %s", fault, consequence, extra={"fields": fields})
        log.debug("where it failed", exc_info=error)


def _require_fault(error: BaseException) -> None:
    """Let Ctrl-C through; and an exit too, unless it is sure to be the strategy's own doing."""
    CURRENT.supervisor = None
    if isinstance(error, Exception | Overrun):
        return
    if isinstance(error, KeyboardInterrupt) or not CURRENT.is_watched:
        raise error


def _encode(state: Any) -> bytes:
    try:
        return msgspec.msgpack.encode(state)
    except TypeError as error:
        raise StrategyError(f"gave a snapshot that is not plain data: {error}") from None
