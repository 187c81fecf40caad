"""Logs that are meant to break the hedge, and a search for worse ones.

A log is a few acts, each a motif of arrivals that is repeated. So it can teach the forecast one
thing and then do another, or spend what earlier acts have saved.
"""

import random
from typing import NamedTuple

from streammatch.config import build_engine, load_config
from streammatch.events import Event
from streammatch.strategies.hedge.budget import GRACE, INCOME, MOST_OVERDRAFT
from streammatch.timers import instant

FACTOR = 1 + 2 * (INCOME + MOST_OVERDRAFT)
SIDES = ["a", "b"]
DELAYS = {
    "linear": {"kind": "linear"},
    "log": {"kind": "log", "scale": 1},
    "root": {"kind": "power", "exponent": 0.5, "scale": 1},
}


class Step(NamedTuple):
    gap: float  # since the arrival before
    location: float
    side: int


class Act(NamedTuple):
    motif: list[Step]
    times: int


def settings(delay, two_sided):
    return {"delay": DELAYS[delay], "metric": "line", "sides": SIDES * two_sided}


def events_of(acts):
    """With as many more at the end as it takes for everyone to be matched."""
    steps = [step for act in acts for step in act.motif * act.times]
    surplus = sum(1 - 2 * step.side for step in steps)
    steps += [Step(0.0, steps[-1].location, int(surplus > 0))] * abs(surplus)
    time = 0.0
    return [
        Event(str(n), time=(time := time + step.gap), location=step.location, side=SIDES[step.side])
        for n, step in enumerate(steps)
    ]


def replayed(events, pool, strategy="adaptive"):
    engine = build_engine(load_config({"defaults": pool | {"strategy": strategy}}))
    engine.feed(events, range(len(events)))
    engine.finish()
    assert not engine.ledger.tally.faults, engine.ledger.last_fault
    return engine


def ratio(acts, pool, strategy="adaptive"):
    """The strategy's cost, less what the bound allows for the clock's grain, over the counters'."""
    events = events_of(acts)
    engine = replayed(events, pool, strategy)
    grace = len(events) * engine.specs.default.delay.cost(GRACE * instant(engine.clock))
    beyond = engine.ledger.tally.cost - 4 * grace
    return beyond / max(replayed(events, pool, "counters").ledger.tally.cost, 1e-300)


def random_acts(draw, most_times):
    return [_random_act(draw, most_times) for _ in range(draw.randint(1, 3))]


def search(pool, seed, trials, most_times=12, strategy="adaptive"):
    """Climb from a random log. Returns the highest ratio found, and its log."""
    draw = random.Random(seed)
    acts = random_acts(draw, most_times)
    worst = ratio(acts, pool, strategy)
    for _ in range(trials):
        changed = _mutated(acts, draw, most_times)
        if (found := ratio(changed, pool, strategy)) >= worst:
            worst, acts = found, changed
    return worst, acts


def _random_step(draw):
    gap = draw.choice([0.0, 10 ** draw.uniform(-4, 3)])
    return Step(gap, draw.choice([0.0, 10.0, 10 ** draw.uniform(-1, 3)]), draw.randrange(2))


def _random_act(draw, most_times):
    return Act([_random_step(draw) for _ in range(draw.randint(1, 6))], draw.randint(1, most_times))


def _mutated(acts, draw, most_times):
    number = draw.randrange(len(acts))
    motif, times = list(acts[number].motif), acts[number].times
    position, factor = draw.randrange(len(motif)), 10 ** draw.gauss(0, 0.5)
    step = motif[position]
    match draw.randrange(8):
        case 0:
            motif[position] = _random_step(draw)
        case 1:
            motif[position] = step._replace(gap=min(1e6, step.gap * factor))
        case 2:
            motif[position] = step._replace(location=min(1e6, step.location * factor))
        case 3 if len(motif) < 8:  # a twin
            motif.insert(position + 1, Step(1e-3 * factor, step.location, 1 - step.side))
        case 4 if len(motif) > 1:
            del motif[position]
        case 5 if len(acts) < 4:
            return [*acts[:number], _random_act(draw, most_times), *acts[number:]]
        case 6 if len(acts) > 1:
            return acts[:number] + acts[number + 1 :]
        case _:
            times = draw.randint(1, most_times)
    return [*acts[:number], Act(motif, times), *acts[number + 1 :]]
