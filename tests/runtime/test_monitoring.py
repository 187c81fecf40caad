import json
import time
from urllib.parse import urlencode

import pytest
from prometheus_client.parser import text_string_to_metric_families

from streammatch import Event
from streammatch.config import build_engine, load_config
from streammatch.matcher.tally import Histogram
from streammatch.runtime.http import Routes
from streammatch.runtime.metrics import MAX_POOL_LABELS
from streammatch.runtime.monitor import Monitor

HOSTILE = '<b>"x"\n[red]\x1b[2J'


@pytest.fixture
def engine():
    return build_engine(load_config({"defaults": {"strategy": "immediate", "sides": ["r", "d"]}}))


@pytest.fixture
def get(engine):
    monitor = Monitor()
    monitor.engines[0], monitor.tally = engine, engine.ledger.tally
    return Routes(monitor).get


def samples(get):
    families = text_string_to_metric_families(get("/metrics")[2].decode())
    return [sample for family in families for sample in family.samples]


def test_status_and_one_request(engine, get):
    now = time.time()
    for ago, id, side in [(100, "a", "r"), (60, "b", "d"), (30, "c", "r"), (20, HOSTILE, "r")]:
        engine.submit(Event(id, side=side, ttl=500.0, data="private"), now - ago)

    (pool,) = json.loads(get("/status")[2])["pools"]
    riders, drivers = pool["sides"]
    assert (riders["waiting"], riders["estimated_wait"], riders["matched_share"]) == (2, 40, 1)
    assert (riders["oldest_wait"] >= 30, drivers["oldest_wait"]) == (True, None)
    status, _, body = get("/request?" + urlencode({"id": HOSTILE}))
    (request,) = json.loads(body)["requests"]
    assert (status, request["id"], request["waiting_longer"]) == (200, HOSTILE, 1)
    assert request["waited"] + request["expires_in"] == pytest.approx(500)
    assert b"private" not in body
    assert [get(route)[0] for route in ("/request?id=a", "/request", "/nope")] == [404, 400, 404]


def test_labels_are_bounded_and_stay_text(engine, get):
    for pool in [HOSTILE, *map(str, range(500))]:
        engine.submit(Event("a", pool=pool, side="r"), 0)
    waiting = [sample for sample in samples(get) if sample.name == "streammatch_waiting"]
    assert sum(sample.value for sample in waiting) == 501
    assert len({sample.labels["pool"] for sample in waiting}) == MAX_POOL_LABELS + 1
    assert waiting[0].labels == {"pool": '<b>"x"\\n[red]\\x1b[2J', "side": "r"}


def test_waits_and_outcomes_are_counted(engine, get):
    for now, event in [(0, Event("a", side="r")), (3, Event("b", side="d")), (3, Event("c"))]:
        engine.offer(event, now)
    values = {(sample.name, *sample.labels.values()): sample.value for sample in samples(get)}
    assert values["streammatch_decisions_total", "match"] == 1
    assert values["streammatch_rejections_total", "unknown_side"] == 1
    assert [values["streammatch_wait_seconds_bucket", edge] for edge in ("2.0", "4.0")] == [1, 2]


def test_health_follows_progress():
    now = 0
    monitor = Monitor(lambda: now)
    routes, seen = Routes(monitor), []
    with monitor.doing("committing", Histogram(), patience=2):
        for now in (1, 3, 301):  # noqa: B007 (the monitor's clock reads it)
            seen.append((routes.get("/readyz")[0], routes.get("/healthz")[0]))
    assert seen == [(200, 200), (503, 200), (503, 503)]
    assert routes.get("/healthz")[0] == 200
