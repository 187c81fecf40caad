"""`demo --page`: a daemon with its live page, and synthetic players who answer ready checks."""

import os
import threading
import time
import webbrowser
from contextlib import suppress
from random import Random

import anyio

from streammatch.cli import common
from streammatch.config import build_engine, load_config
from streammatch.config.models import Api, Http
from streammatch.errors import EventError
from streammatch.events import Decision, Event
from streammatch.runtime.loop import Arrivals, serve
from streammatch.runtime.monitor import Monitor
from streammatch.runtime.process import run_daemon
from streammatch.runtime.service import LocalService
from streammatch.workloads import WORKLOADS, generate
from streammatch.workloads.lifecycle import answers_to

_COSTS = {
    "ttl": 40,
    "unmatched_cost": 30,
    "delay": {"kind": "log", "scale": 5},
    "metric": {"kind": "line", "weight": 0.05},
}
_PAIRS = {"blitz": _COSTS}
_TEAMS = {"3v3": _COSTS | {"teams": [3, 3], "accept_within": 4}}
_RATE, _DECLINES = 6, 0.04


def show_page(only_teams: bool, seconds: float, strategy: str | None, seed: int, port: int) -> None:
    config = load_config({"pools": _TEAMS if only_teams else _PAIRS | _TEAMS})
    config = config.with_strategy(strategy) if strategy else config
    engine, rng = build_engine(config), Random(seed)
    service = LocalService(Api(), engine)
    traffic = WORKLOADS["ratings"].but(rate=_RATE, duration=seconds, count=None, seed=seed)
    traffic = traffic.but(start=time.time(), has_answers=False, id_prefix="p")

    async def send(event: Event) -> None:
        await anyio.sleep(max(0.0, (event.time or 0.0) - time.time()))
        with suppress(EventError):  # an answer to a proposal that another has declined
            await service.send(event)

    async def arrive(stop: anyio.Event) -> None:
        for event in generate(config, traffic):
            await send(event)
        stop.set()

    async def work(monitor: Monitor, stop: anyio.Event) -> None:
        async def answer(decisions: list[Decision]) -> None:
            for proposal in (each for each in decisions if each.type == "proposed"):
                for event in answers_to(proposal, rng, _DECLINES):
                    tasks.start_soon(send, event)

        async def match() -> None:
            await serve(engine, inbox, answer, monitor.lateness, take=service.take)

        monitor.watch(0, engine)
        monitor.tally = engine.ledger.tally
        to_inbox, inbox = anyio.create_memory_object_stream[Arrivals](1)
        service.start(to_inbox, monitor.lateness)
        with to_inbox, inbox:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(match)
                tasks.start_soon(arrive, stop)
                await stop.wait()
                tasks.cancel_scope.cancel()

    run_daemon(work, Http(port=port), service, _open)
    common.summarise(engine.ledger.tally)


def _open(port: int) -> None:
    url = f"http://127.0.0.1:{port}/"
    common.tell(f"The live page is at {url} until Ctrl-C.")
    # A text browser would not return, and would take over the terminal.
    with suppress(webbrowser.Error):
        if (
            type(browser := webbrowser.get()) is not webbrowser.GenericBrowser
            or "BROWSER" in os.environ
        ):
            threading.Thread(target=browser.open, args=(url,), daemon=True).start()
