"""From a `Config` to a matcher."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial

from pydantic import ValidationError

from streammatch.config.costs import MetricTable
from streammatch.config.models import Config, PoolSettings
from streammatch.config.problems import config_error, key_name
from streammatch.config.teams import TEAM_KEYS, terms_of
from streammatch.costs.delays import Delay
from streammatch.costs.metrics import Metric
from streammatch.errors import ConfigError, EventError, InputError, describe, quote
from streammatch.events import DEFAULT_POOL
from streammatch.matcher.admission import effective_ttl
from streammatch.matcher.engine import Engine
from streammatch.matcher.spec import PoolSpec, Specs, StrategySpec
from streammatch.strategies.fair import Fair
from streammatch.strategies.registry import Registered, find_strategy, strategies_serving
from streammatch.timers import NEVER

_PLUGIN_TIMEOUT = 10.0
_BUILT_IN_TIMEOUT = 60.0  # their work is bounded, but one wave on a large graph takes many seconds


def build_engine(config: Config, recorded: bool = False) -> Engine:
    if not recorded:
        return Engine(build_specs(config))
    from streammatch.matcher.playback import Playback

    return Playback(build_specs(config))


def build_specs(config: Config) -> Specs:
    """Read the config's files and try its strategies, so that any mistake shows now."""
    _refuse_idle_team_keys(config)
    delays: dict[int, Delay] = {}  # pools that inherit a delay share it, and so its counter tree
    default = _pool_spec(config, config.defaults, ("defaults",), delays)
    named = {DEFAULT_POOL: default}
    for name in config.pools:
        named[name] = _pool_spec(config, config.pool(name), ("pools", name), delays)
    limits = config.limits
    idle_timeout = max(limits.idle_timeout, limits.redelivery_window, default.cooldown)
    default = replace(default, idle_timeout=idle_timeout)
    return Specs(default, named, limits.pools, limits.waiting, config.overlap_fields())


def _refuse_idle_team_keys(config: Config) -> None:
    """A pool of pairs may inherit them, but one that is written for no team pool is a mistake."""
    tables: list[tuple[tuple[str, ...], PoolSettings]] = [
        (("pools", name), own) for name, own in config.pools.items() if not config.pool(name).teams
    ]
    if not any(pool.teams for pool in config.every_pool()):
        tables.append((("defaults",), config.defaults))
    for table, own in tables:
        for key in TEAM_KEYS:
            if getattr(own, key):
                problem = "applies only with `teams`; teams = [1, 1] is one against one"
                raise ConfigError(f"{key_name(*table, key)}: {problem}")


def _pool_spec(
    config: Config, settings: PoolSettings, table: tuple[str, ...], built_delays: dict[int, Delay]
) -> PoolSpec:
    with _blame(*table, "delay"):
        delay = built_delays.setdefault(id(settings.delay), settings.delay.build())
    with _blame(*table, "metric"):
        metric, metric_identity = _metric(settings.metric, _file_version(settings.metric))
    if settings.default_location is not None:
        with _blame(*table, "default_location"):
            metric.locate(settings.default_location)
    with _blame(*table, "strategy"):
        strategy = find_strategy(settings.strategy.name)
    try:
        options = strategy.options.model_validate(settings.strategy.model_extra or {})
    except ValidationError as error:
        raise config_error(error, strategy.options, *table, "strategy") from None
    try:
        terms = terms_of(settings)
    except ConfigError as error:
        raise ConfigError(f"{key_name(*table)}.{error}") from None
    plain = settings.model_dump(exclude={"delay", "metric", "strategy"}, exclude_defaults=True)
    chosen = (settings.strategy.name, options.model_dump(exclude_defaults=True))
    identity = (plain, chosen, settings.delay.identity(delay), metric_identity)
    make = partial(strategy.factory, **dict(options))
    spec = PoolSpec(
        strategy=StrategySpec(
            name=settings.strategy.name,
            make=partial(Fair, make) if settings.fair else make,
            timeout=_strategy_timeout(config, strategy),
        ),
        metric=metric,
        delay=delay,
        sides=settings.sides,
        ttl=effective_ttl(settings.ttl or NEVER),
        unmatched_cost=settings.unmatched_cost,
        cooldown=settings.cooldown,
        seed=settings.seed,
        idle_timeout=NEVER,
        redelivery_window=config.limits.redelivery_window,
        fingerprint=hashlib.sha256(repr(identity).encode()).hexdigest()[:16],
        terms=terms,
        accept_within=settings.accept_within,
        lobby=settings.lobby,
        default_location=settings.default_location,
    )
    with _blame(*table, "strategy"):
        _try_strategy(strategy, spec)
    return spec


def _strategy_timeout(config: Config, strategy: Registered) -> float:
    if config.limits.strategy_timeout is not None:
        return config.limits.strategy_timeout
    if not strategy.is_plugin:
        return _BUILT_IN_TIMEOUT
    # A daemon that stalls for a whole session loses the shard, to one that would stall in turn.
    return _PLUGIN_TIMEOUT if config.kafka is None else config.kafka.session_timeout / 2


def _try_strategy(strategy: Registered, spec: PoolSpec) -> None:
    """This also builds what pools share, such as an embedding."""
    arena, name = spec.arena(), quote(spec.strategy.name)
    try:
        if not strategy.serves(arena.shape):
            fitting = ", ".join(strategies_serving(arena.shape))
            raise ConfigError(f"{name} does not make {arena.shape}; these do: {fitting}")
        spec.strategy.make(arena)
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError(f"{name} does not start: {describe(error)}") from None


@lru_cache(maxsize=16)
def _metric(table: MetricTable, file_version: object) -> tuple[Metric, object]:
    """Cached, so that pools and compared strategies share one graph."""
    return table.build(), table.identity()


def _file_version(table: MetricTable) -> object:
    file = getattr(table, "file", None)
    if file is None or not os.path.isfile(file):  # noqa: PTH113 (which may raise)
        return None
    return file.resolve(), file.stat().st_mtime_ns, file.stat().st_size


@contextmanager
def _blame(*key: str) -> Iterator[None]:
    try:
        yield
    except (ConfigError, EventError, InputError) as error:
        raise ConfigError(f"{key_name(*key)}: {error}") from None
