"""Events from JSON. A block of plain events is read without any Python code for each line."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import dropwhile
from operator import attrgetter
from typing import TYPE_CHECKING, Any, cast

import msgspec
from msgspec import Raw, Struct

from streammatch.errors import EventError, quote
from streammatch.eventlog.content import EventBatch, Stretch
from streammatch.eventlog.json_text import BAD_JSON, Blocks, filled_lines
from streammatch.eventlog.time_reader import TimeReader
from streammatch.events import MAX_EVENT_BYTES, Event, decode_lines, decode_or_error, encode_json
from streammatch.events.timestamps import MILLISECONDS_FROM
from streammatch.tables.text import GARBLED, Block, TextFile, is_garbled

if TYPE_CHECKING:
    from streammatch.config.mapping import CellSettings

RECORDING_FORMAT = 1


class _PlainTimes(Struct, gc=False):
    time: float
    since: float | None = None


class _WrittenTimes(Struct, gc=False):
    time: float | str | None = None
    since: float | str | None = None


class _RecordingHeader(Struct):
    type: str
    format: Any = None


_decode_plain_times = msgspec.json.Decoder(_PlainTimes).decode_lines
_decode_times = msgspec.json.Decoder(_WrittenTimes).decode
_decode_fields = msgspec.json.Decoder(dict[str, Raw]).decode
_time = attrgetter("time")


def is_recording(file: TextFile, blocks: Blocks) -> bool:
    """Whether the first line says that `record` wrote this log. A newer format is refused."""
    _, block = next(_from_first_text(blocks), Block((), b""))
    try:
        header = msgspec.json.decode(block.lstrip().partition(b"\n")[0], type=_RecordingHeader)
    except BAD_JSON:
        return False
    if header.type == "recording" and header.format != RECORDING_FORMAT:
        raise file.error(
            f"this recording has format {quote(header.format)}, and this release reads format "
            f"{RECORDING_FORMAT}; upgrade streammatch to replay it"
        )
    return header.type == "recording"


class JsonEvents:
    """A log whose objects are events as they stand."""

    def __init__(
        self,
        file: TextFile,
        blocks: Blocks,
        settings: CellSettings,
        recorded: bool = False,
        overlap: tuple[str, ...] = (),
    ) -> None:
        self._overlap = overlap
        self._source = blocks
        self.recorded = recorded
        self._times = TimeReader(file, settings, self._written_dates)
        self._irregular: set[int] = set()  # the blocks that need a look at each line

    def survey(self) -> Iterator[Stretch]:
        for index, block in enumerate(self._blocks()):
            times = None if self._times.has_settings else _plain_times(block.text)
            if times is not None and len(times) == len(block.lines):
                yield Stretch(len(times), times)
                continue
            self._irregular.add(index)
            times, count = [], 0
            for line, text in filled_lines(block):
                count += 1
                try:
                    if (written := _decode_times(text).time) is not None:
                        times.append(self._times.read(written, line))
                except BAD_JSON:
                    continue
            yield Stretch(count, times)

    def batches(self) -> Iterator[EventBatch]:
        for index, block in enumerate(self._blocks()):
            if index not in self._irregular:
                events = decode_lines(block.text, self.recorded, self._overlap)
                if {type(None), EventError}.isdisjoint(map(type, events)):
                    yield EventBatch(cast("list[Event | EventError]", events), block.lines)
                    continue
            if filled := filled_lines(block):
                yield EventBatch(
                    [self._event(*each) for each in filled], [line for line, _ in filled]
                )

    def _blocks(self) -> Iterator[Block]:
        blocks = _from_first_text(self._source)
        if self.recorded:
            lines, block = next(blocks)
            rest = block.lstrip().partition(b"\n")[2]
            if rest:
                yield Block(lines[-rest.count(b"\n") :], rest)
        yield from blocks

    def _event(self, line: int, text: bytes) -> Event | EventError:
        try:
            event = decode_or_error(self._with_seconds(line, text), self.recorded, self._overlap)
        except EventError as error:
            event = error.with_traceback(None)
        except ValueError as error:
            unread = decode_or_error(text, self.recorded)
            request = unread.request if isinstance(unread, EventError) else unread.id
            event = EventError("bad_time", str(error), request)
        if isinstance(event, EventError):
            if len(text) <= MAX_EVENT_BYTES and is_garbled(text.decode(errors="surrogateescape")):
                return EventError("bad_encoding", GARBLED, event.request)
        elif event.time is None:
            return EventError("bad_time", "time is missing; an event in a log needs one", event.id)
        return event

    def _with_seconds(self, line: int, text: bytes) -> bytes:
        """Write the times as seconds. Bad JSON is left for the decoder to explain."""
        if len(text) > MAX_EVENT_BYTES:
            return text
        try:
            written = _decode_times(text)
        except BAD_JSON:
            return text
        try:
            fields: dict[str, Any] = _decode_fields(text)
        except BAD_JSON as error:
            if self._times.has_settings:  # the decoder might pass it, with its time as written
                raise EventError("malformed", f"not valid JSON ({error})") from None
            return text
        for name, value in (("time", written.time), ("since", written.since)):
            if isinstance(value, str) and not value.strip():
                del fields[name]
            elif value is not None:
                fields[name] = self._times.read(value, line)
        return encode_json(fields)

    def _written_dates(self) -> Iterator[tuple[int, str]]:
        for block in self._blocks():
            for line, text in filled_lines(block):
                with suppress(*BAD_JSON):
                    written = _decode_times(text)
                    for value in (written.time, written.since):
                        if isinstance(value, str):
                            yield line, value.strip()


def _plain_times(block: bytes) -> list[float] | None:
    """The block's times, if all are numbers of seconds."""
    try:
        times: list[float] = list(map(_time, _decode_plain_times(block)))
    except BAD_JSON:
        return None
    ordered = sorted(times)  # quicker than min and max, as it is nearly always sorted
    if ordered and ordered[0] > -MILLISECONDS_FROM and ordered[-1] < MILLISECONDS_FROM:
        return times
    return None


def _from_first_text(blocks: Blocks) -> Iterator[Block]:
    return dropwhile(lambda block: block.text.isspace(), blocks())
