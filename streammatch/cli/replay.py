from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from streammatch.cli import common
from streammatch.errors import ConfigError, InputError

if TYPE_CHECKING:
    from streammatch.config import Config
    from streammatch.eventlog.decision_files import Format, Write
    from streammatch.eventlog.merging import MergedLogs
    from streammatch.eventlog.reader import Log

_FORMAT_OF_SUFFIX: dict[str, Format] = {".csv": "csv", ".parquet": "parquet", ".pq": "parquet"}
_NOT_WRITTEN = (".xlsx", ".xls", ".ods", ".tsv", ".avro", ".zip", ".gz", ".bz2", ".xz", ".zst")


def replay(
    logs: common.LogsArgument,
    config: common.ConfigOption = None,
    strategy: common.StrategyOption = None,
    speed: Annotated[
        float | None, typer.Option(help="Pace it: 1 is real time, 60 a minute each second.")
    ] = None,
    to_kafka: Annotated[
        bool, typer.Option("--to-kafka", help="Send it to the input topic, with times rebased.")
    ] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Stop at the first bad event.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the decisions to this file.")
    ] = None,
    format: Annotated[
        Literal["jsonl", "csv", "parquet"] | None,
        typer.Option(help="Of the decisions; by default as --output ends, or else jsonl."),
    ] = None,
) -> None:
    """Run a recorded log through the matcher, on the log's own clock."""
    from streammatch.eventlog.merging import open_logs

    if speed is not None and not speed > 0:
        raise ConfigError(f"--speed must be above 0, not {speed:g}")
    if to_kafka and (output or format):
        raise ConfigError("--to-kafka makes no decisions, so it takes no --output or --format")
    output = None if output == Path("-") else output
    if output is not None:
        common.check_writable("--output", output, [*logs, config])
        format = format or _format_of(output)
    settings = common.read_config(config, strategy)
    with open_logs(logs, settings) as source:
        try:
            if to_kafka:
                _send(source, settings, speed, strict)
            else:
                _match(source, settings, speed, strict, _writing(output, format or "jsonl"))
        finally:
            for note in source.notes:
                common.tell(f"note: {note}")


def _format_of(output: Path) -> Format | None:
    if (suffix := output.suffix.lower()) in _NOT_WRITTEN:
        raise ConfigError(f"--output: no {suffix} file is written; use .jsonl, .csv or .parquet")
    return _FORMAT_OF_SUFFIX.get(suffix)


@contextmanager
def _writing(output: Path | None, format: Format) -> Iterator[Write]:
    from streammatch.eventlog.decision_files import check_available, decision_writer

    check_available(format)
    if format == "parquet" and output is None and sys.stdout.isatty():
        raise ConfigError("Parquet is not for a terminal; give --output FILE")
    try:
        with (
            nullcontext(sys.stdout.buffer) if output is None else output.open("wb") as stream,
            decision_writer(stream, format) as write,
        ):
            yield write
    except OSError as error:
        if output is None:
            raise
        raise ConfigError(f"--output: cannot write {output}: {error.strerror or error}") from None


def _match(
    log: Log | MergedLogs,
    config: Config,
    speed: float | None,
    strict: bool,
    writing: AbstractContextManager[Write],
) -> None:
    from streammatch.config import build_engine
    from streammatch.matcher.engine import RACES
    from streammatch.runtime import replay as driver

    engine = build_engine(config, log.recorded)
    pace = driver.Pace(speed).sleep_until if speed else None
    with writing as write, common.progress(log.total, "Replaying") as advance:
        for count, made in driver.replay(engine, log.batches(), pace):
            decisions = log.located(made)
            for position, decision in enumerate(decisions if strict else (), 1):
                if decision.type == "rejected" and decision.cause not in RACES:
                    write(decisions[:position])
                    raise InputError(decision.reason)
            write(decisions)
            advance(count)
    common.summarise(engine.ledger.tally)


def _send(log: Log | MergedLogs, config: Config, speed: float | None, strict: bool) -> None:
    from streammatch.kafka.sending import send_log
    from streammatch.runtime.process import configure_logging, run_async

    kafka = common.kafka_of(config, "--to-kafka")
    configure_logging(config.logging)

    def skip(line: int, fault: str) -> None:
        problem = f"{log.place(line)}: {fault}"
        if strict:
            raise InputError(problem)
        common.tell(f"not sent: {problem}")

    with common.progress(log.total, "Sending") as advance:
        sent = run_async(lambda: send_log(kafka, log.batches(), speed, advance, skip))
    common.tell(f"sent {sent:,} events to topic {kafka.json_input}")
