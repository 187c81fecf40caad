"""The HTTP routes and their server, over loopback sockets."""

import asyncio
import json
import logging
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import partial
from http.client import HTTPConnection
from importlib.util import find_spec
from typing import NamedTuple
from urllib.parse import urlencode

import anyio
import pytest
import yaml
from anyio.from_thread import start_blocking_portal
from prometheus_client.parser import text_string_to_metric_families
from starlette.responses import Response
from starlette.routing import Route

from streammatch import Event, StreammatchError
from streammatch.config import build_engine, load_config
from streammatch.runtime import http
from streammatch.runtime.http import serve_http, server
from streammatch.runtime.http.app import MAX_BODY_BYTES
from streammatch.runtime.metrics import MAX_POOL_LABELS
from streammatch.runtime.monitor import Monitor
from streammatch.strategies.immediate import Immediate
from support import ROOT, command

HOSTILE = '<b>"x"\n[red]\x1b[2J é+&'
LOOPBACK = "127.0.0.1"
LOOPS = ["asyncio", *(["uvloop"] if find_spec("uvloop") else [])]
PATIENCE = 30  # seconds, after which a test fails rather than hangs


class Reply(NamedTuple):
    status: int
    headers: dict
    body: bytes

    def json(self):
        return json.loads(self.body)


@contextmanager
def serving(monitor, loop="asyncio", port=0):
    with start_blocking_portal(backend_options={"use_uvloop": loop == "uvloop"}) as portal:
        task, port = portal.start_task(serve_http, monitor, LOOPBACK, port)
        try:
            yield port
        finally:
            task.cancel()


def ask(port, target, method="GET", **options):
    connection = HTTPConnection(LOOPBACK, port, timeout=PATIENCE)
    try:
        connection.request(method, target, **options)
        response = connection.getresponse()
        headers = {name.lower(): value for name, value in response.getheaders()}
        return Reply(response.status, headers, response.read())
    finally:
        connection.close()


def connect(port):
    return socket.create_connection((LOOPBACK, port), timeout=PATIENCE)


def read_to_the_end(client):
    received = bytearray()
    with suppress(ConnectionError):
        while chunk := client.recv(1 << 16):
            received += chunk
    return bytes(received)


@pytest.fixture
def engine():
    return build_engine(load_config({"defaults": {"strategy": "immediate", "sides": ["r", "d"]}}))


@pytest.fixture
def monitor(engine):
    monitor = Monitor()
    monitor.engines[0], monitor.tally = engine, engine.ledger.tally
    return monitor


@pytest.fixture(params=LOOPS)
def port(monitor, request):
    with serving(monitor, request.param) as port:
        yield port


@pytest.fixture
def get(port):
    return partial(ask, port)


def samples(get):
    families = text_string_to_metric_families(get("/metrics").body.decode())
    return [sample for family in families for sample in family.samples]


def test_status_and_one_request(engine, get):
    now = time.time()
    for ago, id, side in [(100, "a", "r"), (60, "b", "d"), (30, "c", "r"), (20, HOSTILE, "r")]:
        engine.submit(Event(id, side=side, ttl=500.0, data="private"), now - ago)

    (pool,) = get("/status").json()["pools"]
    riders, drivers = pool["sides"]
    assert (riders["waiting"], riders["estimated_wait"], riders["matched_share"]) == (2, 40, 1)
    assert (riders["oldest_wait"] >= 30, drivers["oldest_wait"]) == (True, None)
    reply = get("/request?" + urlencode({"id": HOSTILE}))
    (request,) = reply.json()["requests"]
    assert (reply.status, request["id"], request["waiting_longer"]) == (200, HOSTILE, 1)
    assert request["waited"] + request["expires_in"] == pytest.approx(500)
    assert b"private" not in reply.body
    counts = [get(f"/status?pool={name}").json()["pool_count"] for name in ("default", "", "other")]
    assert counts == [1, 1, 0]


NO_ROUTE = b'{"error":"the routes are /metrics /healthz /readyz /status /request"}\n'


@pytest.mark.parametrize(
    ("method", "target", "status", "body"),
    [
        ("GET", "/healthz", 200, b'{"ok":true,"problems":[]}\n'),
        ("GET", "/request?id=a", 404, b'{"requests":[]}\n'),
        ("GET", "/request?id=%ff", 404, b'{"requests":[]}\n'),
        ("GET", "/request?id=", 400, b'{"error":"ask for /request?id=ID"}\n'),
        ("GET", "/nope", 404, NO_ROUTE),
        ("GET", "/status/", 404, NO_ROUTE),
        ("POST", "/status", 405, b'{"error":"use GET"}\n'),
        ("DELETE", "/nope", 405, b'{"error":"use GET"}\n'),
    ],
)
def test_replies_are_as_released(monitor, method, target, status, body):
    with serving(monitor) as port:
        reply = ask(port, target, method)
    assert (reply.status, reply.body) == (status, body)
    assert reply.headers["content-type"] == "application/json"
    assert reply.headers["x-content-type-options"] == "nosniff"


def test_head_gives_the_headers_alone(port):
    with connect(port) as client:
        client.sendall(b"HEAD /readyz HTTP/1.0\r\n\r\n")
        head, _, body = read_to_the_end(client).partition(b"\r\n\r\n")
    assert (head.startswith(b"HTTP/1.1 200"), body) == (True, b"")
    assert b"content-length: %d" % len(ask(port, "/readyz").body) in head
    kind = ask(port, "/metrics", "HEAD").headers["content-type"]
    assert kind == "text/plain; version=0.0.4; charset=utf-8"


def test_the_routes_of_the_kubernetes_probes_exist(get):
    manifests = "\n---\n".join(p.read_text() for p in (ROOT / "deploy/kubernetes").glob("*.yaml"))
    pods = [each.get("spec", {}).get("template") for each in yaml.safe_load_all(manifests) if each]
    (container,) = [each for pod in pods if pod for each in pod["spec"]["containers"]]
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        assert get(container[probe]["httpGet"]["path"]).status == 200


def test_labels_are_bounded_and_stay_text(engine, get):
    for pool in [HOSTILE, *map(str, range(500))]:
        engine.submit(Event("a", pool=pool, side="r"), 0)
    waiting = [sample for sample in samples(get) if sample.name == "streammatch_waiting"]
    assert sum(sample.value for sample in waiting) == 501
    assert len({sample.labels["pool"] for sample in waiting}) == MAX_POOL_LABELS + 1
    assert waiting[0].labels == {"pool": '<b>"x"\\n[red]\\x1b[2J é+&', "side": "r"}


def test_waits_and_outcomes_are_counted(engine, get):
    for now, event in [(0, Event("a", side="r")), (3, Event("b", side="d")), (3, Event("c"))]:
        engine.offer(event, now)
    values = {(sample.name, *sample.labels.values()): sample.value for sample in samples(get)}
    assert values["streammatch_decisions_total", "match"] == 1
    assert values["streammatch_rejections_total", "unknown_side"] == 1
    assert [values["streammatch_wait_seconds_bucket", edge] for edge in ("2.0", "4.0")] == [1, 2]


def test_health_follows_progress():
    now = 0
    monitor, seen = Monitor(lambda: now), []
    with serving(monitor) as port:
        with monitor.doing("committing", patience=2):
            for now in (1, 3, 301):  # noqa: B007 (the monitor's clock reads it)
                seen.append((ask(port, "/readyz").status, ask(port, "/healthz").status))
        assert seen == [(200, 200), (503, 200), (503, 503)]
        assert ask(port, "/healthz").status == 200


def test_an_explain_that_raises_is_logged_and_stops_nothing(engine, get, monkeypatch, caplog):
    class Mute(Immediate):
        def explain(self, request, now):
            raise RuntimeError("no words")

    engine.submit(Event("a", side="r"), 0)
    pool = engine.pools["default"]
    monkeypatch.setattr(pool.supervisor, "strategy", Mute(pool))
    assert "cannot say: RuntimeError: no words" in get("/request?id=a").body.decode()
    assert get("/status").json()["pools"][0]["waiting"] == 1
    assert "no words" in caplog.text


def test_a_route_that_fails_gives_500_and_the_status_command_says_so(port, monkeypatch, caplog):
    monkeypatch.setattr(Monitor, "pools", lambda self: 1 / 0)
    reply = ask(port, "/status")
    assert (reply.status, reply.headers["x-content-type-options"]) == (500, "nosniff")
    assert "log" in reply.json()["error"]
    assert "failed to answer" in command("status", "--url", f"{LOOPBACK}:{port}").stderr
    assert "ZeroDivisionError" in caplog.text
    assert ask(port, "/healthz").status == 200


@pytest.mark.parametrize("sent", [b"\x16\x03\x01 hello\r\n\r\n", b"GET /" + b"x" * 40_000])
def test_nonsense_and_an_endless_head_are_refused_quietly(port, sent, caplog):
    with connect(port) as client:
        client.sendall(sent)
        assert read_to_the_end(client).startswith(b"HTTP/1.1 400")
    assert ask(port, "/healthz").status == 200
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_an_oversized_body_is_refused_unread(get):
    assert get("/status", headers={"Content-Length": str(MAX_BODY_BYTES + 1)}).status == 413


@pytest.mark.parametrize(
    "start", [b"GET /", b"GET /healthz HTTP/1.1\r\nHost: x\r\nContent-Length: 99999\r\n\r\n"]
)
def test_a_client_that_trickles_is_dropped(port, start, monkeypatch):
    monkeypatch.setattr(server, "CLIENT_SECONDS", 0.1)
    with connect(port) as client, pytest.raises(ConnectionError):
        client.sendall(start)
        for _ in range(PATIENCE * 100):
            client.sendall(b"x")
            time.sleep(0.01)


@pytest.mark.parametrize("loop", LOOPS)
def test_an_endpoint_may_be_slow_but_a_reader_may_not(monitor, loop, monkeypatch):
    size = 32 << 20  # more than the kernel buffers

    async def slow(request):
        await asyncio.sleep(1.0)
        return Response(b"late")

    async def large(request):
        return Response(bytes(size))

    routes = [Route("/slow", slow), Route("/large", large)]
    monkeypatch.setattr(http, "monitoring_routes", lambda monitor: routes)
    monkeypatch.setattr(server, "CLIENT_SECONDS", 0.4)
    with serving(monitor, loop) as port, connect(port) as deaf:
        deaf.sendall(b"GET /large HTTP/1.0\r\n\r\n")
        assert deaf.recv(12) == b"HTTP/1.1 200"
        assert ask(port, "/slow").body == b"late"
        assert len(read_to_the_end(deaf)) < size


def test_idle_sockets_make_room_for_a_probe(port, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    monkeypatch.setattr(server, "CLIENT_SECONDS", 10 * PATIENCE)
    with connect(port) as oldest:
        time.sleep(0.05)
        with connect(port), connect(port):
            time.sleep(0.05)
            assert ask(port, "/healthz").status == 200
            assert read_to_the_end(oldest) == b""


@pytest.mark.parametrize("loop", LOOPS)
def test_stopping_drops_the_clients_and_frees_the_port(monitor, loop, monkeypatch):
    monkeypatch.setattr(server, "CLIENT_SECONDS", 10 * PATIENCE)
    with serving(monitor, loop) as port:
        client = connect(port)
        client.sendall(b"GET /hea")
        assert ask(port, "/healthz").status == 200
    with client:
        assert read_to_the_end(client) == b""
    with serving(monitor, loop, port):
        assert ask(port, "/healthz").status == 200


def test_a_port_that_is_taken_is_named(monitor, port):
    message = f"http: cannot listen on {LOOPBACK}:{port}: .*in use"
    with pytest.raises(StreammatchError, match=message), serving(monitor, port=port):
        pass


async def test_it_leaves_signals_and_logging_alone_and_sets_no_timer(monitor):
    def settings():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return handlers, logging.root.level, list(logging.root.handlers)

    before = settings()
    async with anyio.create_task_group() as tasks:
        await tasks.start(serve_http, monitor, LOOPBACK, 0)
        await anyio.wait_all_tasks_blocked()
        assert settings() == before
        assert not logging.getLogger("uvicorn").handlers
        timers = [timer for timer in asyncio.get_running_loop()._scheduled if not timer.cancelled()]
        assert all(timer.when() > time.monotonic() + 3600 for timer in timers)
        tasks.cancel_scope.cancel()


def test_a_daemon_without_routes_does_not_load_the_server():
    program = "import sys, streammatch.cli.run, streammatch.runtime.process; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"starlette", "uvicorn"} & set(loaded)
