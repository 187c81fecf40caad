"""What all routes share: replies in JSON, errors too, and a limit on the body."""

from collections.abc import Sequence

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from streammatch.events import encode_json

MAX_BODY_BYTES = 1024 * 1024


class JsonReply(Response):
    media_type = "application/json"

    def render(self, content: object) -> bytes:
        return encode_json(content) + b"\n"


def error_reply(status: int, message: str) -> JsonReply:
    return JsonReply({"error": message}, status)


def _router_error(request: Request, status: int, cause: str, message: str) -> JsonReply:
    """The API words its refusals as a rejection does."""
    if request.scope["path"].startswith("/v1/"):
        return JsonReply({"error": message, "cause": cause, "reason": message}, status)
    return error_reply(status, message)


def with_shortcut(app: ASGIApp, route: Route) -> ASGIApp:
    """POSTs to this route skip Starlette's layers, which take longer than the matching.

    Its endpoint must limit the body, and word its own refusals.
    """

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] == route.path and scope["method"] == "POST":
            reply = await route.endpoint(Request(scope, receive))
            await reply(scope, receive, send)
        else:
            await app(scope, receive, send)

    return serve


def make_app(routes: Sequence[Route]) -> Starlette:
    async def no_such_route(request: Request, error: Exception) -> Response:
        is_api = request.scope["path"].startswith("/v1/") and routes[0].path.startswith("/v1/")
        if request.method not in ("GET", "HEAD") and not is_api:
            return await wrong_method(request, error)
        listed = " ".join(route.path for route in routes)
        return _router_error(request, 404, "not_found", f"the routes are {listed}")

    async def wrong_method(request: Request, error: Exception) -> Response:
        named = [route for route in routes if route.path_regex.match(request.scope["path"])]
        allowed = {method for route in named for method in route.methods or ()} or {"GET", "HEAD"}
        reply = _router_error(
            request, 405, "wrong_method", f"use {' or '.join(sorted(allowed - {'HEAD'}))}"
        )
        reply.headers["Allow"] = ", ".join(sorted(allowed))
        return reply

    async def failed(request: Request, error: Exception) -> Response:
        # A strategy's `explain`, say. uvicorn logs it, and the matching goes on.
        return _router_error(
            request, 500, "internal_error", "the request failed; the daemon's log says why"
        )

    app = Starlette(
        routes=routes,
        exception_handlers={404: no_such_route, 405: wrong_method, 500: failed},
        max_body_size=MAX_BODY_BYTES,
    )
    app.router.redirect_slashes = False
    return app
