"""What a running daemon knows about itself: its totals, and whether it is making progress."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from streammatch.matcher.engine import Engine
from streammatch.matcher.pool import Pool
from streammatch.matcher.tally import Histogram, Tally
from streammatch.tables.names import LookAlikes

log = logging.getLogger(__name__)

DEAD_AFTER = 300.0  # seconds for which work may overrun its own time limit


class _Concern(NamedTuple):
    message: str
    since: float
    patience: float
    dead_after: float


class Monitor:
    """A concern is work in progress, or a failure. One that outlasts its patience makes the daemon
    not ready. Only work that is stuck makes it not alive: a restart would not bring Kafka back.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.engines: dict[int, Engine] = {}  # by shard
        self.tally = Tally()  # on Kafka: of committed decisions only
        self.lateness = Histogram()
        self.commits = Histogram()
        self.restores = Histogram()
        self.failures = 0
        self.forwarded = 0
        self.lag: Callable[[], int] = lambda: 0
        self.blocked: Callable[[], int] = lambda: 0
        self.failing_shards: set[int] = set()
        self._clock = clock
        self._pool_names = LookAlikes("pools", log.warning)
        self._concerns: dict[str, _Concern] = {}

    def watch(self, shard: int, engine: Engine) -> None:
        self.engines[shard] = engine
        self._pool_names.see_all([*engine.specs.named, *engine.pools])
        engine.on_new_pool = self._pool_names.see

    def pools(self) -> Iterator[Pool]:
        for engine in self.engines.values():
            yield from engine.pools.values()

    def worry(self, key: str, message: str, patience: float = 0.0) -> None:
        """Raise a concern. Raising it again changes its message but not its age."""
        since = self._concerns[key].since if key in self._concerns else self._clock()
        self._concerns[key] = _Concern(message, since, patience, math.inf)

    def relax(self, key: str) -> None:
        self._concerns.pop(key, None)

    @contextmanager
    def doing(self, work: str, patience: float = 0.0, limit: float = 0.0) -> Iterator[None]:
        """A concern while work lasts that gives up by itself after `limit` seconds."""
        self._concerns[work] = _Concern(work, self._clock(), patience, limit + DEAD_AFTER)
        try:
            yield
        finally:
            self.relax(work)

    def why_not_ready(self, for_at_least: float = 0.0) -> list[str]:
        return self._older_than(lambda concern: max(concern.patience, for_at_least))

    def why_not_alive(self) -> list[str]:
        return self._older_than(lambda concern: concern.dead_after)

    def _older_than(self, seconds: Callable[[_Concern], float]) -> list[str]:
        now = self._clock()
        return [
            f"{concern.message} (for {now - concern.since:.0f} s)"
            for concern in self._concerns.values()
            if now - concern.since >= seconds(concern)
        ]
