from __future__ import annotations

import json
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streammatch.cli import common
from streammatch.errors import ConfigError, InputError, printable

if TYPE_CHECKING:
    from streammatch.config import Config
    from streammatch.events import Event

_SECONDS_FOR_A_SMALL_LOG = 5.0
_EVENTS_WORTH_A_PROCESS = 10_000


def compare(
    logs: common.LogsArgument,
    config: common.ConfigOption = None,
    strategy: Annotated[
        list[str] | None, typer.Option(help="Only this strategy; may be repeated.")
    ] = None,
    tune: Annotated[bool, typer.Option("--tune", help="Search each one's settings.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    html: Annotated[Path | None, typer.Option(help="Also write a page with plots.")] = None,
    optimum_seconds: Annotated[
        float, typer.Option(help="After this long, settle for a lower bound on the optimum.")
    ] = 80.0,
) -> None:
    """Compare every strategy, and the offline optimum, on a recorded log."""
    from streammatch.analysis.comparison import compare_strategies
    from streammatch.analysis.report import tables
    from streammatch.eventlog.merging import open_logs

    if not optimum_seconds > 0:
        raise ConfigError(f"--optimum-seconds must be above 0, not {optimum_seconds:g}")
    if html is not None:
        common.check_writable("--html", html, [*logs, config])
    settings = common.read_config(config)
    with open_logs(logs, settings) as source:
        events = [event for batch in source.batches() for event in batch.events]
    with _status() as announce, _faults_unlogged():
        comparison = compare_strategies(
            events,
            settings,
            strategy or (),
            recorded=source.recorded,
            tune=tune,
            seconds=optimum_seconds,
            in_parallel=len(events) > _EVENTS_WORTH_A_PROCESS,
            announce=announce,
        )
    for note in [*source.notes, *comparison.notes()]:
        common.tell(f"note: {note}")
    if not comparison.runs:
        raise InputError("no strategy got through the log")
    if as_json:
        print(json.dumps(tables.as_json(comparison), indent=2, default=str))
    else:
        _print(tables.as_text(comparison))
    if html is not None:
        from streammatch.analysis.report.page import as_html

        html.write_text(as_html(comparison, ", ".join(log.name for log in logs)), encoding="utf-8")
        common.tell(f"wrote {html}")


def print_comparison(events: Sequence[Event], config: Config) -> None:
    """Print the table and the winner for a short list of events, each with its time, in order."""
    from streammatch.analysis.comparison import compare_strategies
    from streammatch.analysis.report.tables import as_text

    _print(as_text(compare_strategies(events, config, seconds=_SECONDS_FOR_A_SMALL_LOG)))


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


@contextmanager
def _faults_unlogged() -> Iterator[None]:
    """The matcher would log that a pool goes on. Here the run is over, and a note says why."""
    matcher_log = logging.getLogger("streammatch.matcher")
    level = matcher_log.level
    matcher_log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        matcher_log.setLevel(level)


@contextmanager
def _status() -> Iterator[Callable[[str], None]]:
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=True)
    with console.status("") as status:
        console.show_cursor()  # SIGTERM ends the process at once, and would leave it hidden
        yield lambda step: status.update(Text(printable(step)))
