"""Decisions as Avro, in the registry's wire format."""

import hashlib
import json
from io import BytesIO
from typing import Any, NamedTuple

import msgspec
from msgspec import inspect

from streammatch.errors import ConfigError, missing_extra
from streammatch.events import Decision
from streammatch.topics.registry import RegistryClient

_PRIMITIVES = {
    inspect.StrType: "string",
    inspect.LiteralType: "string",  # an enum would break readers at each new type of decision
    inspect.FloatType: "double",
    inspect.IntType: "long",
    inspect.NoneType: "null",
    inspect.AnyType: "string",  # a request's `data`, as JSON text
}
_WithRawData = msgspec.defstruct(
    "_WithRawData", [("data", list[msgspec.Raw] | None, None)], bases=(Decision,)
)
_decode_line = msgspec.json.Decoder(_WithRawData).decode


class Registration(NamedTuple):
    """`fingerprint` is of the registry's address, the subject and the schema."""

    fingerprint: bytes
    id: int


def avro_schema() -> dict[str, Any]:
    struct = inspect.type_info(Decision)
    assert isinstance(struct, inspect.StructType)
    fields = [
        {"name": field.name, "type": _avro_type(field.type)}
        | ({} if field.required else {"default": field.default})
        for field in struct.fields
    ]
    return {"type": "record", "name": "Decision", "namespace": "streammatch", "fields": fields}


def _avro_type(kind: inspect.Type) -> object:
    if isinstance(kind, inspect.UnionType):
        return sorted(map(_avro_type, kind.types), key=lambda branch: branch != "null")
    if isinstance(kind, inspect.ListType):
        return {"type": "array", "items": _avro_type(kind.item_type)}
    if isinstance(kind, inspect.DictType):
        return {"type": "map", "values": _avro_type(kind.value_type)}
    return _PRIMITIVES[type(kind)]


class AvroDecisions:
    """It can encode once it has a `registration`: the registry's, or one stored with a shard."""

    def __init__(self, registry: RegistryClient, topic: str) -> None:
        try:
            import fastavro
        except ImportError:
            raise ConfigError(missing_extra('kafka.output_format = "avro"', "avro")) from None
        self.registration: Registration | None = None
        self._registry = registry
        self._subject = f"{topic}-value"
        schema = avro_schema()
        self._text = json.dumps(schema)
        self._fastavro = fastavro
        self._schema = fastavro.parse_schema(schema)
        described = "\n".join((registry.url, self._subject, self._text))
        self._fingerprint = hashlib.sha256(described.encode()).digest()

    def register(self) -> Registration:
        """It blocks, and raises `UnavailableError`."""
        return Registration(self._fingerprint, self._registry.register(self._subject, self._text))

    def recall(self, stored: Registration | None) -> None:
        if self.registration is None and stored and stored.fingerprint == self._fingerprint:
            self.registration = stored

    def encode(self, line: bytes) -> bytes:
        """From a decision's JSON."""
        assert self.registration is not None
        fields = msgspec.structs.asdict(_decode_line(line))
        if fields["data"] is not None:
            fields["data"] = [bytes(each).decode() for each in fields["data"]]
        stream = BytesIO()
        stream.write(b"\0" + self.registration.id.to_bytes(4))
        self._fastavro.schemaless_writer(stream, self._schema, fields)
        return stream.getvalue()

    def decode(self, value: bytes) -> Decision:
        """One that this release has written. Raises ValueError."""
        try:
            fields: Any = self._fastavro.schemaless_reader(BytesIO(value[5:]), self._schema, None)
        except (EOFError, IndexError) as error:
            raise ValueError(f"not an Avro decision: {error}") from None
        if fields["data"] is not None:
            fields["data"] = [msgspec.json.decode(each) for each in fields["data"]]
        return Decision(**fields)
