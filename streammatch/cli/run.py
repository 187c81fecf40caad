from __future__ import annotations

import re
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from streammatch.cli import common
from streammatch.errors import ConfigError, quote

if TYPE_CHECKING:
    from streammatch.config.models import Http


def run(
    config: common.ConfigOption = None,
    strategy: common.StrategyOption = None,
    http: Annotated[
        str | None, typer.Option(metavar="[HOST:]PORT", help="Serve metrics, health and status.")
    ] = None,
    api: Annotated[
        bool, typer.Option("--api", help="Serve the HTTP API and the live page.")
    ] = False,
) -> None:
    """The daemon: on Kafka if the config has [kafka], else from stdin to stdout."""
    from streammatch.config import build_specs
    from streammatch.matcher.engine import Engine
    from streammatch.runtime.process import configure_logging, run_daemon

    settings = common.read_config(config, strategy)
    settings = settings.with_api() if api else settings
    address = _address(http) if http else settings.address()
    specs = build_specs(settings)
    configure_logging(settings.logging)
    if settings.kafka is not None:
        from streammatch.kafka.daemon import serve_kafka
        from streammatch.kafka.gateway import Gateway

        gateway = Gateway(settings.api, specs, settings.kafka) if settings.api else None
        run_daemon(partial(serve_kafka, settings, specs, gateway=gateway), address, gateway)
    else:
        from streammatch.runtime.service import LocalService
        from streammatch.runtime.stdio import serve_stdio

        engine = Engine(specs)
        service = LocalService(settings.api, engine) if settings.api else None
        run_daemon(
            partial(serve_stdio, engine, common.write_lines, service=service), address, service
        )
        common.summarise(engine.ledger.tally)


def _address(text: str) -> Http:
    from streammatch.config.models import Http

    found = re.fullmatch(r"(?:\[?(.*?)\]?:)?(\d{1,5})", text)
    if not found or int(found[2]) > 65535:
        raise ConfigError(f"--http must be PORT or HOST:PORT, not {quote(text)}")
    return Http(host=found[1] or Http().host, port=int(found[2]))
