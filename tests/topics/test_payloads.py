"""Avro and Protobuf in the registry's wire format, and a registry's ways of failing."""

import base64
import json
import random
from datetime import UTC, datetime
from decimal import Decimal
from io import BytesIO

import anyio
import fastavro
import pytest
from confluent_kafka.schema_registry.confluent.types import decimal_pb2

from protos import message_class, needs_protoc
from streammatch.config.topics import Registry
from streammatch.events import Decision, encode_json
from streammatch.runtime.monitor import Monitor
from streammatch.topics.decisions import AvroDecisions, Registration
from streammatch.topics.registry import RegistryClient

FIRST = b"\0\0\0\0\1"
TICKET = """syntax = "proto3"; package game;
import "google/protobuf/duration.proto"; import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto"; import "google/type/latlng.proto";
import "google/protobuf/struct.proto";
message Outer { message Other {} message Ticket {
  enum Mode { BLITZ = 0; RAPID = 1; }
  int64 id = 1; Mode pool = 2; google.type.LatLng location = 3; float max_distance = 4;
  google.protobuf.Timestamp since = 5; google.protobuf.Duration ttl = 6; int64 time = 7;
  google.protobuf.StringValue owner = 8; repeated string avoid = 9;
  map<string, int32> counts = 10; google.protobuf.Struct extra = 11;
} }"""


def record(**fields):
    listed = [{"name": name, "type": kind} for name, kind in fields.items()]
    return {"type": "record", "name": "Record", "fields": listed}


def as_avro(schema, value):
    stream = BytesIO()
    fastavro.schemaless_writer(stream, schema, value)
    return FIRST + stream.getvalue()


@pytest.fixture
def reader_of(topic, served):
    def reader(schema, mapping="", pools="", kind=None, **more):
        text = schema if isinstance(schema, str) else json.dumps(schema)
        served.schemas["/schemas/ids/1"] = {"schema": text, "schemaType": kind, **more}
        return topic(mapping, pools, f'url = "{served.url}"')

    return reader


async def test_avro_unions_and_logical_types(reader_of):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    moment = {"type": "long", "logicalType": "timestamp-micros"}
    schema = record(id="long", time=moment, owner=["null", "string"], location=money, data="bytes")
    time = datetime.fromtimestamp(1_700_000_000.25, UTC)
    value = {"id": 2**62, "time": time, "owner": None, "location": Decimal("1.50"), "data": b"\xff"}

    event = await reader_of(schema, pools='metric = "line"')(as_avro(schema, value))

    assert event == {"id": str(2**62), "time": time.timestamp(), "location": 1.5, "data": "/w=="}


async def test_avro_references_and_keys(reader_of, served):
    inner = record(name="string") | {"name": "User"}
    served.schemas["/subjects/a%2Fb/versions/3"] = {"schema": json.dumps(inner)}
    references = [{"name": "User", "subject": "a/b", "version": 3}]
    read = reader_of(record(user="User"), 'id = "$key.user.name"', references=references)
    key = as_avro(record(user=inner), {"user": {"name": "ann"}})

    assert [await read({}, key=key) for _ in range(3)] == [{"id": "ann"}] * 3
    assert len(served.routes) == 2


@pytest.mark.parametrize(
    ("schema", "payload", "cause"),
    [
        (record(a={"type": "array", "items": "null"}), b"\xfe" * 8 + b"\x7e", "bad_schema"),
        (record(next=["null", "Record"]), b"\2" * 1_000_000, "too_deep"),
        (record(a="string"), b"\xfe" * 8 + b"\x7e", "malformed"),
        (record(a="int"), b"\2\2", "malformed"),
        (record(location="double"), b"\xff" * 8, "bad_location"),
        (record(a="nothing"), b"", "bad_schema"),
    ],
    ids=["endless", "deep", "long string", "left over", "NaN", "no schema"],
)
async def test_bad_avro_is_rejected(reader_of, schema, payload, cause):
    assert (await reader_of(schema, pools='metric = "line"')(FIRST + payload)).cause == cause


@needs_protoc
@pytest.mark.parametrize("form", ["source", "descriptor"])
async def test_protobuf_with_well_known_types_and_zeros(reader_of, form):
    ticket = message_class("game.Outer.Ticket", ticket=TICKET)
    serialized = base64.b64encode(ticket.DESCRIPTOR.file.serialized_pb).decode()
    schema = TICKET if form == "source" else serialized
    read = reader_of(schema, 'data = ["counts", "extra"]', 'metric = "geo"', "PROTOBUF")
    full = ticket(id=5, pool="RAPID", location={"latitude": 1.5}, max_distance=0.1, avoid=["x"])
    full.since.seconds, full.ttl.seconds, full.owner.value, full.counts["a"] = 99, 60, "ann", 0
    full.extra.update({"b": [True]})
    prefix = FIRST + bytes([4, 0, 2])

    assert await read(prefix + full.SerializeToString()) == {
        "id": "5",
        "pool": "RAPID",
        "location": {"lat": 1.5, "lon": 0},
        "since": 99,
        "ttl": 60,
        "owner": "ann",
        "avoid": ["x"],
        "max_distance": 0.1,
        "data": {"counts": {"a": 0}, "extra": {"b": [True]}},
    }
    empty = {"id": "0", "pool": "BLITZ", "data": {"counts": None, "extra": None}}
    assert await read(prefix) == empty
    draw = random.Random(1)
    for _ in range(300):
        outcome = await read(draw.choice([FIRST, prefix]) + draw.randbytes(draw.randrange(12)))
        assert getattr(outcome, "cause", "") != "internal_error", outcome


async def test_confluents_decimal_needs_no_reference(reader_of):
    from google.protobuf.descriptor_pb2 import FileDescriptorProto

    imports = ["confluent/meta.proto", "confluent/type/decimal.proto"]
    file = FileDescriptorProto(name="x", dependency=imports, syntax="proto3")
    field = {"number": 1, "type": "TYPE_MESSAGE", "type_name": ".confluent.type.Decimal"}
    file.message_type.add(name="Order").field.add(name="location", label=1, **field)
    schema = base64.b64encode(file.SerializeToString()).decode()
    price = decimal_pb2.Decimal(value=(-1234).to_bytes(2, signed=True), scale=2).SerializeToString()

    read = reader_of(schema, pools='metric = "line"', kind="PROTOBUF")

    assert (await read(FIRST + b"\0\n" + bytes([len(price)]) + price))["location"] == -12.34


async def test_an_unknown_schema_is_asked_for_once(topic, served):
    read = topic(registry=f'url = "{served.url}"')
    assert {(await read(FIRST)).cause for _ in range(5)} == {"bad_schema"}
    assert served.routes == ["/schemas/ids/1"]


async def test_what_is_missing_here_pauses_and_no_secret_is_shown(
    topic, served, monkeypatch, caplog
):
    monkeypatch.setenv("PATH", "")
    served.schemas["/schemas/ids/1"] = {"schema": "message A {}", "schemaType": "PROTOBUF"}
    answer, given, monitor = served.answer, [], Monitor()
    served.answer = lambda route, headers: (
        given.append(headers["Authorization"]) or (401, b"hunter2")
    )
    registry = f'url = "{served.url}"\nusername = "me"\npassword = "hunter2"'

    with anyio.fail_after(60):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(topic(registry=registry, monitor=monitor), FIRST + b"\0")
            for told in ("check the credentials", "needs `protoc`"):
                while told not in caplog.text:  # noqa: ASYNC110
                    await anyio.sleep(0.01)
                served.answer = answer
            tasks.cancel_scope.cancel()

    assert given[0] == "Basic bWU6aHVudGVyMg==" and "hunter2" not in caplog.text
    assert monitor.why_not_ready() == []


def test_every_field_of_a_decision_survives_avro():
    avro = AvroDecisions(RegistryClient(Registry(url="http://127.0.0.1:1")), "out")
    avro.registration = Registration(b"", 258)
    teams = {"teams": [["a"], ["b"]], "players": [1, 1], "roles": [["x"], []], "chosen": {"m": "n"}}
    decision = Decision(
        "match", "m1", None, 1.5, ["a", "b"], [0, 2.5], data=[{"k": 1}, None], **teams
    )

    value = avro.encode(encode_json(decision))

    assert value.startswith(b"\0\0\0\1\2") and avro.decode(value) == decision
