"""What commands share: options, the config, and the two output streams."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streammatch.errors import ConfigError, printable

if TYPE_CHECKING:
    from streammatch.config import Config
    from streammatch.config.kafka import Kafka
    from streammatch.matcher.tally import Tally

ConfigOption = Annotated[
    Path | None, typer.Option("--config", "-c", help="A TOML file; see `streammatch init`.")
]
LogsArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="LOG...",
        help="JSON, CSV, Parquet or Excel; - is standard input. Several are merged by time.",
    ),
]
StrategyOption = Annotated[
    str | None, typer.Option(help="Use this strategy in every pool, whatever the config says.")
]


def read_config(path: Path | None, strategy: str | None = None) -> Config:
    from streammatch.config import load_config

    config = load_config(path, os.environ)
    return config.with_strategy(strategy) if strategy else config


def kafka_of(config: Config, purpose: str) -> Kafka:
    if config.kafka is None:
        raise ConfigError(f"{purpose} needs a [kafka] table in the config")
    return config.kafka


def check_writable(option: str, path: Path, inputs: Sequence[Path | None]) -> None:
    """Refuse now, not after minutes of work."""
    if path.is_dir() or not path.parent.is_dir():
        raise ConfigError(f"{option}: {path} is not a file in a folder that exists")
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise ConfigError(f"{option}: {path} is an input, and would be overwritten")


def tell(message: str) -> None:
    """One line on standard error. Users' text in it stays text."""
    print(printable(message), file=sys.stderr, flush=True)


def write_lines(records: Sequence[object]) -> None:
    """Events or decisions on standard output, as JSON Lines."""
    from streammatch.events import encode_lines

    if records:
        sys.stdout.buffer.write(encode_lines(records))
        sys.stdout.buffer.flush()


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], None]]:
    """A bar on standard error, if that is a terminal and the data goes elsewhere."""
    if not sys.stderr.isatty() or sys.stdout.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)


def seconds(value: float | None) -> str:
    if value is None:
        return "-"
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if value >= 2 * size:
            return f"{value / size:,.1f} {unit}"
    return f"{value:.1f} s" if value >= 1 else f"{value:.2g} s"


def summarise(tally: Tally) -> None:
    """Cost, waits, leftovers and rejections, on standard error."""
    ends = [f"{tally.waits.count:,} matched", *(f"{n:,} {end}" for end, n in tally.left.items())]
    tell(f"requests  {tally.admitted:,}: {', '.join(ends)}")
    tell(f"cost      {tally.cost:,.1f}, of which distance {tally.distance:,.1f}")
    if tally.team_players:
        seats = f"{tally.team_players:,} players, {tally.empty_seats:,} empty seats"
        tell(f"teams     {seats}; imbalance {tally.imbalance:,.1f}")
    if waits := tally.waits if tally.matches else None:
        tell(
            f"waits     mean {seconds(waits.total / waits.count)}, "
            f"median {seconds(waits.quantile(0.5))}, 95% {seconds(waits.quantile(0.95))}, "
            f"longest {seconds(waits.longest)}"
        )
    if proposals := tally.notices.get("proposed"):
        tell(f"proposals {proposals:,}, of which {tally.notices.get('withdrawn', 0):,} withdrawn")
    if switches := tally.switches.get("counters"):
        times = "once" if switches == 1 else f"{switches:,} times"
        tell(f"hedge     the counters took the lead {times}")
    if tally.faults:
        strategies = ", ".join(f"{count:,} of {name}" for name, count in tally.faults.items())
        tell(f"faults    {strategies}; their pools went on under another strategy")
    if tally.rejected:
        causes = ", ".join(f"{count:,} {cause}" for cause, count in sorted(tally.rejected.items()))
        tell(f"rejected  {sum(tally.rejected.values()):,}: {causes}")
