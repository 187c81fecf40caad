"""A stable sort by time in bounded memory: sorted runs go to a temporary file and are merged."""

import heapq
import math
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import itemgetter
from typing import IO, NamedTuple

from streammatch.errors import EventError
from streammatch.eventlog.content import EventBatch, RowError
from streammatch.events import Event

_RUN_EVENTS = 250_000
_RUN_BATCHES = 400  # bounds a run of few but large events
_PAGES_IN_RUN = 256
_BATCH_EVENTS = 1000


class _Rejection(NamedTuple):
    """An `EventError` in a form that can be pickled."""

    cause: str
    message: str
    request: str | None
    time: float | None


# Time, line and event. A plain tuple, as millions are pickled and a named one takes far longer.
_Entry = tuple[float, int, Event | _Rejection]
_time = itemgetter(0)
_TIMED = (Event, RowError)


class SortedEvents:
    """The events in time order. A bad row without a time stays behind the event before it."""

    def __init__(self, batches: Iterable[EventBatch]) -> None:
        self._spill: IO[bytes] | None = None
        self._spilled: list[list[int]] = []  # for each run, where its pages start
        self._run: list[_Entry] = []
        try:
            self._gather(batches)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._spill is not None:
            self._spill.close()

    def batches(self) -> Iterator[EventBatch]:
        entries = iter(heapq.merge(*map(self._read_run, self._spilled), self._run, key=_time))
        while page := list(islice(entries, _BATCH_EVENTS)):
            events: list[Event | EventError] = [
                RowError(*item) if isinstance(item, _Rejection) else item for _, _, item in page
            ]
            yield EventBatch(events, [line for _, line, _ in page])

    def _gather(self, batches: Iterable[EventBatch]) -> None:
        time = -math.inf
        held = 0
        for events, lines in batches:
            if len(self._run) >= _RUN_EVENTS or held >= _RUN_BATCHES:
                self._write_run()
                held = 0
            held += 1
            for event, line in zip(events, lines, strict=True):
                if isinstance(event, _TIMED) and event.time is not None:
                    time = event.time
                if isinstance(event, EventError):
                    rejection = _Rejection(
                        event.cause, event.message, event.request, getattr(event, "time", None)
                    )
                    self._run.append((time, line, rejection))
                else:
                    self._run.append((time, line, event))
        self._run.sort(key=_time)

    def _write_run(self) -> None:
        self._spill = self._spill or tempfile.TemporaryFile()  # noqa: SIM115
        self._run.sort(key=_time)
        size = len(self._run) // _PAGES_IN_RUN + 1
        offsets = []
        for start in range(0, len(self._run), size):
            offsets.append(self._spill.tell())
            pickle.dump(self._run[start : start + size], self._spill)
        self._spilled.append(offsets)
        self._run = []

    def _read_run(self, offsets: list[int]) -> Iterator[_Entry]:
        assert self._spill is not None
        for offset in offsets:
            self._spill.seek(offset)
            yield from pickle.load(self._spill)
