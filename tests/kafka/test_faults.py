"""A short fault run, and proof that its audit can fail. `make faults` is the long one."""

import pytest

from broker import Broker
from cluster import audit, eventually
from fault_run import FAULTS, fault_run

pytestmark = pytest.mark.kafka


def test_each_request_ends_once_through_every_kind_of_fault(java, tmp_path):
    with Broker() as broker:
        report = fault_run(broker, tmp_path, faults=8, seed=3, rate=200)
    assert report["findings"] == {}
    assert report["faults"].keys() == FAULTS.keys()
    assert report["ends"]["match"] > 100


def test_the_audit_catches_a_planted_duplicate_and_a_planted_loss(cluster):
    cluster.start().ready()
    cluster.send([{"id": id} for id in "abcd"], key="k")
    assert audit("abcd", cluster.until_ended("abcd")) == {}

    cluster.send([{"id": "planted", "requests": ["a"]}], cluster.output)
    eventually(lambda: len(cluster.decisions()) == 3)
    assert audit("abcde", cluster.decisions()) == {"ended twice": ["a"], "lost": ["e"]}
