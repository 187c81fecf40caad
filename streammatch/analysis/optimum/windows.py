"""Which requests a log admits, and the time window in which each could be matched."""

from collections.abc import Iterable
from dataclasses import dataclass

from streammatch.config import Config, build_engine
from streammatch.domain.request import Request
from streammatch.errors import EventError
from streammatch.events import Event
from streammatch.matcher.engine import NOT_WAITING
from streammatch.timers import NEVER

BEYOND_THE_OPTIMUM = ("update", "backfill")


@dataclass(slots=True)
class Window:
    """A request, its pool's arrival number `start`, can meet those numbered below `end` that come
    before it is due. If it meets none, it `leaves`: by its ttl, a cancel or the end of the log.
    """

    request: Request
    leaves: float
    start: int
    end: float = NEVER


class _PoolWindows:
    """One pool's windows, and those of them that a cancel may still name."""

    def __init__(self) -> None:
        self.windows: list[Window] = []
        self._by_id: dict[str, Window] = {}
        self._by_owner: dict[str, list[Window]] = {}

    def admit(self, request: Request) -> None:
        if earlier := self._by_id.get(request.id):  # its id is free again, so it has gone
            earlier.end = min(earlier.end, len(self.windows))
        window = self._by_id[request.id] = Window(request, request.due, len(self.windows))
        self.windows.append(window)
        for owner in request.owners():
            self._by_owner.setdefault(owner, []).append(window)

    def cancel(self, event: Event, now: float) -> None:
        if event.id is not None:
            named = [self._by_id[event.id]] if event.id in self._by_id else []
        elif event.owner is not None:
            named = self._by_owner.pop(event.owner, [])
        else:
            named, self._by_id, self._by_owner = list(self._by_id.values()), {}, {}
        for window in named:
            if window.end == NEVER:
                window.end = len(self.windows)
                window.leaves = min(window.leaves, now)


def windows_by_pool(
    events: Iterable[Event | EventError], config: Config, recorded: bool
) -> dict[str, list[Window]]:
    """The matcher itself says what is admitted.

    Whether a reused id is still waiting depends on the strategy. `immediate` is asked, as it frees
    ids soonest.
    """
    engine = build_engine(config.with_strategy("immediate"), recorded)
    pools: dict[str, _PoolWindows] = {}
    for event in events:
        if isinstance(event, EventError) or event.time is None or event.type in BEYOND_THE_OPTIMUM:
            continue
        try:
            engine.submit(event, event.time)
            admitted = event.type == "request"
        except EventError as error:
            if error.cause != NOT_WAITING:  # a cancel that is too late for this strategy counts
                continue
            admitted = False
        engine.take()
        if admitted:
            admission = engine.pools[event.pool].admission
            request = admission.request_from(event, order=0, now=engine.clock)
            pools.setdefault(event.pool, _PoolWindows()).admit(request)
        elif event.type == "cancel" and event.pool in pools:
            pools[event.pool].cancel(event, engine.clock)
    for pool in pools.values():
        for window in pool.windows:
            if window.leaves == NEVER:
                window.leaves = engine.clock
    return {name: pool.windows for name, pool in pools.items()}
