"""The API without Kafka: creating requests, holding waits; and what an update costs."""

import asyncio
import json
import random
import resource
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count

import uvloop

from broker import free_port
from measuring import PEERS, PROGRAM, cpu_seconds, resident_bytes, settings, show, side_by_side
from streammatch.config import build_engine, load_config
from streammatch.events import decode_event

CALLS, TURNS, CONNECTIONS, WAITS = 2500, 15, 32, 5000  # short turns, so that noise hits all alike
STANDING, EVENTS = 2000, 20_000


@contextmanager
def server(command):
    port = free_port()
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen([*command, str(port)], **quiet) as process:
        try:
            for _ in range(600):
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
            yield process, port
        finally:
            process.kill()


def call(method, path, fields=None):
    body = b"" if fields is None else json.dumps(fields).encode()
    head = f"{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


class Caller(asyncio.Protocol):
    """Makes one call at a time, until none is left. Each reply is one JSON object."""

    def __init__(self, calls):
        self.calls, self.replies, self.reply = calls, [], b""
        self.done = asyncio.get_running_loop().create_future()

    def connection_made(self, transport):
        self.transport = transport
        self.go_on()

    def data_received(self, data):
        self.reply += data
        if self.reply.endswith((b"}", b"}\n")):
            self.replies.append(self.reply)
            self.reply = b""
            self.go_on()

    def go_on(self):
        if (following := next(self.calls, None)) is not None:
            self.transport.write(following)
        else:
            self.transport.close()
            self.done.set_result(self.replies)


async def begin(port, calls):
    connect = asyncio.get_running_loop().create_connection
    return (await connect(partial(Caller, calls), "127.0.0.1", port))[1].done


async def make_all(port, calls, connections=CONNECTIONS):
    calls = iter(calls)
    async with asyncio.timeout(120):
        replies = await asyncio.gather(*[await begin(port, calls) for _ in range(connections)])
    return [reply for some in replies for reply in some]


def rate_of_creating(port, numbers):
    draw = random.Random(first := next(numbers))
    events = (
        {"id": f"r{first}-{n}", "location": round(draw.gauss(1500, 300))} for n in range(CALLS)
    )
    calls = [call("POST", "/v1/requests", event) for event in events]
    began = time.perf_counter()
    replies = uvloop.run(make_all(port, calls))
    seconds = time.perf_counter() - began
    assert all(reply.startswith(b"HTTP/1.1 202") for reply in replies)
    return CALLS / seconds


async def hold_waits(process, port):
    def create(id, **fields):
        return call("POST", "/v1/requests", {"id": id, "location": 0, "owner": "one", **fields})

    await make_all(port, [create(f"r{n}") for n in range(WAITS)])
    memory = resident_bytes(process.pid)
    waits = [
        await begin(port, iter([call("GET", f"/v1/requests/r{n}?wait=100")])) for n in range(WAITS)
    ]
    await asyncio.sleep(2)
    cpu, lateness = cpu_seconds(process.pid), []
    for n in range(20):
        timed = [create(f"t{n}", ttl=0.2, pool="timed"), call("GET", f"/v1/requests/t{n}?wait=9")]
        reply = (await make_all(port, timed, 1))[1]
        lateness.append(
            time.time() - json.loads(reply.partition(b"\r\n\r\n")[2])["decision"]["time"]
        )
    held = sum(not wait.done() for wait in waits)
    each = (resident_bytes(process.pid) - memory) / WAITS / 1000
    show(
        "open waits held",
        f"{held:,}",
        f"{each:.0f} kB each; {cpu_seconds(process.pid) - cpu:.2f} s of CPU in 4 s",
    )
    show("  from an expiry to its reply meanwhile, at worst", f"{1000 * max(lateness):.0f} ms")
    began = time.perf_counter()
    await make_all(port, [call("POST", "/v1/requests", {"type": "cancel", "all": True})], 1)
    told = sum(b'"status":"cancelled"' in replies[0] for replies in await asyncio.gather(*waits))
    show("  told of a cancel of all", f"{told:,}", f"in {time.perf_counter() - began:.2f} s")


def seconds_of(kind, pool, locate):
    """Beside a standing crowd of one side: moves of its members, or more arrivals."""
    engine, draw = build_engine(load_config({"defaults": pool})), random.Random(1)
    places = [locate(draw, None) for _ in range(STANDING)]
    events = [{"id": f"d{n}", "side": "driver", "location": at} for n, at in enumerate(places)]
    for n in range(EVENTS):
        if kind == "update":
            places[n % STANDING] = at = locate(draw, places[n % STANDING])
            events.append({"type": "update", "id": f"d{n % STANDING}", "location": at})
        else:
            side = ("rider", "driver")[n % 2]
            events.append({"id": f"r{n}", "side": side, "location": locate(draw, None)})
    lines = [json.dumps(event).encode() for event in events]
    for n, line in enumerate(lines):
        if n == STANDING:
            began = time.process_time()
        engine.submit(decode_event(line), n / 500)
        engine.take()
    return time.process_time() - began


def in_a_city(draw, last):
    centre, spread = (last, 0.0003) if last else ({"lat": 40.75, "lon": -73.98}, 0.03)
    return {axis: draw.gauss(value, spread) for axis, value in centre.items()}


def run(folder, rounds):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 2 * WAITS), hard))
    commands = {"bare": [sys.executable, PEERS / "bare_route.py"]}
    for strategy in ("adaptive", "immediate"):
        (config := folder / f"api-{strategy}.toml").write_text(settings(strategy, True))
        commands[strategy] = [*PROGRAM, "run", "--api", "-c", config, "--http"]
    with ExitStack() as servers:
        ports = {name: servers.enter_context(server(each))[1] for name, each in commands.items()}
        contenders = {
            name: partial(rate_of_creating, port, count()) for name, port in ports.items()
        }
        rates = side_by_side(contenders, TURNS * rounds)
    bare = rates.pop("bare")
    for strategy, rate in rates.items():
        show(
            f"POST /v1/requests, {strategy} / a bare uvicorn route",
            f"{rate / bare:.2f}",
            f"{rate:,.0f} v {bare:,.0f} a second",
        )
    with server(commands["immediate"]) as (process, port):
        uvloop.run(hold_waits(process, port))
    rides = {"sides": ["rider", "driver"], "ttl": 900, "unmatched_cost": 600}
    rides |= {"delay": {"kind": "log", "scale": 120}, "metric": {"kind": "geo", "weight": 180}}
    for strategy, teams in (
        ("adaptive", []),
        ("counters", []),
        ("batch", []),
        ("immediate", []),
        ("adaptive", [2, 1]),
    ):
        pool = rides | {"strategy": strategy, "teams": teams}
        kinds = {kind: partial(seconds_of, kind, pool, in_a_city) for kind in ("update", "arrival")}
        update, arrival = side_by_side(kinds, rounds).values()
        detail = f"{1e6 * update / EVENTS:.0f} v {1e6 * arrival / EVENTS:.0f} µs"
        show(
            f"an update / an arrival, {strategy}{' with teams' * bool(teams)}",
            f"{update / arrival:.2f}",
            detail,
        )
