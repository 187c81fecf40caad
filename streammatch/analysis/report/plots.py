"""A comparison's plots, as SVG elements to put inside a page."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from streammatch.analysis.comparison import Comparison
from streammatch.analysis.outcome import Outcome
from streammatch.analysis.report.tables import optimum_label
from streammatch.errors import printable

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#f0e442")
_INK = "#222222"
_POINTS = 240
_SAMPLES_PER_POINT = 16
_LONGEST_LABEL = 30
_LONGEST_AXIS = 1e12  # seconds; near the largest float, matplotlib overflows


class _Series(NamedTuple):
    label: str
    outcome: Outcome
    colour: str
    dashes: str


def plots(comparison: Comparison) -> dict[str, str]:
    """The SVG of `cost`, `waits` and `waiting`."""
    drawings = {"cost": _draw_cost, "waits": _draw_waits, "waiting": _draw_waiting}
    return {name: _svg(name, draw, comparison) for name, draw in drawings.items()}


def _svg(name: str, draw: Callable[[Axes, Comparison], None], comparison: Comparison) -> str:
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(
            {
                "text.parse_math": False,  # a name between dollar signs stays as it is
                "svg.fonttype": "none",
                "svg.hashsalt": name,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "legend.frameon": False,
            }
        )
        figure = Figure(figsize=(9, 3.3), layout="constrained")
        draw(figure.subplots(), comparison)
        file = io.StringIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(file, format="svg", metadata=metadata)
    svg = file.getvalue()
    return re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)


def _series(comparison: Comparison) -> list[_Series]:
    series = [
        _Series(printable(name)[:_LONGEST_LABEL], run.outcome, _COLOURS[n % len(_COLOURS)], "-")
        for n, (name, run) in enumerate(comparison.runs.items())
    ]
    if not comparison.optimum.caveats:
        series.insert(0, _Series(optimum_label(comparison), comparison.optimum.outcome, _INK, "--"))
    return [each for each in series if each.outcome.requests]


def _legend(axes: Axes, handles: list[Any], labels: list[str]) -> None:
    axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1))


def _draw_cost(axes: Axes, comparison: Comparison) -> None:
    series = _series(comparison)
    parts = {
        "distance": ("#3d5a80", [each.outcome.distance_cost for each in series]),
        "waiting, then matched": ("#98c1d9", [each.outcome.delay_cost for each in series]),
        "left unmatched": ("#ee6c4d", [each.outcome.unmatched_cost for each in series]),
    }
    if any(each.outcome.teams.spreads for each in series):
        parts = {"imbalance": ("#293241", [each.outcome.imbalance_cost for each in series])} | {
            name.replace("then matched", "latency, seats, premades"): part
            for name, part in parts.items()
        }
    rows, left = range(len(series)), np.zeros(len(series))
    handles: list[Any] = []
    for colour, costs in parts.values():
        handles.append(axes.barh(rows, costs, left=left, color=colour, height=0.65))
        left = left + costs
    handles.append(axes.axvline(comparison.optimum.cost, color=_INK, linestyle="--", linewidth=1))
    axes.set_yticks(rows, [each.label for each in series])
    axes.invert_yaxis()
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.set_xlabel("cost")
    _legend(axes, handles, [*parts, optimum_label(comparison)])


def _draw_waits(axes: Axes, comparison: Comparison) -> None:
    series, shares = _series(comparison), np.linspace(0, 1, _POINTS + 1)
    for each in series:
        waits = np.quantile(np.minimum(each.outcome.waits, _LONGEST_AXIS), shares)
        axes.plot(waits, shares, each.dashes, color=each.colour)
    axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="wait, in seconds", ylabel="requests that waited no longer", ylim=(0, 1.02))
    axes.set_xlim(left=0)
    axes.grid(alpha=0.25)
    _legend(axes, list(axes.lines), [each.label for each in series])


def _draw_waiting(axes: Axes, comparison: Comparison) -> None:
    series = _series(comparison)
    start = min((np.subtract(s.outcome.ends, s.outcome.waits).min() for s in series), default=0.0)
    end = max((max(each.outcome.ends) for each in series), default=0.0)
    end = min(end, start + _LONGEST_AXIS)
    times = np.linspace(start, end, _POINTS * _SAMPLES_PER_POINT)
    unit, size = next(
        (unit, size)
        for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
        if end - start >= 3 * size or size == 1
    )
    elapsed = (times.reshape(_POINTS, -1).mean(axis=1) - start) / size
    for each in series:
        waiting = each.outcome.waiting_at(times).reshape(_POINTS, -1).mean(axis=1)
        axes.plot(elapsed, waiting, each.dashes, color=each.colour, linewidth=1.1)
    axes.set(xlabel=f"{unit} since the first wait began", ylabel="requests waiting")
    axes.set_ylim(bottom=0)
    axes.margins(x=0)
    axes.grid(alpha=0.25)
    _legend(axes, list(axes.lines), [each.label for each in series])
