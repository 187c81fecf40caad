"""Mapped topics and registry formats, on a real broker and a real registry."""

import json
import signal
import threading

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from cluster import audit, eventually
from protos import message_class, needs_protoc
from registry import Gate, SchemaRegistry
from support import json_lines

pytestmark = [pytest.mark.kafka, pytest.mark.cluster]

RIDES = '[defaults]\nstrategy = "immediate"\nmetric = "geo"\nsides = ["rider", "driver"]\n'
QUEUE = '[defaults]\nstrategy = "immediate"\n'
TRACE = b"00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
DRIVER = """syntax = "proto3"; package fleet; import "place.proto";
message Unrelated { string name = 1; }
message Online { string driver_id = 1; Place at = 2; %s }"""
PLACE = 'syntax = "proto3"; package fleet; message Place { double lat = 1; double lng = 2; }'


def record(name, **fields):
    listed = [{"name": key, **(t if "default" in t else {"type": t})} for key, t in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


RIDE = {"ride": "long", "pickup": record("Point", latitude="double", longitude="double")}
QUEUED = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Queued", "type": "object"}
TICKET = json.dumps(record("Ticket", id="string"))


@pytest.fixture(scope="module")
def registry(java):
    with SchemaRegistry() as registry:
        yield registry


@pytest.fixture
def client(registry):
    with SchemaRegistryClient({"url": registry.url}) as client:
        yield client


@pytest.fixture
def gate(registry):
    with Gate(registry) as gate:
        yield gate


def value_of(topic):
    return SerializationContext(topic, MessageField.VALUE)


def avro_decisions(cluster, client, count):
    read, context = AvroDeserializer(client), value_of(cluster.output)
    eventually(lambda: len(cluster.messages(cluster.output)) >= count, cluster.daemons[-1].log)
    return [read(message.value(), context) for message in cluster.messages(cluster.output)]


@needs_protoc
def test_avro_riders_meet_protobuf_drivers_while_both_schemas_evolve(cluster, registry, client):
    riders, drivers = f"{cluster.name}-ride-requests", f"{cluster.name}-driver-online"
    mappings = f"""
        [kafka.topics.{riders}]
        id = "ride"
        id_prefix = "r"
        location = "pickup"
        pool = "$headers.city"
        data = "seats"
        set = {{ side = "rider" }}
        [kafka.topics.{drivers}]
        id = "driver_id"
        lat = "at.lat"
        lon = "at.lng"
        pool = "$key"
        data = "car"
        set = {{ side = "driver" }}
    """
    cluster.configure(RIDES + mappings, output_format="avro", **{"registry.url": registry.url})
    cluster.start().ready()
    versions = [({}, ""), ({"seats": {"type": "int", "default": 1}}, "string car = 3;")]
    for version, (more, declared) in enumerate(versions):
        avro = AvroSerializer(client, json.dumps(record("Ride", **RIDE, **more)))
        online = message_class("fleet.Online", place=PLACE, driver=DRIVER % declared)
        protobuf = ProtobufSerializer(online, client)
        for number in range(10 * version, 10 * version + 10):
            city = f"city{number}"
            ride = {"ride": number, "pickup": {"latitude": 0.0, "longitude": 1.0}, "seats": 3}
            driver = online(
                driver_id=f"d{number}", at={"lng": 1.01}, **({"car": "van"} if more else {})
            )
            cluster.send([avro(ride, value_of(riders))], riders, headers={"city": city})
            cluster.send([protobuf(driver, value_of(drivers))], drivers, key=city)

    matches = {match["pool"]: match for match in avro_decisions(cluster, client, 20)}

    for number in range(20):
        match = matches[f"city{number}"]
        data = dict(zip(match["requests"], match["data"] or ["null"] * 2, strict=True))
        rider, driver = ("3", '"van"') if number >= 10 else ("null", "null")
        assert data == {f"r{number}": rider, f"d{number}": driver}
        assert match["type"] == "match" and match["distance"] == pytest.approx(1.112, rel=0.01)
    assert [len(client.get_versions(f"{topic}-value")) for topic in (riders, drivers)] == [2, 2]
    assert cluster.messages(f"{cluster.name}-dead-letter") == []


def test_a_registry_that_is_down_pauses_the_input_and_a_restore_needs_none(cluster, client, gate):
    cluster.configure(QUEUE, output_format="avro", partitions=1, **{"registry.url": gate.url})
    avro, context = AvroSerializer(client, TICKET), value_of(cluster.input)
    daemon = cluster.start().ready()
    cluster.send([avro({"id": "a"}, context)])
    eventually(lambda: daemon.waiting() == 1)
    cluster.send([{"id": "x", "pool": "plain"}, {"id": "y", "pool": "plain"}])
    avro_decisions(cluster, client, 1)  # so `a` is committed
    gate.close()
    daemon.stop(signal.SIGKILL)

    daemon = cluster.start().ready()
    cluster.send([{"id": "b"}, avro({"id": "c"}, context), {"id": "d"}])
    assert avro_decisions(cluster, client, 2)[1]["requests"] == ["a", "b"]
    for status, told in [(0, "cannot reach"), (503, "503"), (401, "credentials"), (404, ".url")]:
        gate.answer = lambda route, headers, status=status: (status, b"<html>")
        eventually(lambda told=told: told in daemon.get("/readyz")[1], told)
    assert daemon.get("/healthz")[0] == 200 and daemon.waiting() == 0
    gate.open()

    decisions = avro_decisions(cluster, client, 3)
    assert audit("abcdxy", decisions) == {} and {each["type"] for each in decisions} == {"match"}
    daemon.ready()
    gate.close()
    daemon.stop()
    recorded = json_lines(cluster.command("record").stdout)
    assert [event["id"] for event in recorded if "id" in event] == list("axybcd")


def test_bad_records_become_dead_letters_as_they_came(cluster, registry, client):
    mapping = f"""
        [kafka.topics.{cluster.input}]
        id = "$key"
        pool = "$headers.mode"
        location = "player.rating"
        tombstones = "cancel"
    """
    cluster.configure(f'{QUEUE}metric = "line"\n{mapping}', **{"registry.url": registry.url})
    cluster.start().ready()
    typed = JSONSerializer(json.dumps(QUEUED), client)
    good = typed({"player": {"rating": 1500}}, value_of(cluster.input))
    bad = [b"\0\x7f\0\0\1{}", b'{"player": {"rating": "high"}}', good[:-3]]
    refused_at_home = b'{"player": {"rating": 1}, "data": %b}' % (b"[" * 99 + b"]" * 99)
    headers = [("mode", b"blitz"), ("traceparent", TRACE)]
    for partition in (0, 1):  # one of them is not the pool's home
        options = {"headers": headers, "partition": partition, "timestamp": 1_700_000_000_000}
        cluster.send([*bad, refused_at_home], key="bad", **options)
        cluster.send([good, None], key=f"left{partition}", **options)
        cluster.until_ended([f"left{partition}"])

    letters = f"{cluster.name}-dead-letter"
    eventually(lambda: len(cluster.messages(letters)) == 8)
    causes = {each.value(): dict(each.headers())["cause"] for each in cluster.messages(letters)}
    expected = [b"bad_schema", b"bad_location", b"malformed", b"too_deep"]
    assert causes == dict(zip([*bad, refused_at_home], expected, strict=True))
    assert all((m.key(), m.headers()[:2]) == (b"bad", headers) for m in cluster.messages(letters))
    ended = [m for m in cluster.messages(cluster.output) if b'"cancelled"' in m.value()]
    assert [message.headers() for message in ended] == [[("traceparent", TRACE)]] * 2


def test_a_traceparent_outlives_a_crash(cluster):
    cluster.configure(QUEUE, partitions=1)
    daemon = cluster.start().ready()
    cluster.send([{"id": "a"}], headers={"traceparent": TRACE, "other": "x"})
    cluster.send([{"id": "x", "pool": "other"}, {"id": "y", "pool": "other"}])
    cluster.until_ended("xy")
    daemon.stop(signal.SIGKILL)
    cluster.start().ready()
    cluster.send([{"id": "b"}], headers={"traceparent": TRACE.replace(b"0a", b"0b")})

    cluster.until_ended("ab")

    plain, traced = cluster.messages(cluster.output)
    assert not plain.headers()
    assert traced.headers() == [
        ("traceparent", TRACE),
        ("traceparent", TRACE.replace(b"0a", b"0b")),
    ]


def test_a_daemon_stops_while_the_registry_hangs_and_loses_nothing(cluster, client, gate):
    settings = {"registry.url": gate.url, "registry.timeout": 300}
    cluster.configure(QUEUE, partitions=1, **settings)
    released = threading.Event()
    gate.answer = lambda route, headers: released.wait(300) and None
    daemon = cluster.start().ready()
    cluster.send(
        [{"id": "a"}, AvroSerializer(client, TICKET)({"id": "b"}, value_of(cluster.input))]
    )
    eventually(lambda: gate.routes)

    daemon.process.terminate()
    try:
        assert daemon.process.wait(60) == 0
    finally:
        released.set()

    cluster.start()
    assert [each["requests"] for each in cluster.until_ended("ab")] == [["a", "b"]]


def test_check_and_loadtest_know_the_registry(cluster, gate):
    cluster.configure(QUEUE, output_format="avro", **{"registry.url": gate.url})
    cluster.start().ready()
    assert f"{gate.url} answers" in cluster.command("check", "--kafka").stdout
    tested = cluster.command("loadtest", "--rate", "200", "--duration", "1")
    assert tested.returncode == 0, tested.stderr
    gate.close()
    checked = cluster.command("check", "--kafka")
    assert checked.returncode and "cannot reach the schema registry" in checked.stderr


def test_a_subject_that_refuses_the_decisions_schema_stops_the_daemon(cluster, client, registry):
    AvroSerializer(client, TICKET)({"id": "a"}, value_of(cluster.output))
    client.set_compatibility(f"{cluster.output}-value", "BACKWARD")
    cluster.configure(QUEUE, output_format="avro", **{"registry.url": registry.url})

    daemon = cluster.start()

    assert daemon.process.wait(60) and "refuses the schema of decisions" in daemon.log
