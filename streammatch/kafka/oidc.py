"""A token from an OAuth 2 or OIDC token endpoint, for client credentials (RFC 6749, 4.4)."""

import base64
import json
import ssl
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib import request as http
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode

from streammatch.config.kafka import Sasl
from streammatch.kafka.tokens import FETCH_TIMEOUT, Token, TokenError
from streammatch.webclient import cause_of, opener, show_failure

_MAX_ANSWER_BYTES = 1 << 20
_BUSY = (408, 429)
# Only the standard's own codes are shown: any other text could repeat the secret.
_ADVICE = {
    "invalid_client": "check kafka.sasl.client_id, client_secret and client_auth",
    "invalid_grant": "check kafka.sasl.client_id and client_secret",
    "invalid_request": "check kafka.sasl.scope, audience and client_auth",
    "invalid_scope": "check kafka.sasl.scope",
    "unauthorized_client": "allow this client the grant client_credentials",
    "unsupported_grant_type": "allow the grant client_credentials",
}


def fetch_token(sasl: Sasl, secret: str, trust: ssl.SSLContext) -> Token:
    assert sasl.token_url is not None
    source = f"the token endpoint {sasl.token_url.partition('?')[0]}"
    try:
        request = _request(sasl, secret)
        with opener(sasl.token_url, trust).open(request, timeout=FETCH_TIMEOUT) as response:
            answer = _read(response)
    except HTTPError as error:
        raise _refusal(source, error) from None
    except (OSError, HTTPException, ValueError) as error:
        cause = cause_of(error)
        if isinstance(cause, ssl.SSLCertVerificationError):
            problem = f"the certificate of {source} is not trusted: {cause.verify_message}"
            raise TokenError(f"{problem}; check kafka.sasl.token_ca_file", lasting=True) from None
        raise TokenError(f"cannot reach {source}: {show_failure(error)}") from None
    life = None
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        life = float(answer["expires_in"])
    return Token.of(answer.get("access_token"), life, source)


def _request(sasl: Sasl, secret: str) -> http.Request:
    assert sasl.token_url is not None and sasl.client_id is not None
    form = {"grant_type": "client_credentials", "scope": sasl.scope, "audience": sasl.audience}
    headers = {"Accept": "application/json"}
    if sasl.client_auth == "post":
        form |= {"client_id": sasl.client_id, "client_secret": secret}
    else:
        pair = f"{quote_plus(sasl.client_id)}:{quote_plus(secret)}"
        headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
    body = urlencode({key: value for key, value in form.items() if value is not None})
    return http.Request(sasl.token_url, body.encode(), headers)


def _read(response: Any) -> dict[str, Any]:
    try:
        answer = json.loads(response.read(_MAX_ANSWER_BYTES))
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}


def _refusal(source: str, error: HTTPError) -> TokenError:
    code = ""
    with error, suppress(OSError, HTTPException):
        code = str(_read(error).get("error"))
    problem = f"{source} answered {error.code}"
    if error.code >= 500 or error.code in _BUSY:
        return TokenError(problem)
    if code in _ADVICE:
        return TokenError(f"{problem} {code}; {_ADVICE[code]}", lasting=True)
    advice = "check kafka.sasl.token_url, client_id and client_secret"
    return TokenError(f"{problem}; {advice}", lasting=True)
