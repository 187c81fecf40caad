import time

import anyio
import pytest

from streammatch import Event
from streammatch.config import build_engine, load_config
from streammatch.matcher.tally import Histogram
from streammatch.runtime.clock import catch_up
from streammatch.runtime.loop import serve
from streammatch.runtime.replay import replay
from streammatch.runtime.stdio import Lines
from support import matcher_with

APART = {
    "strategy": "counters",
    "delay": "linear",
    "metric": {"kind": "tree", "edges": [["root", "a", 0.2], ["root", "b", 0.2]]},
}


async def test_the_async_face_fires_timers_and_ends_with_its_input():
    async def events():
        yield {"id": "a", "location": "a"}
        yield "not JSON"
        yield Event("b", location="b")
        yield {"id": "alone", "pool": "other", "location": "a"}

    async with matcher_with(**APART).serve(events()) as decisions:
        seen = [decision async for decision in decisions]
    assert [decision.type for decision in seen] == ["rejected", "match", "unmatched"]
    assert min(seen[1].waits) > 0


async def test_an_error_of_the_callers_comes_out_as_itself():
    async def events():
        yield {"id": "a"}
        raise KeyError("theirs")

    with pytest.raises(KeyError):
        async with matcher_with().serve(events()) as decisions:
            await anext(decisions)


async def test_the_loop_sleeps_and_never_polls():
    readings, published = [], []

    def clock():
        readings.append(None)
        return time.time()

    async def publish(decisions):
        published.extend(decisions)
        to_inbox.close()

    to_inbox, inbox = anyio.create_memory_object_stream(1)
    with to_inbox, inbox:
        to_inbox.send_nowait([(Event(id, location=id), None) for id in "ab"])
        await serve(build_engine(load_config({"defaults": APART})), inbox, publish, clock=clock)
    assert [decision.type for decision in published] == ["match"]
    assert len(readings) < 15


@pytest.mark.parametrize(("now", "ends"), [(0.9, ["match"]), (60, ["expired", "expired"])])
def test_a_late_timer_keeps_its_time_but_downtime_matches_nobody_past_their_ttl(now, ends):
    engine = build_engine(load_config({"defaults": APART | {"ttl": 0.5}}))
    for id in "ab":
        engine.submit(Event(id, location=id), 0)
    catch_up(engine, now, Histogram())
    assert [(d.type, d.time) for d in engine.take()] == [
        (e, 0.2 if e == "match" else 0.5) for e in ends
    ]


def test_a_replay_hands_over_a_crowd_of_leftovers_in_pieces():
    engine = build_engine(load_config({"defaults": {"strategy": "counters", "sides": ["x", "y"]}}))
    events = [Event(str(n), time=0.0, side="x") for n in range(2500)]
    pieces = [len(decisions) for _, decisions in replay(engine, [(events, range(2500))])]
    assert pieces == [0, 1000, 1000, 500]


def test_lines_are_numbered_across_chunks_and_an_endless_one_is_skipped():
    lines = Lines()
    chunks = [b'{"id": "a"}\r\n\n{"i', b'd": "b"}\n', *[b"x" * 65536] * 20, b'x\n{"id": "c"}', b""]
    found = [(getattr(e, "cause", None) or e.id, n) for c in chunks for e, n in lines.feed(c)]
    assert found == [("a", 1), ("b", 3), ("too_large", 4), ("c", 5)]
