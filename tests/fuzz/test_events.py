"""Single events, as bytes and as Python values."""

import json
from types import SimpleNamespace

from hypothesis import strategies as st

from fuzzing import fuzz
from mutations import edited, text_edits
from streammatch import Event, Matcher
from streammatch.config import build_engine, load_config
from streammatch.errors import EventError
from streammatch.events import MAX_NAME_LENGTH, decode_lines, decode_or_error, encode_json
from streammatch.events.codec import decode_slowly
from streammatch.kafka.formats import Snapshot
from streammatch.kafka.recovery import recover
from streammatch.kafka.shard import Shard
from streammatch.matcher.snapshots import snapshot
from streammatch.matcher.tally import Histogram

CONFIGS = [
    load_config({"defaults": {"metric": metric, "sides": sides}})
    for metric in ("point", "line", "euclidean", "geo")
    for sides in ([], ["l", "r"])
]
WORDS = ["", "l", "r", "cancel", "request", "state", "expire", "2024-01-01 10:00 a/b", "1e11"]
EDGES = ["x" * MAX_NAME_LENGTH, "é" * (MAX_NAME_LENGTH + 1), "\ud800", 1e11, -1e11, 10**400, 2**64]
SCALARS = st.one_of(
    st.sampled_from([*WORDS, *EDGES, None, True, 0, 1, 40.5]),
    st.integers(),
    st.floats(),
    st.text(max_size=5),
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["lat", "lon"]), inner),
    max_leaves=4,
)
USUAL = st.fixed_dictionaries(
    {
        "id": st.sampled_from("abc"),
        "side": st.sampled_from("lr"),
        "location": st.sampled_from([7, [1, 2], {"lat": 1, "lon": 2}]),
    }
)
CHANGES = st.dictionaries(st.sampled_from([*Event.__struct_fields__, "other"]), VALUES, max_size=3)
FIELDS = st.builds(dict.__or__, USUAL, CHANGES)
PIECES = [b"{", b"}", b"[" * 70, b'"', b",", b"\\u0000", b"\xff", b"\xef\xbb\xbf", b"1e999", b"\r"]
TEXTS = st.builds(
    lambda fields, edits: edited(json.dumps(fields).encode(), edits),
    FIELDS,
    st.just([]) | text_edits(PIECES),
)


def verdict(decode, text):
    try:
        event = decode(text)
    except EventError as error:
        event = error
    if isinstance(event, EventError):
        assert event.cause != "internal_error", event.message
        return event.cause
    fields = json.loads(encode_json(event), parse_int=float, parse_constant=str)
    return {name: value for name, value in fields.items() if value is not None}


@fuzz(fields=FIELDS, examples=300)
def test_the_quick_path_and_the_slow_one_agree(fields):
    text = json.dumps(fields).encode()
    assert verdict(decode_or_error, text) == verdict(decode_slowly, text)


@fuzz(texts=st.lists(TEXTS | st.binary(max_size=20)), config=st.sampled_from(CONFIGS))
def test_any_lines_are_admitted_or_rejected_and_every_request_ends(texts, config):
    engine = build_engine(config)
    for now, event in enumerate(filter(None, decode_lines(b"\n".join(texts)))):
        engine.offer(event, now)
    engine.finish()
    decisions = engine.take()
    encode_json(decisions).decode()
    assert sum(len(decision.requests) for decision in decisions) == engine.ledger.tally.admitted
    assert ("internal_error" in engine.ledger.tally.rejected, engine.ledger.last_fault) == (
        False,
        None,
    )


@fuzz(events=st.lists(FIELDS | VALUES), config=st.sampled_from(CONFIGS))
def test_any_python_value_is_admitted_or_rejected(events, config):
    matcher = Matcher.from_config(config)
    for event in events:
        assert all(d.cause != "internal_error" for d in matcher.submit(event, 0))
    matcher.finish()


@fuzz(
    records=st.lists(st.tuples(TEXTS | st.none(), st.integers(-1, 2**63 - 1)), min_size=1),
    config=st.sampled_from(CONFIGS),
)
def test_whatever_a_shard_admits_a_restore_reads_back(records, config):
    shard = Shard(0, 1, build_engine(config), Histogram())
    empty = Snapshot(1, snapshot(shard.engine), [], 0.0)
    fetched = [
        SimpleNamespace(offset=offset, timestamp=timestamp, key=None, value=value, headers=[])
        for offset, (value, timestamp) in enumerate(records)
    ]
    shard.take_input("in", 0, fetched, 1.7e9)
    work, delta = shard.cut()
    assert "internal_error" not in work.tally.rejected
    for start, deltas in [(empty, [delta]), (Snapshot(1, snapshot(shard.engine), [], 0.0), [])]:
        heir = build_engine(config)
        list(recover(heir, start, deltas, 1.7e9))
        assert (heir.ledger.waiting, heir.take()) == (shard.engine.ledger.waiting, [])
