from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streammatch.cli import common
from streammatch.errors import ConfigError, InputError

if TYPE_CHECKING:
    from streammatch.config import Config
    from streammatch.eventlog.reader import Log


def replay(
    log: Annotated[Path, typer.Argument(help="JSON Lines or CSV, gzip too; - is standard input.")],
    config: common.ConfigOption = None,
    strategy: common.StrategyOption = None,
    speed: Annotated[
        float | None, typer.Option(help="Pace it: 1 is real time, 60 a minute each second.")
    ] = None,
    to_kafka: Annotated[
        bool, typer.Option("--to-kafka", help="Send it to the input topic, with times rebased.")
    ] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Stop at the first bad event.")] = False,
) -> None:
    """Run a recorded log through the matcher, on the log's own clock."""
    from streammatch.eventlog.reader import open_log

    if speed is not None and not speed > 0:
        raise ConfigError(f"--speed must be above 0, not {speed:g}")
    settings = common.read_config(config, strategy)
    with open_log(log, settings) as source:
        try:
            (_send if to_kafka else _match)(source, settings, speed, strict)
        finally:
            for note in source.notes:
                common.tell(f"note: {note}")


def _match(log: Log, config: Config, speed: float | None, strict: bool) -> None:
    from streammatch.config import build_engine
    from streammatch.matcher.engine import RACES
    from streammatch.runtime import replay as driver

    engine = build_engine(config, log.recorded)
    pace = driver.Pace(speed).sleep_until if speed else None
    with common.progress(log.total, "Replaying") as advance:
        for count, decisions in driver.replay(engine, log.batches(), pace):
            for position, decision in enumerate(decisions if strict else (), 1):
                if decision.type == "rejected" and decision.cause not in RACES:
                    common.write_lines(decisions[:position])
                    raise InputError(decision.reason)
            common.write_lines(decisions)
            advance(count)
    common.summarise(engine.ledger.tally)


def _send(log: Log, config: Config, speed: float | None, strict: bool) -> None:
    from streammatch.kafka.sending import send_log
    from streammatch.runtime.process import configure_logging, run_async

    kafka = common.kafka_of(config, "--to-kafka")
    configure_logging(config.logging)

    def skip(problem: str) -> None:
        if strict:
            raise InputError(problem)
        common.tell(f"not sent: {problem}")

    with common.progress(log.total, "Sending") as advance:
        sent = run_async(lambda: send_log(kafka, log.batches(), speed, advance, skip))
    common.tell(f"sent {sent:,} events to topic {kafka.json_input}")
