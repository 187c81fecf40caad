"""Calls to the web services that a config names."""

import ssl
from urllib import request as http
from urllib.error import URLError
from urllib.parse import urlsplit

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def opener(url: str, trust: ssl.SSLContext) -> http.OpenerDirector:
    """It follows no redirect, which would take a secret elsewhere."""
    director = http.OpenerDirector()
    for handler in (
        http.ProxyHandler({} if urlsplit(url).hostname in _LOOPBACK else None),
        http.HTTPHandler(),
        http.HTTPSHandler(context=trust),
        http.HTTPDefaultErrorHandler(),
        http.HTTPErrorProcessor(),
    ):
        director.add_handler(handler)
    return director


def cause_of(error: Exception) -> object:
    return error.reason if isinstance(error, URLError) else error


def show_failure(error: Exception) -> str:
    """Only the system's own words: any other text could repeat a secret."""
    cause = cause_of(error)
    return str(cause) if isinstance(cause, OSError) and cause.errno else type(cause).__name__
