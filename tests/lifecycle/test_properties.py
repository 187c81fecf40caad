"""Logs with every kind of event, under seeded configs."""

import copy
import json
import random
from collections import Counter
from types import SimpleNamespace

import msgspec
import pytest

from histories import Traffic, audit, config_for, play
from streammatch import Decision
from streammatch.config import build_engine
from streammatch.events import encode_json
from streammatch.kafka.formats import Assembler, Snapshot, to_chunks
from streammatch.kafka.recovery import recover
from streammatch.kafka.shard import Shard
from streammatch.matcher.snapshots import restore, restore_pool, snapshot
from streammatch.matcher.state import EngineState
from streammatch.matcher.tally import Histogram

SEEDS = range(40)


def restarting(seed, other_config=None):
    draw = random.Random(seed)

    def meddle(engine, until, story):
        if draw.random() > 0.08 or not engine.pools:
            return engine
        engine.advance(draw.uniform(engine.clock, until))
        stored = msgspec.msgpack.encode(snapshot(engine))
        state = msgspec.msgpack.decode(stored, type=EngineState)
        if other_config is None:
            heir = type(engine)(engine.specs)
            heir.advance(state.clock)
            assert all(restore_pool(heir, pool) for pool in state.pools)
        else:
            heir = build_engine(other_config(draw))
            restore(heir, state)
        heir.ledger.decisions[:0] = engine.take()
        return heir

    return meddle


@pytest.mark.parametrize("seed", SEEDS)
def test_each_request_ends_once_and_a_restore_changes_nothing(seed):
    config = config_for(seed)
    story = play(config, seed, 250)
    assert audit(config, story)["match"] > 0
    assert encode_json(play(config, seed, 250, restarting(seed))) == encode_json(story)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_same_holds_when_restores_queue_everyone_anew(seed):
    config = config_for(seed)
    reseeded = restarting(seed, lambda draw: config.with_settings(seed=draw.randrange(3)))
    audit(config, play(config, seed, 200, reseeded))


def test_the_logs_hold_every_kind_of_decision():
    kinds, filled = Counter(), 0
    for seed in range(6):
        story = play(config_for(seed), seed, 250)
        kinds += audit(config_for(seed), story)
        filled += sum(getattr(each, "backfill", None) is not None for each in story)
    assert {"proposed", "withdrawn", "declined", "cancelled", "expired", "match"} <= set(kinds)
    assert filled > 0


def test_a_deep_copy_decides_alike():
    config = config_for(3)
    copied = play(config, 3, 80, lambda engine, until, story: copy.deepcopy(engine))
    assert encode_json(copied) == encode_json(play(config, 3, 80))


@pytest.mark.parametrize("upgrades", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_a_shard_that_crashes_recovers_from_its_deltas(seed, upgrades, caplog):
    config, draw = config_for(seed), random.Random(seed)
    traffic, story, entries = Traffic(config, seed), [], []
    shard = Shard(0, 1, build_engine(config), Histogram())

    def commit(with_snapshot):
        nonlocal entries
        decisions = list(shard.engine.ledger.decisions)
        work, delta = shard.cut()
        lines = [line for each in work.decisions for line in each.text.splitlines()]
        assert len(lines) >= len(decisions)
        whole = Snapshot(1, snapshot(shard.engine), [], 0.0)
        entries = [whole] if with_snapshot else [*entries, delta]
        bulletins = (each.decisions for each in work.bulletins if not each.is_roll_call)
        made = msgspec.json.Decoder(Decision).decode_lines(b"".join(bulletins))
        traffic.see(made)
        return made

    shard.serve_api(1e9)
    commit(True)
    for offset in range(200):
        fields = traffic.event()
        if draw.random() < 0.07:
            stored = list(Assembler("").entries(c for each in entries for c in to_chunks(each)))
            settings = config.with_settings(seed=draw.randrange(2) * upgrades)
            clock, shard = shard.engine.clock, Shard(0, 1, build_engine(settings), Histogram())
            for _ in recover(shard.engine, stored[0], stored[1:], clock):
                pass
            shard.serve_api(1e9)
            shard.tick(fields["time"])
            story += commit(True)
        shard.tick(fields["time"])
        story += commit(False)
        value = json.dumps(fields).encode()
        record = SimpleNamespace(offset=offset, timestamp=-1, key=None, value=value, headers=[])
        shard.take_input("in", 0, [record], fields["time"])
        made = commit(draw.random() < 0.05)
        story += [] if any(each.type == "rejected" for each in made) else [fields, *made]
    shard.engine.finish()
    audit(config, story + shard.engine.take())
    assert upgrades or "queued anew" not in caplog.text
