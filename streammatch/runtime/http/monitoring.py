"""Read-only routes for metrics, health and inspection."""

import heapq

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from streammatch.matcher.inspection import describe_pool, describe_request
from streammatch.matcher.pool import Pool
from streammatch.runtime.clock import WALL_CLOCK
from streammatch.runtime.http.app import JsonReply, error_reply
from streammatch.runtime.metrics import Metrics
from streammatch.runtime.monitor import Monitor

MAX_POOLS_LISTED = 1000
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


def monitoring_routes(monitor: Monitor) -> list[Route]:
    endpoints = _Endpoints(monitor)
    return [
        Route("/metrics", endpoints.metrics),
        Route("/healthz", endpoints.liveness),
        Route("/readyz", endpoints.readiness),
        Route("/status", endpoints.status),
        Route("/request", endpoints.waiting_request),
    ]


class _Endpoints:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._metrics = Metrics(monitor)

    async def metrics(self, request: Request) -> Response:
        return Response(self._metrics.render(), media_type=_PROMETHEUS_TEXT)

    async def liveness(self, request: Request) -> Response:
        return _health(self._monitor.why_not_alive())

    async def readiness(self, request: Request) -> Response:
        return _health(self._monitor.why_not_ready())

    async def status(self, request: Request) -> Response:
        now, pools = WALL_CLOCK(), self._pools(request)
        fullest = heapq.nlargest(MAX_POOLS_LISTED, pools, key=lambda pool: len(pool.waiting))
        return JsonReply(
            {
                "time": now,
                "problems": self._monitor.why_not_ready(),
                "shards": sorted(self._monitor.engines),
                "pool_count": len(pools),
                "pools": [describe_pool(pool, now) for pool in fullest],
            }
        )

    async def waiting_request(self, request: Request) -> Response:
        id = request.query_params.get("id")
        if not id:
            return error_reply(400, "ask for /request?id=ID")
        now, pools = WALL_CLOCK(), self._pools(request)
        found = [describe_request(pool, id, now) for pool in pools if pool.find(id)]
        return JsonReply({"requests": found}, 200 if found else 404)

    def _pools(self, request: Request) -> list[Pool]:
        name = request.query_params.get("pool")
        return [pool for pool in self._monitor.pools() if not name or pool.name == name]


def _health(problems: list[str]) -> Response:
    return JsonReply({"ok": not problems, "problems": problems}, 503 if problems else 200)
