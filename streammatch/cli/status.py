import json
import sys
from typing import Annotated, Any

import typer

from streammatch.cli import common
from streammatch.errors import ConfigError, StreammatchError, printable, quote

_PIPE_WIDTH = 200


def status(
    id: Annotated[str | None, typer.Argument(help="Show this request, not the pools.")] = None,
    config: common.ConfigOption = None,
    url: Annotated[
        list[str] | None,
        typer.Option(help="A daemon's HTTP address; repeat for several. Default: [http]."),
    ] = None,
    pool: Annotated[str | None, typer.Option(help="Only this pool.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show who waits in a running daemon."""
    from streammatch.config.models import Http

    settings, token = common.read_config(config), None
    if settings.api is not None and id is not None:
        from streammatch.runtime.http.access import read_token

        token = read_token(settings.api)
    if not url:
        http = settings.http or Http()
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(http.host, http.host)
        url = [f"[{host}]:{http.port}" if ":" in host else f"{host}:{http.port}"]
    route, key = ("status", "pools") if id is None else ("request", "requests")
    replies = [_get(address, route, key, {"id": id, "pool": pool}, token) for address in url]
    found = [entry for reply in replies for entry in reply[key]]
    for reply in replies:
        for problem in reply.get("problems", ()):
            common.tell(f"not ready: {problem}")
    if as_json:
        print(json.dumps({key: found}))
    elif id is None:
        _show_pools(found)
    else:
        for request in found:
            _show_request(request)
    if id is not None and not found:
        raise StreammatchError(f"no request with id {quote(id)} is waiting there")


def _get(
    address: str, route: str, key: str, query: dict[str, str | None], token: str | None
) -> dict[str, Any]:
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.parse import urlencode
    from urllib.request import ProxyHandler, Request, build_opener

    base = address if "://" in address else f"http://{address}"
    if not base.startswith(("http://", "https://")):
        raise ConfigError(f"--url must be an HTTP address, not {quote(address)}")
    fields = urlencode({name: value for name, value in query.items() if value is not None})
    try:
        call = Request(f"{base.rstrip('/')}/{route}?{fields}")
        if token is not None:
            call.add_unredirected_header("Authorization", f"Bearer {token}")
        try:
            response = build_opener(ProxyHandler({})).open(call, timeout=10)
        except HTTPError as error:  # a request that is not waiting is a 404 with a body
            response = error
        with response:
            reply = json.load(response)
    except (OSError, HTTPException, ValueError) as error:
        raise StreammatchError(
            f"no daemon answers at {base} ({getattr(error, 'reason', error)}); "
            "it needs an [http] table in its config, or `run --http PORT`"
        ) from None
    if response.status == 401:
        raise StreammatchError(
            f"the daemon at {base} wants its token; give its config, or STREAMMATCH_API__TOKEN"
        )
    if response.status == 500:
        raise StreammatchError(f"the daemon at {base} failed to answer; its log says why")
    if not isinstance(reply, dict) or key not in reply:
        raise StreammatchError(f"what answers at {base} is not a streammatch daemon")
    return reply


def _show_pools(pools: list[dict[str, Any]]) -> None:
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    figures = ("waiting", "oldest wait", "estimated wait", "matched lately")
    table = Table(
        Column("pool", overflow="fold"),
        "side",
        *(Column(name, justify="right") for name in figures),
        "strategy",
        box=None,
    )
    for pool in pools:
        strategy = pool.get("strategy", "")
        if pool.get("leader") not in (None, strategy):
            strategy = f"{strategy}, {pool['leader']} lead"
        for side in pool["sides"]:
            share = side["matched_share"]
            table.add_row(
                Text(printable(pool["pool"])),
                Text(printable(side["side"] or "any")),
                f"{side['waiting']:,}",
                common.seconds(side["oldest_wait"]),
                common.seconds(side["estimated_wait"]),
                "-" if share is None else f"{share:.0%}",
                Text(printable(strategy)),
            )
    width = None if sys.stdout.isatty() else _PIPE_WIDTH
    Console(file=sys.stdout, width=width).print(table if pools else "no pools yet")
    for pool in (each for each in pools if each.get("players")):
        counts = [f"{n:,} in parties of {size}" for size, n in _in_parties(pool)]
        counts += [f"{n:,} can be {role}" for role, n in pool["roles"].items()]
        print(printable("; ".join([f"{pool['pool']}: {pool['players']:,} players wait", *counts])))


def _in_parties(pool: dict[str, Any]) -> list[tuple[str, int]]:
    return [(size, int(size) * count) for size, count in pool["parties"].items() if size != "1"]


def _show_request(request: dict[str, Any]) -> None:
    for label, value in (
        ("id", request["id"]),
        ("pool", request["pool"]),
        ("side", request["side"] or "any"),
        ("waited", f"{common.seconds(request['waited'])}; {request['waiting_longer']:,} longer"),
        ("expires in", common.seconds(request["expires_in"])),
        ("expected in", common.seconds(request["estimated_remaining"])),
        ("now", request["waits_for"]),
    ):
        print(f"{label:12} {printable(value)}")
