"""The API and lobbies, with several daemons on a real broker."""

import json
import signal
import time
from itertools import islice

import pytest

from cluster import audit, decision_stream, eventually
from streammatch.kafka.routing import home_of
from support import json_lines

pytestmark = pytest.mark.kafka

QUEUE = '[defaults]\nstrategy = "immediate"\nmetric = "line"\n'


def two_daemons(cluster):
    daemons = [cluster.start(), cluster.start()]
    eventually(lambda: all(len(each.ready().status()["shards"]) == 1 for each in daemons))
    return [each.ready() for each in daemons]


def until(daemon, id, status):
    def standing():
        reply = daemon.call("GET", f"/v1/requests/{id}?wait=1")[1]
        return reply if reply.get("status") == status else None

    return eventually(standing, f"{id} to be {status}")


def test_a_ready_check_across_two_daemons_and_a_kill(cluster):
    cluster.configure(QUEUE + "accept_within = 120\n[api]")
    daemons = two_daemons(cluster)
    owner, other = sorted(daemons, key=lambda d: home_of("default", 2) not in d.status()["shards"])
    with decision_stream(owner.port) as events:
        for id in ("ann", "bo", "ann"):
            assert owner.call("POST", "/v1/requests", {"id": id, "location": 1})[0] == 202
        cursor, proposal = next(events)
    assert until(other, "ann", "proposed")["decision"] == proposal
    assert other.call("POST", "/v1/requests/ann/accept")[0] == 202
    owner.stop(signal.SIGKILL)
    assert other.call("POST", "/v1/requests/bo/accept")[0] == 202

    match = until(other, "bo", "match")["decision"]
    assert (match["requests"], match["proposal"]) == (["ann", "bo"], proposal["id"])
    with decision_stream(other.port, Last_Event_ID=cursor) as events:
        assert [decision for _, decision in islice(events, 1)] == [match]
    assert other.call("POST", "/v1/requests", {"id": "cy", "location": 1})[0] == 202
    until(other, "cy", "waiting")
    other.stop(signal.SIGKILL)

    heir = cluster.start().ready()
    assert heir.call("GET", "/v1/requests/ann")[1]["decision"] == match
    assert heir.call("GET", "/v1/pools")[1]["pools"][0]["waiting"] == 1
    assert heir.call("POST", "/v1/requests", {"id": "ann", "location": 1})[0] == 202
    assert (
        heir.call("POST", "/v1/requests", {"id": "no", "location": "x"})[1]["cause"]
        == "bad_location"
    )
    assert heir.call("DELETE", "/v1/requests/cy")[0] == 202
    decisions = cluster.until_ended(["cy"])
    assert [each["type"] for each in decisions] == ["proposed", "match", "cancelled"]
    assert heir.stop() == 0
    recording = cluster.folder / "recording.jsonl"
    recording.write_text(cluster.command("record").stdout)
    assert json_lines(cluster.command("replay", recording).stdout) == decisions


@pytest.mark.cluster
def test_answers_that_were_sent_in_an_outage_count(cluster):
    cluster.configure(QUEUE + "accept_within = 4")
    daemon = cluster.start().ready()
    cluster.send([{"id": id, "location": 1} for id in "ab"], key="default")
    (proposal,) = eventually(cluster.decisions)
    daemon.stop(signal.SIGKILL)
    cluster.send([{"id": id, "type": "accept"} for id in "ab"], key="default")
    eventually(lambda: time.time() > proposal["deadline"] + 1)
    cluster.start()
    assert [each["type"] for each in cluster.until_ended("ab")] == ["proposed", "match"]


@pytest.mark.cluster
def test_a_retry_through_the_other_daemon_makes_no_second_request(cluster):
    cluster.configure(QUEUE + "[api]", commit_interval=0.5)
    first, second = two_daemons(cluster)
    ids = [f"r{number}" for number in range(40)]
    for id, following in zip(ids[::2], ids[1::2], strict=True):
        for daemon, sent in ((first, id), (first, following), (second, id)):
            assert daemon.call("POST", "/v1/requests", {"id": sent, "location": 1})[0] == 202
    second.call("POST", "/v1/requests", {"id": "last", "location": 1, "ttl": 0.1})
    assert audit([*ids, "last"], cluster.until_ended([*ids, "last"])) == {}

    options = ["--url", f"127.0.0.1:{first.port}", "--rate", 100, "--duration", 2, "--json"]
    report = json.loads(cluster.command("loadtest", "lifecycle", *options).stdout)
    assert (report["failures"], report["sent"] > 0) == ([], True)


def test_pools_that_join_a_lobby_take_who_waits_to_its_shard(cluster):
    home = home_of("chess", 2)
    near, far = (
        next(p for p in "abcdefgh" if (home_of(p, 2) == home) == same) for same in (True, False)
    )
    cluster.configure(QUEUE + "[api]")
    daemon = cluster.start().ready()
    waiting = [
        {"id": "ann-near", "pool": near, "owner": "ann", "location": 1},
        {"id": "ann-far", "pool": far, "owner": "ann", "location": 1, "max_distance": 5},
        {"id": "cy", "pool": far, "location": 100, "data": [1]},
    ]
    cluster.send(waiting, headers={"traceparent": b"00-trace"})
    eventually(lambda: daemon.metric("streammatch_admitted_total") == 3)
    daemon.stop(signal.SIGKILL)

    cluster.configure(QUEUE + 'lobby = "chess"\n[api]')
    daemon = cluster.start().ready()
    eventually(lambda: daemon.waiting() == 3)
    cluster.send([{"id": "bo", "pool": near, "location": 1}])
    match, superseded = cluster.until_ended(["ann-near", "ann-far"])
    assert (match["requests"], superseded["type"]) == (["ann-near", "bo"], "cancelled")
    assert daemon.call("DELETE", "/v1/requests/cy")[0] == 202
    left = cluster.until_ended(["cy"])[-1]
    assert (left["data"], left["waits"][0] >= superseded["waits"][0] - 1) == ([[1]], True)
    assert [each.headers() for each in cluster.messages(cluster.output)] == [
        [("traceparent", b"00-trace")]
    ] * 3
