"""Search a strategy's numeric options for the lowest cost on a log."""

import math
import random
from collections.abc import Callable, Sequence
from typing import Any

from streammatch.analysis.runs import run_strategy
from streammatch.config import Config, build_specs
from streammatch.config.models import StrategyChoice
from streammatch.errors import ConfigError, EventError, StrategyError
from streammatch.events import Event
from streammatch.matcher.spec import PoolSpec
from streammatch.strategies.fair import Fair
from streammatch.strategies.plugin import Plugin
from streammatch.strategies.registry import find_strategy

Settings = dict[str, float]

SAMPLE_EVENTS = 6000
_EVENTS_PER_SEARCH = 160_000  # so a short log gets more trials
_FEWEST_TRIALS, _MOST_TRIALS = 30, 160
_STEPS = (3.0, 1.5)
_SCATTER = 0.25
# Options with no default of their own, and no attribute that shows the value in use.
_STARTS = {"counters": {"scale": 0.25}}


def tuned(config: Config, name: str, events: Sequence[Event | EventError]) -> Config:
    """The config with the strategy in every pool, tuned apart for each table of the config."""
    config = config.with_strategy(name)
    by_table: dict[str | None, list[Event]] = {}
    for event in events:
        if isinstance(event, Event):
            table = event.pool if event.pool in config.pools else None
            by_table.setdefault(table, []).append(event)
    for table, own in by_table.items():
        start = max(0, (len(own) - SAMPLE_EVENTS) // 2)
        config = _tune_table(config, table, own[start : start + SAMPLE_EVENTS])
    return config


def _tune_table(config: Config, table: str | None, events: list[Event]) -> Config:
    settings = config.defaults if table is None else config.pool(table)
    alone = config.model_copy(update={"defaults": settings, "pools": {}})
    name, given = settings.strategy.name, settings.strategy.model_extra or {}

    def cost(options: Settings) -> float:
        try:
            return run_strategy(events, alone.with_strategy(name, **given | options)).outcome.cost
        except ConfigError:  # outside the option's range, or too costly to count
            return math.inf
        except StrategyError as fault:
            tried = ", ".join(f"{option} = {value:g}" for option, value in options.items())
            raise StrategyError(f"{fault}, when tuning tried {tried}") from fault

    trials = min(_MOST_TRIALS, max(_FEWEST_TRIALS, _EVENTS_PER_SEARCH // len(events)))
    best = search(cost, _starts(name, given, build_specs(alone).default), trials)
    choice = {"strategy": StrategyChoice(name=name, **given | best)}
    if table is None:
        return config.model_copy(update={"defaults": config.defaults.model_copy(update=choice)})
    pools = config.pools | {table: config.pools[table].model_copy(update=choice)}
    return config.model_copy(update={"pools": pools})


def _starts(name: str, given: dict[str, Any], spec: PoolSpec) -> Settings:
    """The float options: from their given value, else their default, else their attribute."""
    strategy, model = spec.strategy.make(spec.arena()), find_strategy(name).options
    if isinstance(strategy, Fair):
        strategy = strategy.inner
    if isinstance(strategy, Plugin):
        strategy = strategy.instance
    starts: Settings = {}
    for option, value in model.model_validate(given):
        if value is None:
            value = getattr(strategy, option, _STARTS.get(name, {}).get(option))
        is_float = model.model_fields[option].annotation in (float, float | None)
        if is_float and isinstance(value, int | float) and math.isfinite(value):
            starts[option] = float(value)
    return starts


def search(cost: Callable[[Settings], float], start: Settings, trials: int) -> Settings:
    """Scale one option at a time while that helps, then scatter around the best. Deterministic."""
    tried: dict[tuple[float, ...], float] = {}
    best, least = start, math.inf

    def improves(options: Settings) -> bool:
        nonlocal best, least
        options = {option: float(f"{value:.3g}") for option, value in options.items()}
        key = tuple(options.values())
        if key in tried or len(tried) >= trials:
            return False
        tried[key] = cost(options)
        if tried[key] >= least:
            return False
        best, least = options, tried[key]
        return True

    def scaled(option: str, factor: float) -> float:
        return factor * (best[option] or (start[option] or 1.0) / 10)

    if not start:
        return start
    improves(start)
    for step in _STEPS:
        for option in start:
            for factor in (step, 1 / step):
                moves = 0
                while moves < 4 and improves(best | {option: scaled(option, factor)}):
                    moves += 1
                if moves:
                    break
            improves(best | {option: 0.0})
    draw = random.Random(0)
    for _ in range(trials // 3 * len(start)):
        factors = {option: draw.lognormvariate(0, _SCATTER) for option in start}
        improves({option: best[option] * factors[option] for option in start})
    return best
