"""Read-only routes for metrics, health and inspection.

They are served on the matcher's own loop, so they see a whole state, and fall silent if it hangs.
"""

import heapq
import logging
from http import HTTPStatus
from urllib.parse import parse_qsl

import anyio
from anyio.abc import SocketAttribute, SocketStream, TaskStatus
from anyio.streams.buffered import BufferedByteReceiveStream

from streammatch.errors import StreammatchError
from streammatch.events import encode_json
from streammatch.matcher.inspection import describe_pool, describe_request
from streammatch.runtime.clock import WALL_CLOCK
from streammatch.runtime.metrics import Metrics
from streammatch.runtime.monitor import Monitor

log = logging.getLogger(__name__)

MAX_POOLS_LISTED = 1000
Reply = tuple[int, str, bytes]


class Routes:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._metrics = Metrics(monitor)

    def get(self, target: str) -> Reply:
        path, _, text = target.partition("?")
        query = dict(parse_qsl(text))
        if path == "/metrics":
            return 200, "text/plain; version=0.0.4; charset=utf-8", self._metrics.render()
        if path in ("/healthz", "/readyz"):
            ask = self._monitor.why_not_alive if path == "/healthz" else self._monitor.why_not_ready
            problems = ask()
            return _json(503 if problems else 200, {"ok": not problems, "problems": problems})
        if path not in ("/status", "/request"):
            return _json(
                404, {"error": "the routes are /metrics /healthz /readyz /status /request"}
            )
        now = WALL_CLOCK()
        pools = [p for p in self._monitor.pools() if query.get("pool", p.name) == p.name]
        if path == "/status":
            fullest = heapq.nlargest(MAX_POOLS_LISTED, pools, key=lambda pool: len(pool.waiting))
            status = {
                "time": now,
                "problems": self._monitor.why_not_ready(),
                "shards": sorted(self._monitor.engines),
                "pool_count": len(pools),
                "pools": [describe_pool(pool, now) for pool in fullest],
            }
            return _json(200, status)
        if "id" not in query:
            return _json(400, {"error": "ask for /request?id=ID"})
        found = [describe_request(p, query["id"], now) for p in pools if query["id"] in p.waiting]
        return _json(200 if found else 404, {"requests": found})


async def serve_http(monitor: Monitor, host: str, port: int, task_status: TaskStatus[int]) -> None:
    routes = Routes(monitor)

    async def answer(stream: SocketStream) -> None:
        with anyio.move_on_after(10):
            try:
                async with stream:
                    await _exchange(stream, routes)
            except (anyio.BrokenResourceError, anyio.IncompleteRead, anyio.DelimiterNotFound):
                pass
            except Exception:  # a strategy's `explain`, say; looking must not stop the matching
                log.exception("an HTTP request failed")

    try:
        listener = await anyio.create_tcp_listener(local_host=host, local_port=port)
    except OSError as error:
        raise StreammatchError(f"http: cannot listen on {host}:{port}: {error}") from None
    async with listener:
        port = listener.extra(SocketAttribute.local_port)
        log.info("metrics, health and status are on http://%s:%d", host, port)
        task_status.started(port)
        await listener.serve(answer)


async def _exchange(stream: SocketStream, routes: Routes) -> None:
    head = await BufferedByteReceiveStream(stream).receive_until(b"\r\n\r\n", 32 * 1024)
    method, target, *_ = [*head.decode(errors="replace").split(" ", 2), ""]
    allowed = method in ("GET", "HEAD")
    status, kind, body = routes.get(target) if allowed else _json(405, {"error": "use GET"})
    headers = (
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nContent-Type: {kind}\r\n"
        f"Content-Length: {len(body)}\r\nX-Content-Type-Options: nosniff\r\n"
        "Connection: close\r\n\r\n"
    )
    await stream.send(headers.encode() + (b"" if method == "HEAD" else body))


def _json(status: int, document: object) -> Reply:
    return status, "application/json", encode_json(document) + b"\n"
