"""Protobuf values, as plain objects under the field names of their .proto file."""

import struct
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

from google.protobuf import descriptor_pb2, json_format, message_factory

from streammatch.topics.paths import Unset
from streammatch.topics.proto_files import load_file

_EPOCH = datetime.fromtimestamp(0, UTC)
_MAX_INDEXES = 100
_LONGEST_DECIMAL = 100  # bytes
_FLOAT = struct.Struct("f")
_WRAPPED = "Double Float Int64 UInt64 Int32 UInt32 Bool String Bytes"


def protobuf_decoder(text: str, referenced: dict[str, str]) -> Callable[[bytes], object]:
    file = load_file(text, referenced)
    declared = descriptor_pb2.FileDescriptorProto.FromString(file.serialized_pb)
    classes: dict[tuple[int, ...], Any] = {}

    def decode(payload: bytes) -> object:
        indexes, start = _message_indexes(payload)
        if indexes not in classes:
            name, choices = declared.package, declared.message_type
            for index in indexes:
                if not 0 <= index < len(choices):
                    raise ValueError(f"the schema has no message number {index}")
                name, choices = f"{name}.{choices[index].name}", choices[index].nested_type
            descriptor = file.pool.FindMessageTypeByName(name.lstrip("."))
            classes[indexes] = message_factory.GetMessageClass(descriptor)
        return _plain(classes[indexes].FromString(payload[start:]))

    return decode


def _message_indexes(payload: bytes) -> tuple[tuple[int, ...], int]:
    """The way to the message within its file: a count and as many indexes, or 0 for the first."""
    count, at = _zigzag(payload, 0)
    if not 0 <= count <= _MAX_INDEXES:
        raise ValueError("it does not say which of the schema's messages it is")
    indexes = []
    for _ in range(count):
        index, at = _zigzag(payload, at)
        indexes.append(index)
    return tuple(indexes) or (0,), at


def _zigzag(payload: bytes, at: int) -> tuple[int, int]:
    number = 0
    for length, byte in enumerate(payload[at : at + 5]):
        number |= (byte & 0x7F) << 7 * length
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), at + length + 1
    raise ValueError("it is cut short")


def _plain(message: Any) -> object:
    descriptor = message.DESCRIPTOR
    if convert := _WELL_KNOWN.get(descriptor.full_name):
        return convert(message)
    given = {field.name: value for field, value in message.ListFields()}
    plain: dict[str, object] = {}
    for field in descriptor.fields:
        if field.name in given:
            plain[field.name] = _field_value(field, given[field.name])
        elif field.has_default_value:
            plain[field.name] = _one(field, field.default_value)
        elif not field.has_presence and not field.is_repeated:
            default = _one(field, field.default_value)
            plain[field.name] = Unset.ZERO if type(default) in (int, float) else default
    return plain


def _field_value(field: Any, value: Any) -> object:
    if not field.is_repeated:
        return _one(field, value)
    if field.message_type is not None and field.message_type.GetOptions().map_entry:
        entry = field.message_type.fields_by_name["value"]
        return {str(key): _one(entry, value[key]) for key in sorted(value)}
    return [_one(field, each) for each in value]


def _one(field: Any, value: Any) -> object:
    if field.message_type is not None:
        return _plain(value)
    if field.enum_type is not None:
        known = field.enum_type.values_by_number.get(value)
        return value if known is None else known.name
    if field.type == field.TYPE_FLOAT:  # 0.1 must not become 0.10000000149
        short = float(f"{value:.7g}")
        return short if _FLOAT.pack(short) == _FLOAT.pack(value) else value
    return value


def _wrapped(message: Any) -> object:
    return _one(message.DESCRIPTOR.fields[0], message.value)


def _seconds(span: Any) -> float:
    return float(span.seconds + span.nanos / 1e9)


def _decimal(message: Any) -> Decimal:
    if len(message.value) > _LONGEST_DECIMAL:
        raise ValueError(f"a decimal has over {_LONGEST_DECIMAL} bytes")
    return Decimal(int.from_bytes(message.value, signed=True)).scaleb(-message.scale)


_WELL_KNOWN: dict[str, Callable[[Any], object]] = {
    "google.protobuf.Timestamp": lambda time: _EPOCH + timedelta(0, time.seconds, time.nanos / 1e3),
    "google.protobuf.Duration": _seconds,
    "confluent.type.Decimal": _decimal,
    **{f"google.protobuf.{kind}Value": _wrapped for kind in _WRAPPED.split()},
    **{
        f"google.protobuf.{kind}": json_format.MessageToDict
        for kind in ("Struct", "Value", "ListValue")
    },
}
