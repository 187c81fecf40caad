"""Several logs as one, in time order. At equal times the log that was named first comes first."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from streammatch.errors import EventError, InputError, quote
from streammatch.eventlog.content import EventBatch
from streammatch.eventlog.reader import Log, open_log
from streammatch.events import Decision, Event

if TYPE_CHECKING:
    from streammatch.config import Config

MAX_LOGS = 200  # each holds open files, and a batch of events
_LINES_IN_A_LOG = 10**12  # a merged line is the log's number times this, plus its own line
_BATCH_EVENTS = 1000


@contextmanager
def open_logs(paths: Sequence[Path], config: Config) -> Iterator[Log | MergedLogs]:
    if len(paths) > MAX_LOGS:
        raise InputError(f"{len(paths)} logs are more than the limit of {MAX_LOGS}")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a log is named twice")
    with ExitStack() as opened:
        if len(paths) == 1:
            yield opened.enter_context(open_log(paths[0], config))
            return
        stems = [path.name.partition(".")[0].strip("-") or "input" for path in paths]
        if len(set(stems)) < len(stems):
            stems = [f"{stem}{number}" for number, stem in enumerate(stems, 1)]
        logs = [
            opened.enter_context(open_log(path, config, f"{stem}-row"))
            for path, stem in zip(paths, stems, strict=True)
        ]
        used = {config.log.pattern_for(path) for path in paths}
        yield MergedLogs(logs, [pattern for pattern in config.log.files if pattern not in used])


class MergedLogs:
    """Used like a `Log`. `unused` are the entries of `[log.files]` that name none of them."""

    recorded = False

    def __init__(self, logs: list[Log], unused: list[str]) -> None:
        self._logs = logs
        self._unused = unused
        self.total = sum(log.total for log in logs)
        for log in logs:
            if log.recorded:
                raise InputError(f"{log.name}: a recording holds a daemon's state; replay it alone")
            log.spellings = logs[0].spellings

    @property
    def notes(self) -> list[str]:
        unused = [f"[log.files] has {quote(each)}, which names no log" for each in self._unused]
        return [*unused, *(f"{log.name}: {note}" for log in self._logs for note in log.notes)]

    def batches(self) -> Iterator[EventBatch]:
        merged = iter(heapq.merge(*map(self._entries, range(len(self._logs))), key=itemgetter(0)))
        while page := list(islice(merged, _BATCH_EVENTS)):
            yield EventBatch([event for _, event, _ in page], [line for _, _, line in page])

    def place(self, line: int) -> str:
        number, own_line = divmod(line, _LINES_IN_A_LOG)
        return f"{self._logs[number].name}, line {own_line}"

    def located(self, decisions: list[Decision]) -> list[Decision]:
        return [each if each.line is None else self._located(each, each.line) for each in decisions]

    def _located(self, rejection: Decision, line: int) -> Decision:
        reason = self.place(line) + rejection.reason.removeprefix(f"line {line}")
        return msgspec.structs.replace(rejection, reason=reason, line=line % _LINES_IN_A_LOG)

    def _entries(self, number: int) -> Iterator[tuple[float, Event | EventError, int]]:
        """A bad row without a time stays behind the event before it."""
        latest = -math.inf
        for events, lines in self._logs[number].batches():
            for event, line in zip(events, lines, strict=True):
                if (time := getattr(event, "time", None)) is not None:
                    latest = time
                yield latest, event, number * _LINES_IN_A_LOG + line
