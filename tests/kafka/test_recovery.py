"""Shards, their stored formats and their recovery, on a virtual clock and without a broker."""

import base64
import gzip
import json
import random
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest

from faulty import Touchy, engine_with
from streammatch import Event
from streammatch.config import build_engine, load_config
from streammatch.errors import StateError
from streammatch.events import decode_event
from streammatch.kafka.formats import Assembler, Snapshot, to_chunks
from streammatch.kafka.recovery import recover
from streammatch.kafka.routing import home_of, spread
from streammatch.kafka.shard import Shard
from streammatch.matcher.playback import redo_expiries
from streammatch.matcher.snapshots import restore_pool, snapshot
from streammatch.matcher.tally import Histogram
from streammatch.strategies.registry import strategy_names
from support import command, json_lines

SAMPLES = Path(__file__).parent / "samples"
COSTS = {"ttl": 40, "unmatched_cost": 30, "cooldown": 9, "metric": {"kind": "line", "weight": 0.05}}


def records(events, first=0):
    return [
        SimpleNamespace(
            offset=first + n, timestamp=-1, key=None, value=json.dumps(event).encode(), headers=[]
        )
        for n, event in enumerate(events)
    ]


def stored(entries):
    chunks = [chunk for entry in entries for chunk in to_chunks(entry, 100)]
    return list(Assembler("here").entries(chunks))


def history(config, seed):
    """A shard after some traffic and some downtime, its snapshot from halfway, and the deltas."""
    draw, now = random.Random(seed), 1.7e9
    shard, entries, published = Shard(0, 1, build_engine(config), Histogram()), [], []
    for step in range(60):
        now += draw.choice([0.1, 0.5, 0.9, 15])
        events = [
            {"id": draw.randrange(60), "pool": draw.choice("ab"), "owner": draw.randrange(6)}
            | {"location": draw.gauss(0, 200), "type": draw.choice(["request"] * 5 + ["cancel"])}
            for _ in range(4)
        ]
        shard.take_input("in", 0, records(events, 4 * step), now)
        work, delta = shard.cut()
        published += [d["id"] for _, lines, _ in work.decisions for d in json_lines(lines.decode())]
        entries = (
            [Snapshot(1, snapshot(shard.engine), [], 0.0)] if step == 30 else [*entries, delta]
        )
    return shard.engine, stored(entries), published


def recovered(config, entries):
    engine = build_engine(config)
    for _ in recover(engine, entries[0], entries[1:], entries[-1].clock):
        pass
    return engine


def to_the_end(engine):
    engine.finish()
    return sorted(engine.take(), key=lambda decision: decision.id)


@pytest.mark.parametrize("strategy", strategy_names())
def test_a_recovered_shard_goes_on_exactly_as_the_first_would_have(strategy, caplog):
    config = load_config({"defaults": COSTS | {"strategy": strategy}})
    for seed in range(5):
        engine, entries, _ = history(config, seed)
        assert to_the_end(recovered(config, entries)) == to_the_end(engine)
    assert "queued anew" not in caplog.text


@pytest.mark.parametrize("change", ["another config", "another release", "sides that none has"])
def test_who_waits_comes_from_the_facts_whatever_the_strategy_would_decide(change):
    config = load_config({"defaults": COSTS | {"strategy": "counters"}})
    engine, entries, published = history(config, seed=1)
    waiting = sorted(
        (p.name, r.id, r.since) for p in engine.pools.values() for r in p.waiting.values()
    )
    other = config.with_strategy("immediate")
    if change == "another release":  # the same config to all appearances, which decides otherwise
        for pool in entries[0].state.pools:
            pool.fingerprint = build_engine(other).specs.default.fingerprint
    elif change == "sides that none has":
        other = load_config({"defaults": COSTS | {"sides": ["x", "y"]}})

    ends = to_the_end(recovered(other, entries))
    since = [
        (d.pool, id, d.time - w) for d in ends for id, w in zip(d.requests, d.waits, strict=True)
    ]
    assert len(waiting) > 3
    assert sorted(since) == [
        (pool, id, pytest.approx(time, rel=0, abs=1e-5)) for pool, id, time in waiting
    ]
    assert not {decision.id for decision in ends} & set(published)


def test_no_event_is_stored_that_a_restore_could_not_read():
    shard = Shard(0, 1, build_engine(load_config()), Histogram())
    (request, cancel) = records([{"id": "a"}, {}])
    cancel.value = b'{"type": "cancel", "id": "a", "data": ' + b"[" * 500 + b"]" * 500 + b"}"
    shard.take_input("in", 0, [request, cancel], 0.0)
    work, _ = shard.cut()
    assert ([letter[0].cause for letter in work.dead_letters], work.events) == (["too_deep"], 1)


def test_the_stored_sample_of_state_format_1_opens_whole():
    chunks = map(base64.b64decode, (SAMPLES / "format-1.state").read_text().split())
    entries = list(Assembler("the sample").entries(chunks))
    engine = recovered(load_config(SAMPLES / "format-1.toml"), entries)
    assert entries[-1].offsets == [("arrivals", 0, 8)]
    engine.offer(Event("ann", time=1_700_000_000.0, location=1), engine.clock)
    assert engine.take()[-1].cause == "redelivery"

    ends = {tuple(decision.requests): decision for decision in to_the_end(engine)}
    assert sorted(id for ids in ends for id in ids) == ["cy", "di", "rider", "rider-2"]
    assert ends["cy", "di"].time == pytest.approx(
        1700000016.616153, abs=1e-6, rel=0
    )  # by the stored levels
    assert json.loads(msgspec.json.encode(ends["cy", "di"].data)) == [{"team": ["é", 1.5]}, None]
    assert (ends["rider",].type, ends["rider",].time) == ("expired", 1_700_000_000 - 20 + 900)


def test_the_stored_sample_of_recording_format_1_replays():
    result = command(
        "replay", SAMPLES / "format-1.jsonl", "-c", SAMPLES / "format-1.toml", "--strict"
    )
    ends = sorted((d["type"], *d["requests"]) for d in json_lines(result.stdout))
    assert ends == [
        ("cancelled", "eve"),
        ("expired", "rider"),
        ("expired", "rider-2"),
        ("match", "cy", "di"),
    ]


def stored_sample(name):
    chunks = gzip.decompress((SAMPLES / f"{name}.state.gz").read_bytes()).split()
    return list(Assembler("here").entries(map(base64.b64decode, chunks)))


def sample_of_every_strategy(part):
    return gzip.decompress((SAMPLES / f"strategies-1.{part}.gz").read_bytes())


def test_every_strategys_stored_state_of_format_1_goes_on_as_its_writer_did(caplog):
    entries = stored_sample("strategies-1")
    engine = recovered(load_config(SAMPLES / "strategies-1.toml"), entries)
    for event in json_lines(sample_of_every_strategy("jsonl").decode())[1:]:
        if event["time"] > entries[-1].clock:
            if event.get("type") == "expire":
                redo_expiries(engine, Event(**event))
            else:
                engine.submit(decode_event(json.dumps(event).encode()), event["time"])
    published = {id for delta in entries[1:] for part in delta.ended for id in ids_in(part)}
    expected = json_lines(sample_of_every_strategy("decisions").decode())
    expected = [d for d in expected if d["requests"][0] not in published]
    assert comparable(json.loads(msgspec.json.encode(to_the_end(engine)))) == comparable(expected)
    assert (len({d["pool"] for d in expected}), "does not fit" in caplog.text) == (10, False)


def test_a_strategy_that_would_now_decide_otherwise_keeps_what_it_has_learned(caplog):
    config = load_config({"defaults": COSTS | {"strategy": {"name": "adaptive", "hedge": False}}})
    _, entries, _ = history(config, seed=1)
    waiting = next(iter(recovered(config, entries).pools["a"].waiting))
    entries[-1].ended.append(json.dumps({"a": [waiting]}).encode())  # as another release decided
    pool = recovered(config, entries).pools["a"]
    assert ("queued anew" in caplog.text, waiting in pool.waiting) == (True, False)
    assert pool.supervisor.strategy._traffic.arrivals > 30 > len(pool.waiting)


def test_every_strategys_recording_of_format_1_replays_as_it_happened():
    config = ("-c", SAMPLES / "strategies-1.toml")
    result = command("replay", SAMPLES / "strategies-1.jsonl.gz", *config, "--strict")
    expected = json_lines(sample_of_every_strategy("decisions").decode())
    assert comparable(json_lines(result.stdout)) == comparable(expected)


def test_the_stored_sample_with_teams_and_a_hedge_opens_whole(caplog):
    entries = stored_sample("teams-1")
    config = load_config(SAMPLES / "teams-1.toml")
    assert all(restore_pool(build_engine(config), pool) for pool in entries[0].state.pools)
    engine = recovered(config, entries)
    waiting = {
        pool.name: (len(pool.waiting), pool.roster.players) for pool in engine.pools.values()
    }
    assert waiting == {"default": (48, 61), "waves": (35, 52), "pairs": (10, 0)}
    assert any(end.region and end.roles and end.chosen for end in to_the_end(engine))


def test_the_stored_sample_with_ready_checks_a_lobby_and_a_backfill_opens_whole():
    entries = stored_sample("lifecycle-1")
    engine = recovered(load_config(SAMPLES / "lifecycle-1.toml"), entries)
    for id, pool in (("bo", "blitz"), ("cy", "bullet")):
        engine.submit(Event(id, "accept", pool=pool), engine.clock)
    assert sorted((end.type, *end.requests) for end in to_the_end(engine)) == [
        ("cancelled", "ann-rapid"),
        ("match", "ann", "bo"),
        ("match", "game", "cy"),
    ]
    assert ([trace.id for trace in entries[0].traces], entries[0].registration.id) == (["ann"], 7)


def ids_in(part):
    return [id for ids in json.loads(part).values() for id in ids]


def comparable(decisions):
    """Two strategies have improved since: theirs must only be the same requests, ended once."""
    exact, requests = [], []
    for d in decisions:  # rounded, as another machine's logarithms may differ in their last digits
        data = d.get("data") or [None] * len(d["requests"])
        for id, wait, own in zip(d["requests"], d["waits"], data, strict=True):
            requests.append((d["pool"], id, round(d["time"] - wait, 4), own))
        if not d["pool"].startswith(("adaptive", "counters")):
            exact.append(
                (d["id"], d["type"], d["requests"], round(d["time"], 4), round(d["cost"], 4))
            )
    return sorted(exact), sorted(requests)


def test_a_recording_of_format_1_may_hold_a_side_of_any_length():
    line = json.dumps({"id": "a", "time": 1, "side": "x" * 2000})
    result = command("replay", "-", input='{"type": "recording", "format": 1}\n' + line)
    assert [d["type"] for d in json_lines(result.stdout)] == ["unmatched"]


def test_a_restore_gets_past_a_strategys_fault_by_the_same_way(caplog):
    shard = Shard(0, 1, engine_with(Touchy), Histogram())
    start = Snapshot(1, snapshot(shard.engine), [], 0.0)
    shard.take_input("in", 0, records({"id": id, "pool": "p"} for id in ("a", "boom", "c")), 5.0)
    work, delta = shard.cut()
    heir = engine_with(Touchy)
    list(recover(heir, *stored([start]), stored([delta]), 6.0))
    assert (work.wants_snapshot, shard.cut()[0].wants_snapshot) == (True, False)
    assert (snapshot(heir), "queued anew" in caplog.text) == (snapshot(shard.engine), False)


def test_a_newer_format_and_foreign_records_are_refused():
    with pytest.raises(StateError, match=r"has format 2.*upgrade"):
        list(Assembler("here").entries([b"\0\2" + bytes(7) + b"\1"]))
    with pytest.raises(StateError, match="did not write"):
        list(Assembler("here").entries([b'{"id": "not state"}']))


def test_state_that_is_nested_without_end_is_refused_as_damaged():
    with pytest.raises(StateError, match="damaged"):
        list(Assembler("here").entries([b"\0\1" + bytes(7) + b"\1\x81\xa1x" + b"\x91" * 9000]))


def test_homes_follow_javas_partitioner_and_never_change():
    assert [home_of(pool, 1000) for pool in ("", "a", "ab", "abc")] == [681, 524, 434, 107]


def test_shards_are_spread_evenly_and_few_move():
    before, after = spread(60, "abc"), spread(60, "abcd")
    assert [before.count(member) for member in "abc"] == [20] * 3
    assert [after.count(member) for member in "abcd"] == [15] * 4
    assert sum(old != new for old, new in zip(before, after, strict=True)) <= 25
