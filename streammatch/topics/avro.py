"""Avro values, read with the schema that they were written with."""

import json
from collections.abc import Callable, Iterable
from io import BytesIO
from typing import Any

import fastavro
from fastavro import _read_py

from streammatch.topics.registry import UnusableSchemaError


def avro_decoder(text: str, referenced: Iterable[str]) -> Callable[[bytes], object]:
    named: dict[str, Any] = {}
    for each in referenced:
        fastavro.parse_schema(json.loads(each), named)
    schema = fastavro.parse_schema(json.loads(text), named)
    shape = _Shape(named)
    shape.takes_room(schema)
    # The compiled reader would follow a deeply nested value until the process crashed.
    read: Any = _read_py.schemaless_reader if shape.is_recursive else fastavro.schemaless_reader

    def decode(payload: bytes) -> object:
        stream = BytesIO(payload)
        value = read(stream, schema, None)
        if left := len(payload) - stream.tell():
            raise ValueError(f"{left} bytes are left over")
        return value

    return decode


class _Shape:
    """Finds the schemas with which a few bytes could stand for endless work."""

    def __init__(self, named: dict[str, Any]) -> None:
        self.is_recursive = False
        self._named = named
        self._records: dict[str, bool | None] = {}  # whether each takes room; None while inside it

    def takes_room(self, schema: Any) -> bool:
        if isinstance(schema, list):
            for branch in schema:
                self.takes_room(branch)
            return True
        if isinstance(schema, str):
            return (
                self.takes_room(self._named[schema]) if schema in self._named else schema != "null"
            )
        match schema["type"]:
            case "record" | "error":
                return self._record_takes_room(schema)
            case "array":
                if not self.takes_room(schema["items"]):
                    raise UnusableSchemaError("it has an array of items without content")
            case "map":
                self.takes_room(schema["values"])
            case "fixed":
                return bool(schema["size"] > 0)
            case other:
                return self.takes_room(other)
        return True

    def _record_takes_room(self, record: dict[str, Any]) -> bool:
        name = record["name"]
        if name not in self._records:
            self._records[name] = None
            fields = [self.takes_room(field["type"]) for field in record["fields"]]
            self._records[name] = any(fields)
        self.is_recursive |= self._records[name] is None
        return self._records[name] is not False
