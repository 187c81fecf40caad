"""The API's routes together, with its description and the live page."""

import base64
import hashlib
import re
from functools import cache, wraps
from pathlib import Path

import anyio
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from streammatch.errors import EventError
from streammatch.runtime.http.app import JsonReply
from streammatch.runtime.http.openapi import description
from streammatch.runtime.http.pools import PoolRoutes
from streammatch.runtime.http.replies import refusal
from streammatch.runtime.http.requests import Endpoint, RequestRoutes
from streammatch.runtime.http.stream import DecisionStreams
from streammatch.runtime.service import Service, UnavailableError

_PAGE = Path(__file__).with_name("page")
_SECONDS_TO_GET_READY = 5.0


def api_routes(service: Service, most_waits: int, has_token: bool) -> list[Route]:
    requests, pools = RequestRoutes(service, most_waits), PoolRoutes(service.board)

    def route(path: str, endpoint: Endpoint, *methods: str) -> Route:
        return Route(f"/v1/{path}", _refusing(service, endpoint), methods=methods)

    async def describe(call: Request) -> Response:
        return JsonReply(description(has_token))

    return [
        route("requests", requests.create, "POST"),
        route("requests/{id}", requests.one, "GET", "PATCH", "DELETE"),
        route("requests/{id}/accept", requests.accept, "POST"),
        route("requests/{id}/decline", requests.decline, "POST"),
        route("pools", pools.pools, "GET"),
        route("pools/{pool}/requests", pools.waiting, "GET"),
        route("decisions", DecisionStreams(service).open, "GET"),
        Route("/openapi.json", describe),
        Route("/", _live_page),
    ]


def _refusing(service: Service, endpoint: Endpoint) -> Endpoint:
    @wraps(endpoint)
    async def answer(call: Request) -> Response:
        try:
            if not service.is_ready:
                await _until_ready(service)
            return await endpoint(call)
        except EventError as error:
            return refusal(error)
        except UnavailableError as error:
            return refusal(EventError("unavailable", str(error)))
        except ClientDisconnect:
            return Response(status_code=400)

    return answer


async def _until_ready(service: Service) -> None:
    with anyio.move_on_after(_SECONDS_TO_GET_READY):
        while not service.is_ready:  # noqa: ASYNC110 (only for the first moments)
            await anyio.sleep(0.05)
        return
    raise UnavailableError("the daemon is not ready; /readyz says why")


async def _live_page(call: Request) -> Response:
    page, policy = _assembled()
    return HTMLResponse(page, headers={"Content-Security-Policy": policy})


@cache
def _assembled() -> tuple[str, str]:
    """One document, and a policy under which nothing but its own script and style can run."""
    parts = {kind: (_PAGE / f"live.{kind}").read_text(encoding="utf-8") for kind in ("css", "js")}
    hashes = {
        kind: base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
        for kind, text in parts.items()
    }
    frame = (_PAGE / "live.html").read_text(encoding="utf-8")
    policy = (
        f"script-src 'sha256-{hashes['js']}'; style-src 'sha256-{hashes['css']}'; "
        "default-src 'none'; connect-src 'self'; img-src data:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    return re.sub(r"/\* live\.(css|js) \*/", lambda found: parts[found[1]], frame), policy
