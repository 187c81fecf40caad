"""A comparison's figures, as text and as JSON. Users' text leaves here printable."""

import json
import re
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

from streammatch.analysis.comparison import Comparison
from streammatch.analysis.outcome import PERCENTILES
from streammatch.analysis.runs import Run
from streammatch.config.models import StrategyChoice
from streammatch.errors import printable

Rows = list[list[str]]

_POOLS_SHOWN = 20
_SPREAD_AND_GAP = itemgetter("mean_spread", "mean_gap")
_EXPONENT_FROM = 1e15  # a float has no more digits to show


def optimum_label(comparison: Comparison) -> str:
    if comparison.optimum.ignored:
        return "yardstick"
    if comparison.optimum.is_searched:
        return "best found"
    return "optimum" if comparison.optimum.exact else "lower bound"


def as_json(comparison: Comparison) -> dict[str, Any]:
    optimum, winner = comparison.optimum, comparison.winner
    return {
        "optimum": {
            **_optimum_figures(comparison),
            "exact": optimum.exact,
            "kind": optimum_label(comparison),
        },
        "strategies": {
            name: {
                **run.outcome.figures(),
                "ratio": comparison.ratio(run.outcome.cost),
                "options": run.config.defaults.strategy.model_extra or {},
                "config": config_lines(comparison, run),
                "rejected": run.rejected,
                **({} if run.untuned_cost is None else {"untuned_cost": run.untuned_cost}),
            }
            for name, run in comparison.runs.items()
        },
        "winner": winner,
        "failed": comparison.failures,
        "notes": comparison.notes(),
    }


def as_text(comparison: Comparison) -> str:
    """The table, and then the config lines of the winner."""
    lines = _aligned(strategy_rows(comparison))
    for rows in team_tables(comparison):
        lines += ["", *_aligned(rows)]
    if settings := tuned_settings(comparison):
        lines += ["", *settings]
    if (winner := comparison.winner) is not None:
        lines += ["", f"# {printable(winner)} is the cheapest on this log"]
        lines.append(config_lines(comparison, comparison.runs[winner]))
    return "\n".join(lines)


def strategy_rows(comparison: Comparison) -> Rows:
    """A heading, the optimum, and each strategy."""
    optimum = comparison.optimum
    waits = [f"wait p{rank}" for rank in PERCENTILES]
    rows = [["strategy", "cost", "ratio", *waits, "distance", "unmatched"]]
    rows.append([optimum_label(comparison), *_cells(_optimum_figures(comparison), "-")])
    for name, run in comparison.runs.items():
        ratio = comparison.ratio(run.outcome.cost)
        sign = (
            "~" if optimum.ignored else "" if optimum.exact else ">" if optimum.is_searched else "<"
        )
        shown = "-" if ratio is None else sign + ratio_text(ratio)
        rows.append([printable(name), *_cells(run.outcome.figures(), shown)])
    return rows


def team_tables(comparison: Comparison) -> list[Rows]:
    """What the players of team pools got; and their mean waits by party size, and by role."""
    named = {printable(name): run.outcome.figures() for name, run in comparison.runs.items()}
    named = {optimum_label(comparison): _optimum_figures(comparison)} | named
    named = {name: figures for name, figures in named.items() if "players" in figures}
    overall = [["teams", "cost a player", "mean wait", "spread", "gap", "unmatched"]]
    for name, each in named.items():
        means = [_number(each["mean_wait"], " s"), *map(_number, _SPREAD_AND_GAP(each))]
        share = f"{each['unmatched_player_share']:.1%}"
        overall.append([name, _number(each["cost_per_player"]), *means, share])
    tables = [overall] if named else []
    for key, title, kind in (("wait_by_party_size", "party of", int), ("wait_by_role", "as", str)):
        columns = sorted({column for each in named.values() for column in each[key]}, key=kind)
        if len(columns) > 1:
            rows = [[n, *(_number(f[key].get(c), " s") for c in columns)] for n, f in named.items()]
            tables.append([[f"mean wait, {title}", *map(printable, columns)], *rows])
    return tables


def ratio_text(ratio: float) -> str:
    return f"{ratio:.3f}" if ratio < _EXPONENT_FROM else f"{ratio:.3e}"


def tuned_settings(comparison: Comparison) -> list[str]:
    """A sentence for each strategy that tuning improved."""
    return [
        f"tuning took {printable(name)} from {_number(run.untuned_cost)}: "
        + "; ".join(config_lines(comparison, run).split("\n")[1:])
        for name, run in comparison.runs.items()
        if run.untuned_cost is not None and run.outcome.cost < run.untuned_cost
    ]


def pool_rows(comparison: Comparison) -> Rows:
    """A heading, and what each of the costliest pools cost."""
    outcomes = [comparison.optimum.outcome, *(run.outcome for run in comparison.runs.values())]
    least = comparison.optimum.outcome.cost_by_pool
    rows = [["pool", optimum_label(comparison), *map(printable, comparison.runs)]]
    for pool in sorted(least, key=lambda pool: -least[pool])[:_POOLS_SHOWN]:
        rows.append([printable(pool), *(_number(each.cost_by_pool.get(pool)) for each in outcomes)])
    return rows


def config_lines(comparison: Comparison, run: Run) -> str:
    """TOML that, put in place of the config's own `strategy` keys, repeats the run."""
    default = run.config.defaults.strategy
    lines = ["[defaults]", _strategy_line(default)]
    for name, own in comparison.config.pools.items():
        choice = run.config.pool(name).strategy
        if choice != default or "strategy" in own.model_fields_set:
            lines += [f"[pools.{_toml_key(name)}]", _strategy_line(choice)]
    return "\n".join(lines)


def _aligned(rows: Rows) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _optimum_figures(comparison: Comparison) -> dict[str, Any]:
    optimum = comparison.optimum
    figures = {} if optimum.caveats else optimum.outcome.figures()
    return figures | {"cost": optimum.cost, "requests": optimum.requests}


def _cells(figures: Mapping[str, float | None], ratio: str) -> list[str]:
    share = figures.get("unmatched_share")
    return [
        _number(figures["cost"]),
        ratio,
        *(_number(figures.get(f"wait_p{rank}"), " s") for rank in PERCENTILES),
        _number(figures.get("mean_distance")),
        "-" if share is None else f"{share:.1%}",
    ]


def _number(value: float | None, unit: str = "") -> str:
    if value is None:
        return "-"
    if value >= _EXPONENT_FROM:
        return f"{value:.3e}{unit}"
    return (f"{value:.2g}" if 0.001 <= value < 1 else f"{value:,.1f}") + unit


def _strategy_line(choice: StrategyChoice) -> str:
    table = {"name": choice.name, **choice.model_extra} if choice.model_extra else choice.name
    return f"strategy = {_toml(table)}"


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        items = (f"{_toml_key(k)} = {_toml(v)}" for k, v in value.items() if v is not None)
        return f"{{ {', '.join(items)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    text = json.dumps(value, ensure_ascii=False, default=str)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)
