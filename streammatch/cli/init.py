from pathlib import Path
from typing import Annotated, Literal

import typer

from streammatch.cli import common
from streammatch.errors import ConfigError

_TEMPLATES = Path(__file__).with_name("templates")


def init(
    kind: Annotated[
        Literal["games", "teams", "rides", "queue"] | None,
        typer.Argument(help="What is being matched; games if left out."),
    ] = None,
    log: Annotated[
        Path | None, typer.Option("--from", help="Propose a config under which this log replays.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="That log's code page, such as cp1251.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="That workbook's sheet, by name.")] = None,
) -> None:
    """Print a commented config to start from."""
    if log is None:
        if encoding is not None or sheet is not None:
            raise ConfigError(f"--{'sheet' if encoding is None else 'encoding'} goes with --from")
        text = _template(kind or "games")
    elif kind is None:
        from streammatch.eventlog.proposal import propose_config

        text, warnings = propose_config(log, encoding, sheet)
        for warning in warnings:
            common.tell(f"warning: {warning}")
    else:
        raise ConfigError(f"give either {kind} or --from, not both")
    typer.echo(f"{text}\n{_template('kafka')}".encode(), nl=False)  # UTF-8 in any locale


def _template(name: str) -> str:
    return (_TEMPLATES / f"{name}.toml").read_text(encoding="utf-8")
