from itertools import islice
from typing import Annotated

import typer
from typer import Option

from streammatch.cli import common
from streammatch.errors import ConfigError

_NAMES = (
    "steady, daily, bursts, imbalance, surge, tide, ratings, city, cancels, lifecycle, "
    "pools or trap."
)


def generate(
    workload: Annotated[str, typer.Argument(help=_NAMES)] = "steady",
    config: common.ConfigOption = None,
    count: Annotated[
        int | None, Option("--count", "-n", help="Stop after so many requests.")
    ] = None,
    duration: Annotated[float | None, Option(help="Stop after so many seconds of log.")] = None,
    rate: Annotated[float | None, Option(help="Mean requests a second.")] = None,
    seed: Annotated[int, Option(help="The same seed gives the same log.")] = 0,
    start: Annotated[str, Option(help="When the log begins: seconds or a date.")] = "0",
    period: Annotated[float | None, Option(help="Seconds of one day, or other cycle.")] = None,
    imbalance: Annotated[float | None, Option(help="Share of requests on the first side.")] = None,
    cancels: Annotated[float | None, Option(help="Share of requests that send a cancel.")] = None,
    patience: Annotated[float | None, Option(help="Mean seconds until a cancel or a move.")] = None,
    pools: Annotated[int | None, Option(help="So many pools, of skewed size.")] = None,
    parties: Annotated[float | None, Option(help="Share of parties, in a team pool.")] = None,
    updates: Annotated[float | None, Option(help="Mean number of moves of a request.")] = None,
    backfills: Annotated[float | None, Option(help="Share of arrivals that are backfills.")] = None,
    declines: Annotated[float | None, Option(help="Share who fail a ready check.")] = None,
    uniform: Annotated[bool, Option("--uniform", help="Spread locations evenly.")] = False,
) -> None:
    """Print a synthetic log that fits the config's metric and sides."""
    from streammatch import workloads
    from streammatch.events.timestamps import parse_time

    try:
        begin = parse_time(start)
    except ValueError as error:
        raise ConfigError(f"--start: {error}") from None
    options = {
        **{"count": count, "duration": duration, "rate": rate, "period": period},
        **{"imbalance": imbalance, "cancels": cancels, "patience": patience, "pools": pools},
        **{"parties": parties, "updates": updates, "backfills": backfills, "declines": declines},
    }
    chosen = workloads.find_workload(workload).but(seed=seed, start=begin, uniform=uniform)
    if duration is not None:
        chosen = chosen.but(count=None)
    chosen = chosen.but(**{name: value for name, value in options.items() if value is not None})
    events = workloads.generate(common.read_config(config), chosen)
    with common.progress(
        chosen.count or round(chosen.rate * (duration or 0)), "Writing"
    ) as advance:
        while batch := list(islice(events, 2000)):
            common.write_lines(batch)
            advance(len(batch))
