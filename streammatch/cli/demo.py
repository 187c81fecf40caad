from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from streammatch.cli import common

if TYPE_CHECKING:
    from rich.console import RenderableType

    from streammatch.events import Decision, Event
    from streammatch.matcher.engine import Engine

_CHESS = {
    "ttl": 5,
    "unmatched_cost": 6,
    "delay": {"kind": "log", "scale": 1},
    "metric": {"kind": "line", "weight": 0.02},
}
_TEAMS = {"teams": [3, 3], "roles": {"tank": 1, "damage": 2}, "unmatched_cost": 8}
_RATE = 8
_LOWEST, _HIGHEST, _WIDTH = 700, 2300, 64


def demo(
    kind: Annotated[Literal["chess", "teams"], typer.Argument(help="Pairs, or 3v3.")] = "chess",
    seconds: Annotated[
        float | None,
        typer.Option(min=1, max=3600, help="How long players arrive: 14, or 600 with --page."),
    ] = None,
    strategy: common.StrategyOption = None,
    seed: int = 1,
    page: Annotated[bool, typer.Option("--page", help="Show it in a browser.")] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Of the page; 0 for any free one.")
    ] = 0,
) -> None:
    """Watch players being matched by rating, live; no broker needed."""
    if page:
        from streammatch.cli.demo_page import show_page

        show_page(kind == "teams", seconds or 600, strategy, seed, port)
    else:
        _in_terminal(kind, seconds or 14, strategy, seed)


def _in_terminal(kind: str, seconds: float, strategy: str | None, seed: int) -> None:
    import time

    from rich.console import Console
    from rich.live import Live

    from streammatch.cli.compare import print_comparison
    from streammatch.config import build_engine, load_config
    from streammatch.runtime.process import run_async
    from streammatch.runtime.rehearsal import rehearse
    from streammatch.workloads import WORKLOADS, generate

    config = load_config({"defaults": _CHESS | _TEAMS if kind == "teams" else _CHESS})
    config = config.with_strategy(strategy) if strategy else config
    engine = build_engine(config)
    traffic = WORKLOADS["ratings"].but(rate=_RATE, duration=seconds, seed=seed, count=None)
    events = list(generate(config, traffic.but(start=time.time())))
    console = Console(highlight=False)
    board = _Board(engine, events)
    common.tell(
        f"Players arrive for {seconds:g} s; `{config.defaults.strategy.name}` matches them."
    )

    with Live(console=console, auto_refresh=False, transient=not console.is_terminal) as live:

        def show(decisions: list[Decision]) -> None:
            for decision in decisions:
                board.latest.append(board.describe(decision))
                if not console.is_terminal:
                    print(board.latest[-1], flush=True)
            live.update(board.render(), refresh=True)

        run_async(lambda: rehearse(engine, events, show))
    common.summarise(engine.ledger.tally)
    print("\nThe same arrivals under every strategy:\n")
    print_comparison(events, config)
    common.tell("`streammatch demo --page` shows a busier queue in a browser.")


class _Board:
    def __init__(self, engine: Engine, events: list[Event]) -> None:
        self.latest: deque[str] = deque(maxlen=10)
        self._engine = engine
        self._ratings = {
            event.id: [member["location"] for member in event.members or ()] or [event.location]
            for event in events
        }

    def describe(self, decision: Decision) -> str:
        if decision.teams is not None:
            teams = " v ".join(" ".join(map(self._party, team)) for team in decision.teams)
            return f"match    {teams}  gap {decision.gap:3.0f}  cost {decision.cost:5.2f}"
        players = " with ".join(
            f"{self._party(id)} ({wait:.1f} s)"
            for id, wait in zip(decision.requests, decision.waits or (), strict=True)
        )
        return f"{decision.type:8} {players:31} cost {decision.cost:5.2f}  {decision.reason}"

    def _party(self, id: str) -> str:
        return "+".join(f"{rating:4.0f}" for rating in self._ratings[id])

    def render(self) -> RenderableType:
        from rich.console import Group
        from rich.panel import Panel
        from rich.text import Text

        marks = ["-"] * _WIDTH
        for pool in self._engine.pools.values():
            for rating in (rating for id in pool.waiting for rating in self._ratings[id]):
                share = (rating - _LOWEST) / (_HIGHEST - _LOWEST)
                marks[min(_WIDTH - 1, max(0, int(share * _WIDTH)))] = "o"
        line = Text(f"{_LOWEST} {''.join(marks)} {_HIGHEST}", style="dim")
        line.highlight_words(["o"], "not dim bold yellow")
        ledger = self._engine.ledger
        rows = [*self.latest, *[""] * (10 - len(self.latest))]
        return Group(
            Panel(line, title=f"{ledger.waiting} waiting, by rating"),
            Panel(
                Text("\n".join(rows), no_wrap=True, overflow="ellipsis"),
                title=f"{ledger.tally.matches} matches, cost {ledger.tally.cost:.0f}",
            ),
        )
