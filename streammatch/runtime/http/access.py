"""Who may call the API: the holder of its token; or, without one, programs on this machine.

A page in the user's browser is on this machine too. It cannot hide its `Origin`, and if its own
name has been pointed at loopback, that name stands in `Host`.
"""

import hmac
import ipaddress
import re
from functools import lru_cache

from starlette.types import ASGIApp, Receive, Scope, Send

from streammatch.config.models import Api
from streammatch.errors import ConfigError, EventError, InputError
from streammatch.events import MAX_EVENT_BYTES
from streammatch.runtime.http.replies import refusal, too_large
from streammatch.tables.text import read_text

_HOST = re.compile(rb"(?:\[(.*)\]|([^:]*))(?::\d*)?")


def read_token(settings: Api) -> str | None:
    if settings.token_file is not None:
        try:
            token = read_text(settings.token_file).strip()
        except InputError as error:
            raise ConfigError(f"api.token_file: {error}") from None
    elif settings.token is not None:
        token = settings.token.get_secret_value().strip()
    else:
        return None
    if not re.fullmatch(r"[!-~]{1,4096}", token):
        raise ConfigError("api: the token must be one word of printable ASCII, and not empty")
    return token


def is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.lower().removesuffix(".").rpartition(".")[2] == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


class Guard:
    """Around all routes. With a token it also guards `/request`, which names one."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._token = None if token is None else token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path: str = scope["path"]
        is_api = path.startswith("/v1/")
        if is_api or (self._token is not None and path.startswith("/request")):
            if error := self._objection(dict(scope["headers"])):
                await refusal(error)(scope, receive, send)
                return
            if is_api:
                scope["path"] = scope["raw_path"].decode("latin-1")
        await self._app(scope, receive, send)

    def _objection(self, headers: dict[bytes, bytes]) -> EventError | None:
        host, origin = headers.get(b"host"), headers.get(b"origin")
        is_foreign = origin is not None and origin.partition(b"://")[2] != host
        if int(headers.get(b"content-length", 0)) > MAX_EVENT_BYTES:
            return too_large()
        if is_foreign or headers.get(b"sec-fetch-site", b"none") not in (b"none", b"same-origin"):
            return EventError("cross_site", "a page of another site may not call this API")
        if self._token is None:
            if host is None or _names_loopback(host):
                return None
            return EventError("cross_site", "without a token, call it as localhost or 127.0.0.1")
        scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() == b"bearer" and hmac.compare_digest(given.strip(), self._token):
            return None
        return EventError("unauthorized", "send the header Authorization: Bearer TOKEN")


@lru_cache(maxsize=64)
def _names_loopback(host: bytes) -> bool:
    found = _HOST.fullmatch(host)
    return found is not None and is_loopback((found[1] or found[2] or b"").decode("latin-1"))
