"""A shard's decisions and dead letters, as records that their topics will take."""

import logging
import time
from typing import NamedTuple

import msgspec

from streammatch.errors import quote
from streammatch.kafka.batches import Headers
from streammatch.kafka.connection import TOO_LARGE
from streammatch.kafka.context import Context
from streammatch.kafka.corrections import InvalidRecordError
from streammatch.kafka.shard import Work
from streammatch.kafka.transactions import Transaction, WriteError

log = logging.getLogger(__name__)

_MAX_KEY_BYTES = 4096
_FRAMING = 128  # bytes around the only record of a batch
_LETTER_OVERHEAD = 16 * 1024  # for a dead letter's key and headers
_LEAST_LIMIT = 2048
_NO_LIMIT = 2**31
_CEILING_LIFETIME = 600.0  # seconds, since a hidden limit may be raised unseen
_decode_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


class _Ceiling(NamedTuple):
    """A size that a topic has been found to keep to, while its setting was `described`."""

    size: int
    described: int | None
    until: float


class Outputs:
    """It outlives a shard's failures: where a topic's settings are hidden, refusals teach it."""

    def __init__(self, context: Context, shard: int) -> None:
        self._context = context
        self._output = context.partition_of(context.kafka.output, shard)
        self._letters = context.partition_of(context.kafka.dead_letter_topic, shard)
        self._written = {partition.topic for partition in context.written_by(shard)}
        self._ceilings: dict[str, _Ceiling] = {}
        self._keyed: set[str] = set()

    def batch_bytes(self) -> int:
        """The size up to which records are put together, and state is cut apart."""
        smallest = max(_LEAST_LIMIT, min(map(self._limit, self._written)))
        return min(self._context.topology.batch_bytes, smallest // 2)

    def chunk_bytes(self, topic: str) -> int:
        """The most that one record of a topic can hold."""
        return max(_LEAST_LIMIT, self._limit(topic)) - 2 * _FRAMING

    async def learn(self, refusal: WriteError) -> None:
        """Call it as soon as the refusal has come, before anyone has changed the topic."""
        topic, watch = refusal.partition.topic, self._context.watch
        described_then = watch.settings(topic).record_limit
        await watch.refresh()
        described = watch.settings(topic).record_limit
        is_unexplained = described == described_then and refusal.size <= (described or _NO_LIMIT)
        if isinstance(refusal.cause, InvalidRecordError):
            self._keyed.add(topic)
        elif isinstance(refusal.cause, TOO_LARGE) and is_unexplained:
            size = max(_LEAST_LIMIT, min(refusal.size, self._limit(topic)) * 3 // 4)
            self._ceilings[topic] = _Ceiling(size, described, time.monotonic() + _CEILING_LIFETIME)

    def add(self, transaction: Transaction, work: Work) -> None:
        surely_fits = self._limit(self._output.topic) // 2 - _FRAMING
        needs_key = self._needs_key(self._output.topic)
        avro = self._context.formats.avro
        for pool, text, traces in work.decisions:
            lines = text.split(b"\n")[:-1]
            values = lines if avro is None else list(map(avro.encode, lines))
            is_short = avro is None and len(text) < surely_fits
            is_small = is_short or max(map(len, values)) < surely_fits
            if is_small and not traces and (pool is not None or not needs_key):
                transaction.add(self._output, values, key=pool)
                continue
            for line, encoded in zip(lines, values, strict=True):
                key = _id_of(line).encode() if pool is None and needs_key else pool
                self._add_decision(transaction, line, encoded, key, traces)
        for decision, key, value, own in work.dead_letters:
            fields = ("cause", "reason", "topic", "partition", "offset")
            headers = {name: getattr(decision, name) for name in fields}
            self._add_letter(transaction, decision.id, key, value, headers, own)

    def _add_decision(
        self,
        transaction: Transaction,
        line: bytes,
        value: bytes,
        key: bytes | None,
        traces: list[tuple[str, bytes]],
    ) -> None:
        """One that is too large goes without its `data`, and whole to the dead letters."""
        topic, limit = self._output.topic, self._limit(self._output.topic) - _size_of(traces)
        if (
            len(value) + len(key or b"") + _FRAMING < limit
            or transaction.size_alone(value, key) <= limit  # once compressed
            or (fields := _decode_fields(line)).pop("data", None) is None
        ):
            transaction.add(self._output, [value], key, traces)
            return
        id = _id_of(line)
        reason = f"decision {quote(id)} has {len(value)} bytes, and topic {topic} takes {limit}"
        log.warning("%s; it is published without its data", reason)
        marked = [*traces, ("truncated_from", str(len(value)).encode())]
        shorter, avro = msgspec.json.encode(fields), self._context.formats.avro
        transaction.add(self._output, [avro.encode(shorter) if avro else shorter], key, marked)
        headers = {"cause": "decision_too_large", "reason": reason, "topic": topic, "decision": id}
        self._add_letter(transaction, id, key, line, headers, traces)

    def _add_letter(
        self,
        transaction: Transaction,
        id: str,
        key: bytes | None,
        value: bytes | None,
        headers: dict[str, object] | dict[str, str],
        own: Headers,
    ) -> None:
        topic = self._letters.topic
        listed = [(name, str(content).encode()) for name, content in headers.items()]
        room = min(self._context.topology.dead_letter_bytes, self._limit(topic) - _LETTER_OVERHEAD)
        kept = _that_fit(own, max(_LEAST_LIMIT // 4, room - len(value or b""), room // 2))
        if len(kept) < len(own):
            listed.append(("headers_dropped", str(len(own) - len(kept)).encode()))
        room -= _size_of(kept)
        if value and len(value) > room:
            listed.append(("truncated_from", str(len(value)).encode()))
            value = value[: max(0, room)]
        if key is None and self._needs_key(topic):
            key = id.encode()
        key = key and key[: min(_MAX_KEY_BYTES, self._limit(topic) // 4)]
        # Of two headers with one name, readers take the last.
        transaction.add(self._letters, [value], key, [*kept, *listed])

    def _limit(self, topic: str) -> int:
        described = self._context.watch.settings(topic).record_limit
        ceiling = self._ceilings.get(topic)
        if ceiling and ceiling.described == described and time.monotonic() < ceiling.until:
            return min(ceiling.size, described or _NO_LIMIT)
        return described or _NO_LIMIT

    def _needs_key(self, topic: str) -> bool:
        return topic in self._keyed or self._context.watch.settings(topic).compacted


def _size_of(headers: Headers) -> int:
    return sum(len(name.encode()) + len(content or b"") + 8 for name, content in headers)


def _that_fit(headers: Headers, room: int) -> Headers:
    kept = []
    for header in headers:
        if (size := _size_of([header])) <= room:
            kept.append(header)
            room -= size
    return kept


def _id_of(line: bytes) -> str:
    return msgspec.json.decode(_decode_fields(line)["id"], type=str)
