"""Who goes first: by default among ties, and with `fair = true`."""

import random

import pytest

from streammatch.config import build_engine, load_config
from streammatch.events import Event
from streammatch.strategies import registry
from streammatch.strategies.base import Strategy
from streammatch.strategies.registry import strategy_names
from support import decide, restored

SIDES = ["rider", "driver"]
QUEUE = {"sides": SIDES, "ttl": 600, "unmatched_cost": 200, "delay": {"kind": "log", "scale": 30}}


class LastCome(Strategy):
    def add(self, request, now):
        for other in reversed(self.pool.waiting.values()):
            if self.pool.may_pair(request, other):
                self.pool.pair(request, other, "the newest")
                return


@pytest.fixture(autouse=True)
def plugin(monkeypatch):
    monkeypatch.setattr(registry, "_plugins", lambda: {"mine": f"{__name__}:LastCome"})


EVERY_STRATEGY = [*strategy_names(), "mine", {"name": "adaptive", "hedge": False}]


@pytest.mark.parametrize("strategy", EVERY_STRATEGY, ids=str)
def test_the_longest_waiter_gets_the_partner(strategy):
    events = [{"id": f"d{n}", "time": 100 * n, "side": "driver"} for n in range(3)]
    events.append({"id": "r", "time": 250, "side": "rider"})
    assert decide(events, strategy=strategy, fair=True, **QUEUE)[0].requests == ["d0", "r"]


@pytest.mark.parametrize(
    ("strategy", "fair"),
    [(name, True) for name in EVERY_STRATEGY]
    + [(name, False) for name in ("immediate", "threshold", "batch")],
    ids=str,
)
def test_one_who_comes_back_with_since_keeps_their_place(strategy, fair):
    events = [
        {"id": "new", "time": 100, "side": "rider"},
        {"id": "back", "time": 200, "side": "rider", "since": 0},
        {"id": "d", "time": 210, "side": "driver"},
    ]
    assert decide(events, strategy=strategy, fair=fair, **QUEUE)[0].requests == ["back", "d"]


@pytest.mark.parametrize("sides", [[], SIDES], ids=["one-sided", "two-sided"])
@pytest.mark.parametrize("strategy", EVERY_STRATEGY, ids=str)
def test_nobody_is_passed_over_for_a_later_request_that_is_no_nearer(strategy, sides):
    settings = QUEUE | {"strategy": strategy, "sides": sides, "fair": True, "ttl": 60}
    config = load_config({"defaults": settings | {"metric": {"kind": "line", "weight": 9}}})
    draw, time, events = random.Random(5), 0.0, {}
    for id in map(str, range(300)):
        time += draw.choice([0, 0, 0.5, 2])
        since, side = time - draw.choice([0, 0, 0, 7]), SIDES[draw.random() < 0.4]
        owner = f"o{draw.randrange(6)}"
        events[id] = Event(
            id, time=time, since=since, side=side, location=draw.randrange(9), owner=owner
        )
    whole, engine, decisions = build_engine(config), build_engine(config), []
    for event in events.values():
        whole.submit(event, event.time)
        engine.submit(event, event.time)
        if draw.random() < 0.1:
            decisions += engine.take()
            engine = restored(engine)
    for each in (whole, engine):
        each.finish()
    decisions += engine.take()
    assert (decisions, whole.ledger.tally.faults) == (whole.take(), {})
    assert sorted(id for d in decisions for id in d.requests) == sorted(events)

    waiting = dict(events)
    for decision in decisions:
        members = [waiting.pop(id) for id in decision.requests]
        for taken, partner in (members, members[::-1]) if decision.type == "match" else ():
            for other in waiting.values():
                is_rival = other.time < decision.time and other.owner != partner.owner
                if (
                    is_rival
                    and (not sides or other.side == taken.side)
                    and other.since < taken.since
                ):
                    assert abs(other.location - partner.location) > abs(
                        taken.location - partner.location
                    )
