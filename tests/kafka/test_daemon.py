"""The daemon's main job, as processes on a real broker."""

import json
import signal
import time

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions
from confluent_kafka.admin import NewPartitions

from cluster import audit, eventually

pytestmark = pytest.mark.kafka

TREE = """
[defaults]
strategy = "counters"
delay = { kind = "linear" }
metric = { kind = "tree", edges = [["root", "west", %s], ["root", "east", %s]] }
"""
QUEUE = '[defaults]\nstrategy = "counters"\ndelay = "linear"\n'  # pairs on arrival
RIDES = QUEUE + 'sides = ["rider", "driver"]\n'


def requests(count, prefix="r", pools=1, **fields):
    return [{"id": f"{prefix}{n}", "pool": f"p{n % pools}", **fields} for n in range(count)]


def ids(events):
    return [event["id"] for event in events]


def test_two_input_topics_are_matched_and_a_timer_fires_without_input(cluster):
    second = f"{cluster.name}-second"
    cluster.make_topic(second, 3)
    cluster.configure(TREE % (2, 2), input=[cluster.input, second])
    daemon = cluster.start().ready()
    cluster.send([{"id": "a", "location": "west", "data": {"n": 10**30}}])
    cluster.send([{"id": "b", "location": "west"}], second)
    cluster.until_ended("ab")
    cluster.send([{"id": "c", "location": "west"}])
    cluster.send([{"id": "d", "location": "east"}], second)
    near, far = cluster.until_ended("cd")

    assert {"n": 10**30} in near["data"]
    assert (sorted(far["requests"]), far["distance"]) == (["c", "d"], 4)
    assert min(far["waits"]) > 0
    assert cluster.messages(cluster.output)[0].key() == b"default"
    assert daemon.stop() == 0
    assert {json.loads(line)["level"] for line in daemon.log.splitlines()} == {"info"}


def test_a_party_waits_through_a_kill_and_its_match_is_recorded(cluster):
    pool = '[defaults]\nteams = [2, 2]\nroles = { a = 1, b = 1 }\noverlap = ["maps"]\n'
    cluster.configure(pool)
    daemon = cluster.start().ready()
    duo = [{"location": 5, "roles": ["b"]}, {"location": 5}]
    cluster.send([{"id": "duo", "members": duo, "maps": ["port"]}, {"id": "bad", "members": 1}])
    eventually(cluster.decisions)
    daemon.stop(signal.SIGKILL)
    cluster.start().ready()
    cluster.send({"id": id, "location": 5, "maps": ["keep", "port"]} for id in "xy")
    match = cluster.until_ended(["duo", "x", "y"])[-1]
    assert (match["roles"][0], match["chosen"]) == (["b", "a"], {"maps": "port"})

    recording = cluster.folder / "recording.jsonl"
    recording.write_text(cluster.command("record").stdout)
    assert json.loads(cluster.command("replay", recording).stdout) == match


@pytest.mark.parametrize("compression", ["gzip", "snappy", "lz4", "zstd"])
def test_compression(cluster, compression):
    cluster.configure(compression=compression)
    cluster.start().ready()
    events = requests(100)
    cluster.send(events, producer=cluster.producer(**{"compression.type": compression}))
    assert not audit(ids(events), cluster.until_ended(ids(events)))


def test_producers_that_disagree_about_keys_feed_one_pool(cluster):
    cluster.configure(RIDES, partitions=12)
    daemons = [cluster.start().ready(), cluster.start()]
    eventually(lambda: all(len(daemon.status()["shards"]) == 6 for daemon in daemons))
    crc32, murmur2 = (cluster.producer(partitioner=kind) for kind in ("consistent", "murmur2"))
    unkeyed = cluster.producer(**{"sticky.partitioning.linger.ms": 0})
    sent = []
    for prefix, side, count, producer, key in [
        ("a", "rider", 40, crc32, "p0"),
        ("b", "driver", 100, murmur2, "p0"),
        ("c", "rider", 60, unkeyed, None),
    ]:
        sent += requests(count, prefix, side=side)
        cluster.send(sent[-count:], producer=producer, key=key)

    decisions = cluster.until_ended(ids(sent))
    assert not audit(ids(sent), decisions)
    assert [decision["type"] for decision in decisions] == ["match"] * 100
    eventually(lambda: len({sent.partition() for sent in cluster.messages(cluster.input)}) > 2)
    assert sorted(len(daemon.status()["pools"]) for daemon in daemons) == [0, 1]


def test_added_partitions_strand_no_pool(cluster):
    cluster.configure(RIDES)
    cluster.start().ready()
    riders, drivers = requests(8, "r", 8, side="rider"), requests(8, "d", 8, side="driver")
    cluster.send(riders)
    cluster.admin.create_partitions([NewPartitions(cluster.input, 5)])[cluster.input].result(60)
    eventually(lambda: len(cluster.admin.list_topics().topics[cluster.input].partitions) == 5)
    cluster.send(drivers, producer=cluster.producer(), partition=4)
    assert not audit(ids(riders + drivers), cluster.until_ended(ids(riders + drivers)))


def test_pools_move_with_their_requests_and_their_timers(cluster):
    cluster.configure(TREE % (12, 12), partitions=4)
    first = cluster.start().ready()
    events = requests(16, "w", 16, location="west") + requests(16, "e", 16, location="east")
    cluster.send(events)
    eventually(lambda: first.waiting() == 32)
    seen_waiting = time.time()
    second = cluster.start()
    eventually(lambda: second.status()["shards"])
    assert first.stop() == 0

    decisions = cluster.until_ended(ids(events))
    assert not audit(ids(events), decisions)
    # Had the levels been lost in the move, the counters would have started again.
    assert max(decision["time"] for decision in decisions) <= seen_waiting + 12


def test_a_frozen_daemon_is_fenced_when_it_wakes(cluster):
    cluster.configure(TREE % (4, 4))
    frozen = cluster.start().ready()
    events = requests(8, "w", 8, location="west") + requests(8, "e", 8, location="east")
    cluster.send(events)
    eventually(lambda: frozen.waiting() == 16 or cluster.decisions())
    frozen.process.send_signal(signal.SIGSTOP)
    cluster.start()
    cluster.until_ended(ids(events))
    frozen.process.send_signal(signal.SIGCONT)

    eventually(lambda: frozen.log.count("joined the group") > 1)
    later = requests(16, "later", 8, location="west")
    cluster.send(later)
    assert not audit(ids(events + later), cluster.until_ended(ids(events + later)))


def test_after_downtime_nobody_is_matched_past_their_ttl_and_the_recording_agrees(cluster):
    cluster.configure(TREE % (5, 5))
    daemon = cluster.start().ready()
    brief = [{"id": side, "location": side, "ttl": 6} for side in ("west", "east")]
    patient = [{"id": f"{side}2", "pool": "other", "location": side} for side in ("west", "east")]
    cluster.send(brief + patient)
    eventually(lambda: daemon.waiting() == 4)
    daemon.stop()
    time.sleep(6.5)
    cluster.start()

    live = cluster.until_ended(ids(brief + patient))
    assert sorted(decision["type"] for decision in live) == ["expired", "expired", "match"]
    assert_replays_to(cluster, live)


def assert_replays_to(cluster, live):
    recording = cluster.folder / "recording.jsonl"
    recording.write_text(cluster.command("record").stdout)
    assert json.loads(recording.read_text().splitlines()[0]) == {"type": "recording", "format": 1}
    replayed = [
        json.loads(line) for line in cluster.command("replay", recording).stdout.splitlines()
    ]
    assert sorted(replayed, key=json.dumps) == sorted(live, key=json.dumps)


@pytest.mark.parametrize("strategy", ["counters", "adaptive"])
def test_a_recorded_run_with_a_kill_replays_to_the_same_decisions(cluster, strategy):
    costs = 'ttl = 9\nunmatched_cost = 9\nmetric = { kind = "line", weight = 0.01 }'
    cluster.configure(f'[defaults]\nstrategy = "{strategy}"\n{costs}')
    events = [
        event | {"location": n * 7919 % 1000} for n, event in enumerate(requests(600, pools=3))
    ]
    for part in (events[:300], events[300:]):
        daemon = cluster.start().ready()
        for start in range(0, 300, 30):
            cluster.send(part[start : start + 30])
            time.sleep(0.05)
        daemon.stop(signal.SIGKILL)
    cluster.start()
    assert_replays_to(cluster, cluster.until_ended(ids(events)))


def test_a_recording_that_has_lost_its_beginning_starts_from_a_snapshot(cluster):
    cluster.configure(RIDES, partitions=1, record_retention=48)  # a snapshot every 3 s
    daemon = cluster.start().ready()
    cluster.send(requests(3, side="rider"))
    eventually(lambda: len(cluster.messages(f"{cluster.name}-record")) > 1)
    time.sleep(3)
    cluster.send(requests(1, "late", side="rider"))
    eventually(
        lambda: daemon.waiting() == 4 and len(cluster.messages(f"{cluster.name}-record")) > 3
    )
    cluster.delete_records(f"{cluster.name}-record", 0, before=2)
    drivers = requests(4, "d", side="driver")
    cluster.send(drivers)
    assert_replays_to(cluster, cluster.until_ended(ids(drivers)))
    assert '"type":"state"' in (cluster.folder / "recording.jsonl").read_text()


def test_a_changed_config_queues_the_waiting_anew_with_their_waits(cluster):
    cluster.configure(RIDES)
    daemon = cluster.start().ready()
    began = time.time() - 1000
    cluster.send([{"id": id, "side": "rider", "time": began} for id in "abc"], key="k")
    cluster.send([{"id": "d", "side": "driver"}], key="k")
    cluster.until_ended("d")
    daemon.stop(signal.SIGKILL)
    cluster.configure('[defaults]\nstrategy = "immediate"')
    cluster.start()

    decisions = cluster.until_ended("abcd")
    assert not audit("abcd", decisions)
    assert decisions[1]["requests"] == ["a", "b"]
    assert min(decisions[1]["waits"]) > 1000


@pytest.mark.cluster
def test_100_000_waiting_requests_restore_whole(cluster):
    cluster.configure(RIDES, session_timeout=6)
    daemon = cluster.start().ready()
    riders = requests(100_000, side="rider", data="x" * 30)
    cluster.send(riders, key="k")
    cluster.send([{"id": "last", "pool": "p0", "side": "rider", "ttl": 0.01}], key="k")
    cluster.until_ended(["last"])
    daemon.stop(signal.SIGKILL)

    assert cluster.start().ready().waiting() == 100_000
    drivers = requests(100_000, "d", side="driver")
    cluster.send(drivers)
    decisions = cluster.until_ended(ids(riders + drivers), seconds=300)
    assert not audit([*ids(riders + drivers), "last"], decisions)
    assert all(decision["data"] == ["x" * 30, None] for decision in decisions[1:])


@pytest.mark.cluster
def test_what_a_restore_reads_does_not_grow_with_ten_times_the_history(cluster):
    cluster.configure("[limits]\nredelivery_window = 0\n" + QUEUE, partitions=1)
    cluster.start().ready()
    retained = []
    for prefix, count in (("a", 25_000), ("b", 225_000)):
        events = requests(count, prefix)
        cluster.send(events)
        cluster.until_ended(ids(events), seconds=300)
        retained.append(cluster.retained_bytes(f"{cluster.name}-state"))
    one_interval = 20_000 * 60
    assert max(retained) < 2 * one_interval < cluster.retained_bytes(f"{cluster.name}-record") / 4


def test_offsets_are_committed_for_lag_tools(cluster):
    cluster.start().ready()
    cluster.send(requests(6), partition=1)
    cluster.until_ended(ids(requests(6)))
    asked = cluster.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(cluster.name)])
    found = asked[cluster.name].result(60).topic_partitions
    assert [
        part.offset for part in found if (part.topic, part.partition) == (cluster.input, 1)
    ] == [6]


def test_replay_sends_a_log_with_its_times_rebased(cluster):
    cluster.configure('[defaults]\nstrategy = "counters"\nttl = 600')
    log = cluster.folder / "log.csv"
    log.write_text("id,time\na,100\nb,160\nc,\n")
    sent = cluster.command("replay", log, "--to-kafka", "--speed", "120")
    assert (sent.returncode, "line 4" in sent.stderr) == (0, True)
    cluster.start()
    (match,) = cluster.until_ended("ab")
    assert match["waits"][0] - match["waits"][1] == pytest.approx(0.5, abs=1e-3)


def test_a_state_topic_that_would_lose_requests_is_refused(cluster):
    cluster.make_topic(f"{cluster.name}-state", 2, {"cleanup.policy": "compact"})
    result = cluster.command("run")
    assert (result.returncode, "cleanup.policy=compact" in result.stderr) == (1, True)


def test_another_number_of_shards_is_refused_with_the_setting_that_mends_it(cluster):
    assert cluster.start().ready().stop() == 0
    cluster.configure(shards=1)
    result = cluster.command("run")
    assert (result.returncode, "set kafka.shards = 2" in result.stderr) == (1, True)


@pytest.mark.cluster
def test_loadtest_drives_a_running_daemon_and_leaves_it_empty(cluster):
    daemon = cluster.start().ready()
    result = cluster.command("loadtest", "pools", "--rate", 500, "--duration", 2, "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["lost"], report["repeated"]) == (0, 0, 0)
    assert sum(report["ends"].values()) == report["sent"] > 500
    assert daemon.waiting() == 0
    daemon.stop()
    assert "no daemon answered" in cluster.command("loadtest", "--drain", 0.5).stderr
