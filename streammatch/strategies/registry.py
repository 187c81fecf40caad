"""Strategies by name: the built-in ones, and those of the `streammatch.strategies` entry points."""

import pkgutil
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pydantic import BaseModel

from streammatch.domain.shape import Shape
from streammatch.errors import ConfigError, quote, suggest
from streammatch.strategies import options
from streammatch.strategies.base import Strategy
from streammatch.strategies.plugin import Plugin

DEFAULT_STRATEGY = "adaptive"
ENTRY_POINT_GROUP = "streammatch.strategies"

# Imported on first use, since some need heavy libraries.
_BUILT_IN: dict[str, tuple[str, type[BaseModel]]] = {
    "adaptive": ("default:default_strategy", options.AdaptiveOptions),
    "counters": ("counters.strategy:Counters", options.CountersOptions),
    "immediate": ("immediate:Immediate", options.Options),
    "batch": ("batch:Batch", options.BatchOptions),
    "threshold": ("threshold:Threshold", options.ThresholdOptions),
}


class Registered(NamedTuple):
    """`factory(pool, **options)` makes the strategy; `options` is the model that checks them."""

    factory: Callable[..., Strategy]
    options: type[BaseModel]
    serves: Callable[[Shape], bool]
    is_plugin: bool


def strategy_names() -> list[str]:
    """Every name that a config may use, the built-in ones first."""
    return list(dict.fromkeys([*_BUILT_IN, *sorted(_plugins())]))


def find_strategy(name: str) -> Registered:
    if name in _BUILT_IN:
        path, model = _BUILT_IN[name]
        built_in = pkgutil.resolve_name(f"streammatch.strategies.{path}")
        return Registered(built_in, model, Strategy.serves, is_plugin=False)
    target = _plugins().get(name)
    if target is None:
        raise ConfigError(f"unknown strategy {quote(name)}; {suggest(name, strategy_names())}")
    try:
        plugin = pkgutil.resolve_name(target)
    except Exception as error:
        raise ConfigError(f"strategy {quote(name)} ({target}) does not load: {error!r}") from None
    if not (isinstance(plugin, type) and issubclass(plugin, Strategy)):
        raise ConfigError(f"strategy {quote(name)} ({target}) is not a subclass of Strategy")
    return as_plugin(plugin)


def as_plugin(kind: type[Strategy]) -> Registered:
    model = kind.Options or options.Options
    return Registered(partial(Plugin, kind), model, kind.serves, is_plugin=True)


def _plugins() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
