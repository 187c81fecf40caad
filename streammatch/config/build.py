"""From a `Config` to a matcher."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial

from pydantic import ValidationError

from streammatch.config.costs import MetricTable
from streammatch.config.models import Config, PoolSettings
from streammatch.config.problems import config_error, key_name
from streammatch.costs.delays import Delay
from streammatch.costs.metrics import Metric
from streammatch.errors import ConfigError, InputError
from streammatch.events import DEFAULT_POOL
from streammatch.matcher.engine import Engine
from streammatch.matcher.spec import PoolSpec, Specs
from streammatch.strategies.base import Arena
from streammatch.strategies.registry import find_strategy
from streammatch.timers import NEVER


def build_engine(config: Config, recorded: bool = False) -> Engine:
    engine = Engine(build_specs(config), recorded)
    if recorded:
        from streammatch.matcher.snapshots import StateLoader

        engine.load_state = StateLoader(engine)
    return engine


def build_specs(config: Config) -> Specs:
    """Read the config's files and try its strategies, so that any mistake shows now."""
    delays: dict[int, Delay] = {}  # pools that inherit a delay share it, and so its counter tree
    default = _pool_spec(config, config.defaults, ("defaults",), delays)
    named = {DEFAULT_POOL: default}
    for name in config.pools:
        named[name] = _pool_spec(config, config.pool(name), ("pools", name), delays)
    limits = config.limits
    idle_timeout = max(limits.idle_timeout, limits.redelivery_window, default.cooldown)
    return Specs(replace(default, idle_timeout=idle_timeout), named, limits.pools, limits.waiting)


def _pool_spec(
    config: Config, settings: PoolSettings, table: tuple[str, ...], built_delays: dict[int, Delay]
) -> PoolSpec:
    with _blame(*table, "delay"):
        delay = built_delays.setdefault(id(settings.delay), settings.delay.build())
    with _blame(*table, "metric"):
        metric, metric_identity = _metric(settings.metric, _file_version(settings.metric))
    with _blame(*table, "strategy"):
        strategy = find_strategy(settings.strategy.name)
    try:
        options = strategy.options.model_validate(settings.strategy.model_extra or {})
    except ValidationError as error:
        raise config_error(error, strategy.options, *table, "strategy") from None
    plain = settings.model_dump(exclude={"delay", "metric", "strategy"}, exclude_defaults=True)
    chosen = (settings.strategy.name, options.model_dump(exclude_defaults=True))
    identity = (plain, chosen, settings.delay.identity(delay), metric_identity)
    spec = PoolSpec(
        strategy=partial(strategy.factory, **dict(options)),
        metric=metric,
        delay=delay,
        sides=settings.sides,
        ttl=settings.ttl or NEVER,
        unmatched_cost=settings.unmatched_cost,
        cooldown=settings.cooldown,
        seed=settings.seed,
        idle_timeout=NEVER,
        redelivery_window=config.limits.redelivery_window,
        fingerprint=hashlib.sha256(repr(identity).encode()).hexdigest()[:16],
    )
    with _blame(*table, "strategy"):  # also builds what pools share, such as an embedding
        spec.strategy(
            Arena(metric, delay, bool(spec.sides), spec.ttl, spec.unmatched_cost, spec.seed)
        )
    return spec


@lru_cache(maxsize=16)
def _metric(table: MetricTable, file_version: object) -> tuple[Metric, object]:
    """Cached, so that pools and compared strategies share one graph."""
    return table.build(), table.identity()


def _file_version(table: MetricTable) -> object:
    file = getattr(table, "file", None)
    if file is None or not file.is_file():
        return None
    return file.resolve(), file.stat().st_mtime_ns, file.stat().st_size


@contextmanager
def _blame(*key: str) -> Iterator[None]:
    try:
        yield
    except (ConfigError, InputError) as error:
        raise ConfigError(f"{key_name(*key)}: {error}") from None
