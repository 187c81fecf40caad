"""One record as one event. Its fields become the cells of a row, which is read as a log's is."""

import logging
import math
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from streammatch.config.models import Config
from streammatch.config.topics import TopicMapping
from streammatch.errors import EventError, InputError, quote
from streammatch.eventlog.columns import FIELDS, LOCATION_FIELDS, RANGE_FIELDS, Binding, Header
from streammatch.eventlog.mapper import RowMapper
from streammatch.eventlog.time_reader import TimeReader
from streammatch.events import ARRIVALS, EVENT_TYPES, Event
from streammatch.events.data import too_deep
from streammatch.tables.numbers import NumberReader
from streammatch.tables.typed_cells import cell_text, to_json
from streammatch.topics.paths import HEADERS, KEY, TIMESTAMP, VALUE, Path, Unset, follow
from streammatch.topics.payloads import Payloads, is_framed

log = logging.getLogger(__name__)

_TRIAL_RECORDS = 100  # a path that none of these has is probably misspelt
_MOST_NOTES = 100
_ZERO_IS_UNSET = ("time", "since", "ttl", "owner", "max_distance", *RANGE_FIELDS)
_EPOCH = datetime.fromtimestamp(0, UTC)
_LATEST_TIMESTAMP = 10**14
_INTEGER_KEYS = 'if keys are binary numbers, set key_format = "integer"'


class _Remarks:
    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._said: set[str] = set()

    def note(self, message: str) -> None:
        if message not in self._said and len(self._said) < _MOST_NOTES:
            self._said.add(message)
            log.warning("topic %s: %s", self._topic, self._reworded(message))

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(self._reworded(message))

    def _reworded(self, message: str) -> str:
        return message.replace("[log]", "the topic's mapping")


class _Fields(Header):
    def describe(self, columns: tuple[int, ...]) -> str:
        return "field " + " and ".join(quote(self.names[column]) for column in columns)


class _PlainNumbers(NumberReader):
    """A record alone cannot show what 1,500 means."""

    def parse(self, cell: str) -> float:
        try:
            number = math.nan if "_" in cell else float(cell)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise ValueError(f"{quote(cell)} is not a finite number")
        return number


class RecordMapper:
    """A field that the mapping does not mention is read under its own name."""

    def __init__(
        self, topic: str, mapping: TopicMapping, config: Config, payloads: Payloads
    ) -> None:
        self._topic = topic
        self._mapping = mapping
        self._payloads = payloads
        self._remarks = remarks = _Remarks(topic)
        self._names: list[str] = []
        self._binding = binding = self._bind(config)
        self._data = binding.columns.pop("data", ())  # it keeps its types
        self._paths = [Path.parse(name) for name in self._names]
        self._cell_columns = [at for at in range(len(self._names)) if at not in self._data]
        self._unset_if_zero = {
            at for name in _ZERO_IS_UNSET for at in binding.columns.get(name, ())
        }
        self._parts = {path.part for path in self._paths}
        self._key_has_fields = any(path.part == KEY and path.steps for path in self._paths)
        self._unseen = set(map(str, mapping.named_columns()))
        self._needs_fields = not any(name == VALUE or name[0].isdecimal() for name in self._unseen)
        self._trials_left = _TRIAL_RECORDS
        self._cancel = Binding(
            columns={"id": binding.columns["id"], **_of_pool(binding.columns)},
            constants={"type": "cancel", **_of_pool(binding.constants)},
            id_prefix=binding.id_prefix,
            values=_of_pool(binding.values),
        )
        self._mapper = RowMapper(
            remarks,
            _Fields(remarks, None, self._names),
            config,
            _PlainNumbers(remarks, ",", ".", tuple),
            TimeReader(remarks, mapping, tuple),
            mapping.blanks or (),
            is_live=True,
        )

    def event(self, partition: int, record: Any) -> Event | None:
        """None if the record is to be passed over. Raises `EventError` or `SchemaNeeded`."""
        binding = self._binding
        if not record.value:
            if self._mapping.tombstones == "skip":
                return None
            if self._mapping.tombstones == "reject":
                raise EventError("malformed", "the record has no value; see `tombstones`")
            binding = self._cancel
        parts = self._parts_of(record)
        values = [follow(parts[path.part], path.steps) for path in self._paths]
        if self._trials_left and record.value:
            self._review(values, parts[VALUE])
        try:
            row = self._row(values)
            if self._mapper.skips(binding, row):
                return None
            event = self._mapper.event(binding, row, record.offset, None)
            if isinstance(event, EventError):
                raise event
            changes = self._data_of(values) if record.value else {}
        except RecursionError:
            raise too_deep() from None
        except InputError as error:  # what would stop the reading of a log
            raise EventError("bad_time", str(error)) from None
        if event.id is None and event.type in ARRIVALS:
            changes["id"] = f"{binding.id_prefix}{self._topic}-{partition}-{record.offset}"
        return msgspec.structs.replace(event, **changes) if changes else event

    def _bind(self, config: Config) -> Binding:
        mapping = self._mapping
        binding = Binding.of(mapping)
        settled = {*binding.named, *mapping.set, "party"}
        if settled.intersection(LOCATION_FIELDS):
            settled.update(LOCATION_FIELDS)
        is_foreign = binding.named or mapping.set
        if is_foreign and "type" not in mapping.values:
            settled.add("type")  # there it is a type of trip, or of customer
        for name in FIELDS:
            if name in binding.named or name not in settled:
                given = getattr(mapping, name) or name
                paths = given if isinstance(given, tuple) else (given,)
                binding.columns[name] = tuple(map(self._column_for, paths))
        for name in config.overlap_fields():
            binding.lists[name] = self._column_for(str(mapping.overlap.get(name, name)))
        return binding

    def _column_for(self, path: str) -> int:
        self._names.append(path)
        return len(self._names) - 1

    def _parts_of(self, record: Any) -> dict[str, object]:
        parts: dict[str, object] = dict.fromkeys(self._parts)
        if record.value:
            parts[VALUE] = value = self._payloads.decode(record.value, "value")
            if self._needs_fields and not isinstance(value, dict):
                raise EventError("malformed", f"the value has no fields: {quote(value)}")
        if KEY in parts and record.key:
            parts[KEY] = self._key(record.key)
        if HEADERS in parts:
            parts[HEADERS] = {
                name: content and content.decode("utf-8", "surrogateescape")
                for name, content in record.headers
            }
        if TIMESTAMP in parts and 0 < record.timestamp < _LATEST_TIMESTAMP:
            parts[TIMESTAMP] = _EPOCH + timedelta(milliseconds=record.timestamp)
        return parts

    def _key(self, key: bytes) -> object:
        if self._mapping.key_format == "integer":
            if len(key) not in (2, 4, 8):
                raise EventError("malformed", f"the key is not a binary number: {quote(key)}")
            return int.from_bytes(key, signed=True)
        try:
            if self._key_has_fields or is_framed(key) or key[0] == key[-1] == ord('"'):
                return self._payloads.decode(key, "key")
            if not (text := key.decode(errors="replace")).isprintable() or "\ufffd" in text:
                raise EventError("bad_encoding", f"the key is not text: {quote(key)}")
        except EventError as error:
            advice = f"; {_INTEGER_KEYS}" if len(key) in (4, 8) else ""
            raise EventError(error.cause, error.message + advice) from None
        return text

    def _row(self, values: list[object]) -> list[str]:
        row = [""] * len(values)
        for at in self._cell_columns:
            value = values[at]
            if value is not None and not (value is Unset.ZERO and at in self._unset_if_zero):
                row[at] = "NaN" if value != value else cell_text(value)
        return row

    def _data_of(self, values: list[object]) -> dict[str, Any]:
        found = {self._names[at]: values[at] for at in self._data}
        data = found if len(found) > 1 else next(iter(found.values()), None)
        try:
            return {} if data is None else {"data": msgspec.Raw(to_json(data))}
        except UnicodeEncodeError:
            raise EventError("bad_encoding", "data is not valid UTF-8") from None

    def _review(self, values: list[object], whole: object) -> None:
        self._trials_left -= 1
        self._unseen -= {
            name for name, value in zip(self._names, values, strict=True) if value is not None
        }
        for name in () if self._trials_left else sorted(self._unseen):
            self._remarks.note(f"none of the first {_TRIAL_RECORDS} records has {quote(name)}")
        is_unread = "type" not in self._binding.columns and "type" not in self._binding.constants
        if is_unread and follow(whole, ("type",)) in EVENT_TYPES[1:]:
            self._remarks.note('every record is a request; map type = "type" to read that field')


def _of_pool(by_field: dict[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in by_field.items() if name == "pool"}
