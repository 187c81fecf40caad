"""A record's value or key as plain objects: from JSON, or from the registry's wire format.

That format is a zero byte, the schema's id in four bytes, and then Avro, Protobuf or JSON.
"""

import time
from codecs import BOM_UTF8
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import anyio
import msgspec

from streammatch.errors import EventError, missing_extra, quote
from streammatch.events.codec import NEEDS_A_REGISTRY
from streammatch.events.data import too_deep
from streammatch.topics.registry import (
    RegistryClient,
    Schema,
    UnavailableError,
    UnknownSchemaError,
    UnusableSchemaError,
    in_background,
)

MAX_PAYLOAD_BYTES = 4 << 20
MAX_SCHEMAS = 1000
_PREFIX_BYTES = 5
_REFUSAL_LIFETIME = 60.0
_REPLICA_LAG = 5.0  # seconds for which a replica of the registry may not know a new schema


class SchemaNeeded(Exception):
    def __init__(self, id: int) -> None:
        self.id = id


class _Decoder(NamedTuple):
    kind: str
    decode: Callable[[bytes], object]


class _Refusal(NamedTuple):
    error: UnusableSchemaError
    until: float


def is_framed(payload: bytes | None) -> bool:
    return payload is not None and len(payload) >= _PREFIX_BYTES and payload[0] == 0


class Payloads:
    """Each record is read with the schema that it was written with, so schemas may evolve."""

    def __init__(self, registry: RegistryClient | None) -> None:
        self._registry = registry
        self._decoders: dict[int, _Decoder] = {}
        self._refusals: dict[int, _Refusal] = {}

    def decode(self, payload: bytes, what: str) -> object:
        """Raises `EventError`; or `SchemaNeeded`, after which `load` it and try again."""
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise EventError(
                "too_large", f"the {what} has {len(payload)} bytes; at most {MAX_PAYLOAD_BYTES}"
            )
        decoder, start = _PLAIN_JSON, 0
        if is_framed(payload):
            decoder = self._decoder(int.from_bytes(payload[1:_PREFIX_BYTES]), what)
            start = _PREFIX_BYTES
        try:
            return decoder.decode(payload[start:])
        except RecursionError:
            raise too_deep() from None
        except Exception as error:  # each library has many kinds of its own
            why = str(error)[:200] or "it is cut short"
            message = f"the {what} is not valid {decoder.kind} ({why}): {quote(payload)}"
            raise EventError("malformed", message) from None

    async def load(self, id: int, age: float) -> None:
        """For a record that is `age` seconds old. Raises `UnavailableError`."""
        patience = _REPLICA_LAG - max(0.0, age) if abs(age) < _REPLICA_LAG else 0.0
        give_up_at = anyio.current_time() + patience
        while id not in self._decoders:
            try:
                decoder = await in_background(partial(self._fetch, id))
            except UnusableSchemaError as error:
                if isinstance(error, UnknownSchemaError) and anyio.current_time() < give_up_at:
                    await anyio.sleep(0.5)
                    continue
                _make_room(self._refusals)
                until = time.monotonic() + _REFUSAL_LIFETIME
                self._refusals[id] = _Refusal(error.with_traceback(None), until)
                return
            _make_room(self._decoders)
            self._decoders[id] = decoder

    def _decoder(self, id: int, what: str) -> _Decoder:
        if decoder := self._decoders.get(id):
            return decoder
        if self._registry is None:
            raise EventError("malformed", f"the {what} {NEEDS_A_REGISTRY}")
        refusal = self._refusals.get(id)
        if refusal is None or refusal.until < time.monotonic():
            raise SchemaNeeded(id)
        raise EventError("bad_schema", f"the {what} names schema {id}, but {refusal.error}")

    def _fetch(self, id: int) -> _Decoder:
        assert self._registry is not None
        schema, referenced = self._registry.schema(id)
        kind = schema.kind or "AVRO"
        try:
            decode = _decoder_of(kind, schema, {name: s.text for name, s in referenced.items()})
        except ImportError:
            need = f"schema {id}, which is {kind.title()},"
            raise UnavailableError(missing_extra(need, kind.lower())) from None
        except (UnavailableError, UnusableSchemaError):
            raise
        except Exception as error:
            raise UnusableSchemaError(f"it cannot be read: {quote(str(error), 300)}") from None
        return _Decoder(f"{'JSON' if kind == 'JSON' else kind.title()} of schema {id}", decode)


def _decoder_of(kind: str, schema: Schema, referenced: dict[str, str]) -> Callable[[bytes], object]:
    if kind == "AVRO":
        from streammatch.topics.avro import avro_decoder

        return avro_decoder(schema.text, referenced.values())
    if kind == "PROTOBUF":
        from streammatch.topics.protobuf import protobuf_decoder

        return protobuf_decoder(schema.text, referenced)
    if kind == "JSON":
        return _decode_json
    raise UnusableSchemaError(f"its type {quote(kind)} is none of AVRO, PROTOBUF and JSON")


def _decode_json(payload: bytes) -> object:
    return msgspec.json.decode(payload.removeprefix(BOM_UTF8))


_PLAIN_JSON = _Decoder("JSON", _decode_json)


def _make_room(cache: dict[int, _Decoder] | dict[int, _Refusal]) -> None:
    if len(cache) >= MAX_SCHEMAS:
        del cache[next(iter(cache))]
