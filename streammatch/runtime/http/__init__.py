"""The daemon's HTTP routes: Starlette on uvicorn.

They are served on the matcher's own loop, so they see a whole state, and fall silent if it hangs.
Each group of routes is a module that gives a list of them, and `serve_http` joins the lists.
An endpoint must be `async`, or Starlette would run it in a thread, beside the matcher.
"""

import logging
import socket

from anyio.abc import TaskStatus
from starlette.types import ASGIApp

from streammatch.errors import ConfigError
from streammatch.runtime.http.access import Guard, is_loopback, read_token
from streammatch.runtime.http.api import api_routes
from streammatch.runtime.http.app import make_app, with_shortcut
from streammatch.runtime.http.monitoring import monitoring_routes
from streammatch.runtime.http.server import listen, room_for, serve
from streammatch.runtime.monitor import Monitor
from streammatch.runtime.service import Service

__all__ = ["serve_http"]

log = logging.getLogger(__name__)


async def serve_http(
    monitor: Monitor,
    host: str,
    port: int,
    service: Service | None = None,
    *,
    task_status: TaskStatus[int],
) -> None:
    """Report the port once it listens, then serve until cancelled. A `service` turns the API on."""
    async with listen(host, port) as sockets:
        port = sockets[0].getsockname()[1]
        app: ASGIApp
        if service is None:
            app, held_open = make_app(monitoring_routes(monitor)), 0
        else:
            app, held_open = _with_api(monitor, service, sockets)
        what = "metrics, health and status" if service is None else "the API and the live page"
        log.info("%s are on http://%s:%d", what, host, port)
        task_status.started(port)
        await serve(app, sockets, held_open)


def _with_api(
    monitor: Monitor, service: Service, sockets: list[socket.socket]
) -> tuple[ASGIApp, int]:
    """The app, and how many connections its waits and streams may hold."""
    settings, token = service.settings, read_token(service.settings)
    if token is None and not all(is_loopback(each.getsockname()[0]) for each in sockets):
        raise ConfigError(
            "api: off loopback it needs a bearer token; "
            "set api.token_file, or the variable STREAMMATCH_API__TOKEN"
        )
    held_open = room_for(settings.max_waits + settings.max_streams)
    waits = max(0, held_open - settings.max_streams)
    if waits < settings.max_waits:
        log.warning("the limit on open files allows %d waits, and not api.max_waits", waits)
    routes = [*api_routes(service, waits, token is not None), *monitoring_routes(monitor)]
    creating = next(route for route in routes if route.path == "/v1/requests")
    return Guard(with_shortcut(make_app(routes), creating), token), held_open
