"""Strategies by name: the built-in ones, and those of the `streammatch.strategies` entry points."""

import pkgutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple, cast

from pydantic import BaseModel

from streammatch.domain.shape import Shape
from streammatch.errors import ConfigError, quote, suggest
from streammatch.strategies import options
from streammatch.strategies.base import Arena, Strategy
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
_FOR_TEAMS = {
    "adaptive": "teams.adaptive:AdaptiveTeams",
    "immediate": "teams.immediate:ImmediateTeams",
    "batch": "teams.batch:BatchTeams",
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


def strategies_serving(shape: Shape) -> list[str]:
    """A plugin that fails is left out."""
    names = []
    for name in strategy_names():
        with suppress(Exception):
            if find_strategy(name).serves(shape):
                names.append(name)
    return names


def find_strategy(name: str) -> Registered:
    if name in _BUILT_IN:
        serves = _serves_any if name in _FOR_TEAMS else Strategy.serves
        return Registered(partial(_built_in, name), _BUILT_IN[name][1], serves, is_plugin=False)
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


def _built_in(name: str, pool: Arena, /, **options: Any) -> Strategy:
    return _factory(_BUILT_IN[name][0] if pool.shape.is_pair else _FOR_TEAMS[name])(pool, **options)


@cache
def _factory(path: str) -> Callable[..., Strategy]:
    return cast(Callable[..., Strategy], pkgutil.resolve_name(f"streammatch.strategies.{path}"))


def _serves_any(shape: Shape) -> bool:
    return True


def _plugins() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
