"""Pair requests as they arrive, at the least cost of distance and waiting."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streammatch.errors import ConfigError, StreammatchError
    from streammatch.events import Decision, Event
    from streammatch.library import Matcher
    from streammatch.strategies.base import Arena, Request, Strategy

__version__ = "0.1.0"
__all__ = [
    "Arena",
    "ConfigError",
    "Decision",
    "Event",
    "Matcher",
    "Request",
    "Strategy",
    "StreammatchError",
]

# Loaded on first use, so that `streammatch --help` imports none of them.
_HOMES = ("errors", "events", "strategies.base", "library")


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if found := getattr(import_module(f"streammatch.{home}"), name, None):
            return found
    raise AttributeError(f"module 'streammatch' has no attribute {name!r}")
