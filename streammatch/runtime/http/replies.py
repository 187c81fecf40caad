"""What the API's routes share: reading a call, and refusing one."""

import math
import re
from urllib.parse import unquote

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from streammatch.errors import EventError, quote
from streammatch.events import MAX_EVENT_BYTES, checked_name
from streammatch.runtime.http.app import JsonReply

STATUS_OF = {
    **{"unauthorized": 401, "cross_site": 403, "not_found": 404, "not_waiting": 409},
    **{"not_proposed": 409, "ambiguous": 409, "duplicate": 409, "redelivery": 409, "gone": 410},
    **{"too_large": 413, "not_json": 415, "too_many_waits": 429, "too_many_streams": 429},
    **{"too_many_waiting": 429, "too_many_pools": 429, "internal_error": 500, "unavailable": 503},
}
_JSON = re.compile(rb"application/(?:[\w.-]+\+)?json\s*(?:;|$)", re.I)
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}


def refusal(error: EventError) -> Response:
    status = STATUS_OF.get(error.cause, 400)
    return JsonReply({"cause": error.cause, "reason": error.message}, status, _HEADERS.get(status))


def too_large() -> EventError:
    return EventError("too_large", f"the body has over {MAX_EVENT_BYTES} bytes")


async def body_of(request: Request) -> bytes:
    """A form cannot send JSON as such, and a script on another site would have to ask first."""
    for name, value in request.scope["headers"]:
        if name == b"content-type" and not _JSON.match(value):
            raise EventError("not_json", "send the header Content-Type: application/json")
    body = bytearray()
    while True:
        message = await request.receive()
        if message["type"] != "http.request":
            raise ClientDisconnect
        body += message.get("body", b"")
        if len(body) > MAX_EVENT_BYTES:
            raise too_large()
        if not message.get("more_body"):
            return bytes(body)


def path_name(request: Request, field: str) -> str:
    """Routes are matched before unquoting, so that a name may hold a slash."""
    return _name(field, unquote(request.path_params[field], errors="replace"))


def query_name(request: Request, field: str) -> str | None:
    given = request.query_params.get(field) if request.scope["query_string"] else None
    return None if given is None else _name(field, given)


def _name(field: str, given: str) -> str:
    try:
        return checked_name(field, given)
    except EventError as error:  # 413 is only for a body
        raise EventError("bad_field", error.message) from None


def query_number(request: Request, field: str, default: float, least: float, most: float) -> float:
    """One above `most` counts as `most`. It must be whole if the default is an int."""
    given = request.query_params.get(field) if request.scope["query_string"] else None
    if given is None:
        return default
    try:
        number = type(default)(given)
    except ValueError:
        number = math.nan
    if not least <= number < math.inf:
        kind = "whole number" if isinstance(default, int) else "number"
        raise EventError(
            "bad_field", f"{field} must be a {kind} from {least:g} up, not {quote(given)}"
        )
    return min(number, most)
