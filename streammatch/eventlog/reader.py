"""A log file as events in time order.

The file is read twice: a quick survey counts the events and checks their order, and then a sorted
log streams in flat memory. An unsorted one goes through `ordering` first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from streammatch.eventlog.content import Content, EventBatch
from streammatch.eventlog.json_events import JsonEvents, is_recording
from streammatch.eventlog.json_text import json_blocks
from streammatch.eventlog.party_rows import with_parties_joined
from streammatch.eventlog.spellings import Spellings
from streammatch.events import Decision
from streammatch.tables.text import HEAD_BYTES, TextFile

if TYPE_CHECKING:
    from streammatch.config import Config
    from streammatch.config.log import FileSettings
    from streammatch.eventlog.ordering import SortedEvents


def open_log(path: Path, config: Config, row_name: str = "row") -> Log:
    """Open JSON, a table, a workbook or Parquet, compressed too; "-" is standard input.

    Raises InputError for a file that cannot be read. Use the result in a `with` statement.
    """
    settings = config.log.of(path)
    file = TextFile(path, settings.encoding)
    try:
        return Log(file, choose_content(file, config, settings, row_name), config)
    except BaseException:
        file.close()
        raise


class Log:
    """An open log.

    `total` counts its events, bad ones too. `recorded` says whether `record` wrote it. `notes`
    tells what was inferred about it; reading the batches may add more.
    """

    def __init__(self, file: TextFile, content: Content | None, config: Config) -> None:
        self._file = file
        self._sorted: SortedEvents | None = None
        self._content = content
        self.name = file.name
        self.notes = file.notes
        self.spellings = Spellings(config, file.note)
        self.recorded = isinstance(content, JsonEvents) and content.recorded
        self.total, self._in_order = _survey(file, content)
        if not self._in_order:
            file.note("the events are not in time order, so they were sorted")
        if not self.total:
            file.note("the log has no events")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()
        if self._sorted is not None:
            self._sorted.close()

    def batches(self) -> Iterator[EventBatch]:
        """Yield every event with its time set, in stable time order; a bad row is an EventError."""
        batches = self._in_time_order()
        if getattr(self._content, "has_party_rows", False):
            batches = with_parties_joined(batches)
        for batch in batches:
            self.spellings.see(batch.events)
            yield batch

    def place(self, line: int) -> str:
        """In words, where one of the batches' lines is."""
        return f"line {line}"

    def located(self, decisions: list[Decision]) -> list[Decision]:
        """The decisions, with each rejection pointing at its place in a file."""
        return decisions

    def _in_time_order(self) -> Iterator[EventBatch]:
        if self._content is None:
            return iter(())
        if self._in_order:
            return self._content.batches()
        if self._sorted is None:
            from streammatch.eventlog.ordering import SortedEvents

            try:
                self._sorted = SortedEvents(self._content.batches())
            except OSError as error:
                raise self._file.error(f"no room to sort it in TMPDIR: {error.strerror}") from None
        return self._sorted.batches()


def choose_content(
    file: TextFile, config: Config, settings: FileSettings, row_name: str = "row"
) -> Content | None:
    """None for an empty file."""
    blocks = None
    if file.kind() == "text":
        head = file.head()
        if not head.strip():
            if len(head) >= HEAD_BYTES:
                raise file.error("it starts with over 64 kB of blank lines")
            return None
        blocks = json_blocks(file, head)
    if blocks is not None and is_recording(file, blocks):
        return JsonEvents(file, blocks, type(settings)(), recorded=True)
    if blocks is not None and not settings.events:
        return JsonEvents(file, blocks, settings, overlap=config.overlap_fields())

    from streammatch.eventlog.row_events import RowEvents
    from streammatch.eventlog.rows import ObjectRows, table_rows

    if blocks is None:
        return RowEvents(file, table_rows(file, settings), config, settings, row_name)
    objects = ObjectRows(file, blocks)
    if objects.are_plain_events(settings.events):
        file.note("these are plain events, so [[log.events]] does not apply")
        return JsonEvents(file, blocks, settings, overlap=config.overlap_fields())
    return RowEvents(file, objects, config, settings, row_name)


class _Survey(NamedTuple):
    total: int
    in_order: bool


def _survey(file: TextFile, content: Content | None) -> _Survey:
    total, in_order, latest = 0, True, -math.inf
    if content is not None:
        file.check_whole()
        for events, times in content.survey():
            total += events
            if times and in_order:
                in_order = latest <= times[0] and times == sorted(times)
                latest = times[-1]
    return _Survey(total, in_order)
