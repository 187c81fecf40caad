from __future__ import annotations

import json
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from streammatch.cli import common
from streammatch.errors import ConfigError

if TYPE_CHECKING:
    from streammatch.config import Config
    from streammatch.loadtest.api_client import Address
    from streammatch.loadtest.observer import Observer
    from streammatch.loadtest.trial import Result


def loadtest(
    workload: Annotated[str, typer.Argument(help="A workload of `generate`.")] = "steady",
    config: common.ConfigOption = None,
    strategy: Annotated[str | None, Option(help="For the embedded runtime.")] = None,
    rate: Annotated[float, Option(help="Requests a second, over all producers.")] = 1000,
    duration: Annotated[float, Option(min=0.1, max=86400, help="Seconds of each trial.")] = 10,
    count: Annotated[int, Option(min=1, help="Most requests in a trial.")] = 100_000_000,
    producers: Annotated[int, Option(min=1, max=256)] = 2,
    pools: Annotated[int | None, Option(help="So many pools, of skewed size.")] = None,
    seed: int = 0,
    ramp: Annotated[bool, Option("--ramp", help="Find the highest rate that holds.")] = False,
    max_rate: Annotated[float, Option(min=1, help="Where the ramp stops.")] = 1_000_000,
    max_p99: Annotated[
        float | None, Option(min=0, help="Fail above this latency in seconds; 1 in a ramp.")
    ] = None,
    min_throughput: Annotated[float, Option(help="Fail below so many requests a second.")] = 0,
    drain: Annotated[float, Option(min=0.1, max=3600, help="Seconds to wait for the daemon.")] = 30,
    embedded: Annotated[bool, Option("--embedded", help="Ignore the config's [kafka].")] = False,
    url: Annotated[str | None, Option(help="Drive the HTTP API at this address.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Drive a running daemon (without [kafka], an embedded one) and audit its decisions."""
    from streammatch.config import build_specs
    from streammatch.loadtest import trial
    from streammatch.runtime.process import configure_logging
    from streammatch.workloads import find_workload

    settings = common.read_config(config, strategy)
    build_specs(settings)
    configure_logging(settings.logging)
    shape = find_workload(workload).but(rate=rate, duration=duration, count=count, seed=seed)
    shape = shape.but(
        pools=pools or shape.pools, period=duration / (1 if workload == "daily" else 4)
    )
    if url is not None and embedded:
        raise ConfigError("give either --url or --embedded")
    embedded = url is None and (embedded or settings.kafka is None)
    if strategy and not embedded:
        raise ConfigError("--strategy cannot change a running daemon; add --embedded")
    limit = 1.0 if ramp and max_p99 is None else max_p99
    load = trial.Load(settings, shape, producers, embedded, limit, drain, _api(url, settings))

    results = []
    for result in trial.ramp(load, max_rate, _show) if ramp else [trial.trial(load, rate, _show)]:
        results.append(result)
        print("\r\x1b[K" * sys.stderr.isatty(), end="", file=sys.stderr)
        if ramp:
            common.tell(f"{result.rate:,.0f}/s: {'; '.join(_remarks(result)) or 'holds'}")
    best = max((r for r in results if r.held), key=lambda r: r.rate, default=results[0])
    broken = [result for result in results if result.lost or result.repeated]
    failures = list((broken or [best])[0].failures)
    if best.throughput < min_throughput:
        failures.append(f"throughput {best.throughput:,.0f}/s is under {min_throughput:,.0f}/s")
    if as_json:
        trials = {"trials": [asdict(result) for result in results]} if ramp else {}
        print(json.dumps({**asdict(best), "failures": failures, **trials}, indent=2))
    else:
        _report(best, "highest rate" if ramp and best.held else "target rate")
    for failure in failures:
        common.tell(f"failed: {failure}")
    raise typer.Exit(int(bool(failures)))


def _api(url: str | None, settings: Config) -> Address | None:
    if url is None:
        return None
    from streammatch.loadtest.api_client import Address
    from streammatch.runtime.http.access import read_token

    return Address.of(url, read_token(settings.api) if settings.api else None)


def _show(sent: int, observer: Observer) -> None:
    line = (
        f"sent {sent:,}  ended {observer.ends.total():,}  lag {1000 * observer.lag:,.0f} ms  "
        f"p99 {1000 * observer.latency.quantile(0.99):,.0f} ms"
    )
    print(
        f"\r\x1b[K{line}" if sys.stderr.isatty() else f"{line}\n",
        end="",
        file=sys.stderr,
        flush=True,
    )


def _remarks(result: Result) -> list[str]:
    return [*result.failures, *[_bottleneck(result)] * result.producers_were_the_bottleneck]


def _bottleneck(result: Result) -> str:
    return f"the producers were the bottleneck, up to {result.producers_behind:.1f} s behind"


def _report(result: Result, title: str) -> None:
    print(f"{title:13} {result.rate:,.0f} requests/s")
    print(f"{'throughput':13} {result.throughput:,.0f} requests/s, {result.sent:,} in all")
    print(f"{'lag':13} at most {1000 * result.max_lag:,.0f} ms of input")
    for label, figures, meaning in (
        ("latency", result.latency, "intake + publish"),
        ("  intake", result.intake, "due to be sent, to entered"),
        ("  publish", result.publish, "decision due, to readable"),
        ("wait", result.wait, "chosen by the strategy"),
    ):
        cells = "  ".join(f"{name} {1000 * value:9,.1f} ms" for name, value in figures.items())
        print(f"{label:13} {cells}  ({meaning})")
    ends = ", ".join(f"{count:,} {kind}" for kind, count in result.ends.items())
    verdict = "FAILED" if result.lost or result.repeated else "each request ended once"
    print(f"{'audit':13} {verdict}: {ends}")
    if result.producers_were_the_bottleneck:
        print(f"{'note':13} {_bottleneck(result)}; add producers or cores")
