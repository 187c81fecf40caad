"""Replication and in-sync replicas, on three brokers whose own defaults are Kafka's: 1 and 1."""

import pytest
from confluent_kafka.admin import AdminClient

from broker import LIGHT_JVM, Broker, ThreeBrokers
from cluster import QUIET, eventually
from kafka_setup import refusal
from streammatch.kafka.fitness.findings import Verdict

pytestmark = [pytest.mark.kafka, pytest.mark.cluster]


@pytest.fixture(scope="module")
def one_down(java):
    """The addresses of the two that are up."""
    with ThreeBrokers({"default.replication.factor": 1, "min.insync.replicas": 1}) as three:
        three.brokers[3].stop()
        admin = AdminClient({"bootstrap.servers": three.addresses[0], **QUIET})
        eventually(lambda: len(admin.list_topics(timeout=60).brokers) == 2)
        yield three.addresses[:2]


def test_a_first_start_with_a_broker_down_still_makes_three_replicas(one_down, deploy):
    cluster = deploy(one_down)
    daemons = [cluster.start(), cluster.start()]  # they race to make the topics
    eventually(lambda: len(cluster.topics()) == 6)
    for name, topic in cluster.topics().items():
        assert {len(partition.replicas) for partition in topic.partitions.values()} == {3}
        assert eventually(lambda name=name: cluster.settings(name))["min.insync.replicas"] == "2"
    assert all(daemon.process.poll() is None for daemon in daemons)


@pytest.mark.parametrize(
    ("replication", "in_sync", "expected"),
    [
        (3, 2, {}),
        (3, 1, {"min.insync.replicas=1 lets a commit rest": Verdict.UNFIT}),
        (3, 3, {"stops every commit": Verdict.WARNING, "too few replicas": Verdict.UNFIT}),
        (1, 1, {"at replication 1": Verdict.WARNING}),
    ],
)
def test_the_replicas_of_a_topic_made_beforehand(one_down, deploy, replication, in_sync, expected):
    cluster = deploy(one_down)
    cluster.make_topic(cluster.output, 1, {"min.insync.replicas": str(in_sync)}, replication)

    def about_output():
        found = [f for f in cluster.findings() if f.subject == f"topic {cluster.output}"]
        return "to be made" not in str(found) and found

    found = [finding for finding in eventually(about_output) if finding.verdict is not Verdict.FIT]
    assert len(found) == len(expected)
    for finding, (words, verdict) in zip(found, expected.items(), strict=True):
        assert words in finding.statement
        assert finding.verdict is verdict


def test_it_says_how_long_a_frozen_broker_can_pause_a_shard(one_down, deploy):
    (finding,) = [
        f for f in deploy(one_down).findings() if f.subject.endswith("request.timeout.ms")
    ]
    assert finding.statement.endswith("can pause a shard for 40 s; 10000 would shorten that")


def test_defaults_that_the_brokers_cannot_meet_are_not_lowered(java, deploy):
    defaults = {"default.replication.factor": 3, "transaction.state.log.replication.factor": 3}
    defaults |= {"log.cleanup.policy": "compact", "unclean.leader.election.enable": "true"}
    with Broker(settings=defaults, jvm=LIGHT_JVM) as broker:
        cluster = deploy(broker.address)
        assert "start the brokers that are down" in refusal(cluster.start())

        # The other defaults are overridden where we make the topics.
        cluster.configure(replication=1)
        (finding,) = [
            f
            for f in cluster.findings()
            if f.subject.startswith("broker s") and "cannot be made" in f.statement
        ]
        assert finding.verdict is Verdict.UNFIT
        assert all(f.verdict is Verdict.FIT for f in cluster.findings() if f.subject[:5] == "topic")
        assert not cluster.admin.list_topics(timeout=60).topics  # not even Kafka's own
