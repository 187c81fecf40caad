"""Daemon processes on a broker, watched from outside through another client, confluent-kafka."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import uuid
from collections import Counter
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import confluent_kafka
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
)

from broker import free_port

QUIET = {"log_level": 0}
# By default librdkafka would itself wait a minute on a frozen broker.
IMPATIENT = {
    "socket.timeout.ms": 5000,
    "socket.connection.setup.timeout.ms": 3000,
    "topic.metadata.refresh.interval.ms": 1000,
    "metadata.max.age.ms": 900_000,
    "reconnect.backoff.max.ms": 500,
}


def eventually(condition, what="", seconds=90, every=0.05):
    """Return the condition's first true value. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what or condition}")
        time.sleep(every)
    return value


def audit(sent_ids, decisions):
    """What is wrong, if each id should stand in exactly one decision. Empty if nothing is."""
    ends = Counter(id for decision in decisions for id in decision["requests"])
    decision_ids = Counter(decision["id"] for decision in decisions)
    findings = {
        "lost": sorted(set(sent_ids) - ends.keys()),
        "ended twice": sorted(id for id, count in ends.items() if count > 1),
        "never sent": sorted(ends.keys() - set(sent_ids)),
        "repeated decision ids": sorted(id for id, count in decision_ids.items() if count > 1),
    }
    return {finding: ids for finding, ids in findings.items() if ids}


def call(port, method, route, body=None, **headers):
    """A mapping goes as JSON. Headers are named as `Last_Event_ID`."""
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    if body is not None:
        body = json.dumps(body) if isinstance(body, dict) else body
        headers.setdefault("Content-Type", "application/json")
    with closing(HTTPConnection("127.0.0.1", port, timeout=90)) as connection:
        connection.request(method, route, body, headers)
        reply = connection.getresponse()
        return reply.status, json.loads(reply.read())


@contextmanager
def decision_stream(port, query="", **headers):
    """An iterator of the server-sent events, each as its id and its decision."""

    def events(reply):
        id = None
        for line in reply:
            if line.startswith(b"id: "):
                id = line[4:].strip().decode()
            elif line.startswith(b"data: "):
                yield id, json.loads(line[6:])

    with closing(HTTPConnection("127.0.0.1", port, timeout=90)) as connection:
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request("GET", f"/v1/decisions{query}", headers=named)
        with connection.getresponse() as reply:
            assert reply.status == 200, reply.read()
            yield events(reply)


def _java_hash(text):
    """By which Kafka finds a coordinator."""
    value = 0
    for char in text:
        value = (31 * value + ord(char)) % 2**32
    return min(value, 2**32 - value)


class Daemon:
    def __init__(self, config, log, env=None, python=sys.executable):
        self.port = free_port()
        self._log = log
        command = [python, "-m", "streammatch", "run", "-c", config, "--http", str(self.port)]
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=output,
                cwd=log.parent,
                env=os.environ | (env or {}),
            )

    @property
    def log(self):
        return self._log.read_text()

    def get(self, route):
        """The status and the body; (0, "") if nothing answers."""
        try:
            opener = build_opener(ProxyHandler({}))
            with opener.open(f"http://127.0.0.1:{self.port}{route}", timeout=10) as response:
                return response.status, response.read().decode()
        except HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def call(self, method, route, body=None, **headers):
        """The status and the JSON of a call of the API."""
        return call(self.port, method, route, body, **headers)

    def status(self):
        return json.loads(self.get("/status")[1] or '{"shards": [], "pools": []}')

    def waiting(self):
        return sum(pool["waiting"] for pool in self.status()["pools"])

    def ready(self):
        eventually(lambda: self.process.poll() is not None or self.get("/readyz")[0] == 200)
        assert self.process.poll() is None, self.log
        return self

    def metric(self, name):
        lines = self.get("/metrics")[1].splitlines()
        return next((float(x.split()[1]) for x in lines if x.startswith(f"{name} ")), None)

    def takeovers(self):
        """The shard of each takeover so far."""
        return [int(shard) for shard in re.findall(r'over a shard", "shard": (\d+)', self.log)]

    def has_failed(self):
        """Whether it has exited with an error, as opposed to a signal."""
        return (self.process.poll() or 0) > 0

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)


class Reader:
    """Everything committed to a topic, from its start."""

    def __init__(self, consumer, topic):
        self._consumer = consumer
        self._topic = topic
        self._messages = []

    def messages(self):
        if not self._consumer.assignment():
            known = self._consumer.list_topics(timeout=30).topics.get(self._topic)
            start = confluent_kafka.OFFSET_BEGINNING
            numbers = known.partitions if known else ()
            self._consumer.assign(
                [confluent_kafka.TopicPartition(self._topic, n, start) for n in numbers]
            )
        while fetched := self._consumer.consume(100_000, 0.02):
            self._messages += [message for message in fetched if not message.error()]
        return self._messages

    def close(self):
        self._consumer.close()


class Cluster:
    """One deployment, under names of its own. Use it in a `with` statement.

    `address` is one broker's, or a list. `security` holds librdkafka's settings for the watching
    clients; the daemons' own go to `configure`.
    """

    def __init__(self, address, folder, security=None):
        self.address = address
        servers = address if isinstance(address, str) else ",".join(address)
        self.client_settings = {"bootstrap.servers": servers, **QUIET, **(security or {})}
        self.client_settings |= {} if isinstance(address, str) else IMPATIENT
        self.folder = folder
        self.name = f"t{uuid.uuid4().hex[:10]}"
        self.input, self.output = f"{self.name}-in", f"{self.name}-out"
        self.config = folder / f"{self.name}.toml"
        self.admin = AdminClient(self.client_settings)
        self.daemons = []
        self._readers = {}
        self._decisions = []
        self._producer = self.producer()
        self.configure()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self.daemons:
            daemon.stop(signal.SIGKILL)
        for reader in self._readers.values():
            reader.close()

    def configure(self, pools='[defaults]\nstrategy = "counters"', **kafka):
        settings = {"bootstrap": self.address, "group": self.name, "partitions": 2}
        settings |= {"input": [self.input], "output": self.output, "session_timeout": 3} | kafka
        lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
        self.config.write_text("\n".join([pools, "[kafka]", *lines, ""]))

    def make_topic(self, topic, partitions, settings=None, replication=-1):
        """-1 stands for the cluster's default."""
        wanted = NewTopic(topic, partitions, replication, config=settings or {})
        self.admin.create_topics([wanted])[topic].result(60)

    def delete_topic(self, topic):
        self.admin.delete_topics([topic])[topic].result(60)
        eventually(lambda: topic not in self.admin.list_topics(timeout=30).topics)

    def alter(self, name, key, value, kind="topic"):
        entry = ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource(kind, name, incremental_configs=[entry])
        self.admin.incremental_alter_configs([resource])[resource].result(60)
        describe = self.admin.describe_configs
        eventually(lambda: describe([resource])[resource].result(60)[key].value == value)

    def broker_id(self, role, shard=0):
        """Of a shard's "leader" in the output, its "transaction coordinator", or the group's."""
        topic, number = {
            "leader": (self.output, shard),
            "group coordinator": ("__consumer_offsets", _java_hash(self.name)),
            "transaction coordinator": ("__transaction_state", _java_hash(f"{self.name}-{shard}")),
        }[role]
        partitions = self.admin.list_topics(topic, timeout=30).topics[topic].partitions
        return partitions[number % len(partitions)].leader

    def restore_leaders(self):
        """Wait until all replicas are in sync, and give each partition its first leader back."""

        def is_restored():
            with suppress(confluent_kafka.KafkaException):
                topics = self.admin.list_topics(timeout=5).topics.values()
                partitions = [part for topic in topics for part in topic.partitions.values()]
                if all(len(part.isrs) == len(part.replicas) for part in partitions):
                    if all(part.leader == part.replicas[0] for part in partitions):
                        return True
                    self.admin.elect_leaders(confluent_kafka.ElectionType.PREFERRED).result()
            return False

        time.sleep(1)  # a broker that has just woken still gives its old view
        eventually(is_restored, "the replicas to catch up", seconds=180, every=0.3)

    def delete_records(self, topic, partition, before):
        position = confluent_kafka.TopicPartition(topic, partition, before)
        for deletion in self.admin.delete_records([position]).values():
            deletion.result(60)

    def retained_bytes(self, topic):
        reader = Reader(self.consumer(), topic)
        try:
            eventually(reader.messages)
            time.sleep(1.5)  # the client pauses for a second when its queue has been full
            return sum(len(message.value()) for message in reader.messages())
        finally:
            reader.close()

    def start(self, **options):
        log = self.folder / f"{self.name}-{len(self.daemons)}.log"
        self.daemons.append(Daemon(self.config, log, **options))
        return self.daemons[-1]

    def command(self, *arguments):
        command = [sys.executable, "-m", "streammatch", *map(str, arguments), "-c", self.config]
        return subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=self.folder)

    def consumer(self):
        own = {"group.id": "reader", "isolation.level": "read_committed"}
        own |= {"enable.auto.commit": False, "fetch.wait.max.ms": 50}
        return confluent_kafka.Consumer(self.client_settings | own)

    def producer(self, **settings):
        own = self.client_settings | {"enable.idempotence": True}
        own |= {"message.max.bytes": 10_000_000, "queue.buffering.max.messages": 2_000_000}
        return confluent_kafka.Producer(own | settings)

    def send(self, events, topic=None, producer=None, **options):
        """Mappings go as JSON; bytes and None as they are."""
        producer = self._producer if producer is None else producer
        for event in events:
            value = json.dumps(event) if isinstance(event, dict) else event
            producer.produce(topic or self.input, value, **options)
        assert producer.flush(120) == 0

    def messages(self, topic):
        if topic not in self._readers:
            self._readers[topic] = Reader(self.consumer(), topic)
        return self._readers[topic].messages()

    def decisions(self):
        fresh = self.messages(self.output)[len(self._decisions) :]
        self._decisions += [json.loads(message.value()) for message in fresh]
        return self._decisions

    def until_ended(self, ids, seconds=90):
        """The decisions, once all these requests have ended."""
        missing, seen = set(ids), 0

        def done():
            nonlocal seen
            for decision in self.decisions()[seen:]:
                missing.difference_update(decision["requests"])
            seen = len(self._decisions)
            return not missing

        try:
            eventually(done, seconds=seconds)
        except AssertionError:
            logs = "\n".join(daemon.log[-1500:] for daemon in self.daemons[-3:])
            raise AssertionError(f"{len(missing)} never ended: {min(missing)}\n{logs}") from None
        return self._decisions
