"""Seeded logs with every kind of event, and an audit of their decisions by the events alone."""

import random
from collections import Counter

from streammatch.config import build_engine, load_config
from streammatch.events import decode_event, encode_json

COSTS = {"unmatched_cost": 40, "metric": {"kind": "line", "weight": 0.05}, "ranges": True}


def config_for(seed):
    draw = random.Random(seed)
    pools = {}
    for name in "abc":
        teams = draw.choice([None, None, [2, 2], [1, 2], [3]])
        strategies = ["adaptive", "adaptive", "immediate", "batch"]
        own = {
            "strategy": draw.choice(strategies + ([] if teams else ["counters", "threshold"])),
            "accept_within": draw.choice([0, 3, 8]),
            "lobby": draw.choice(["", "one", "one"]),
            "ttl": draw.choice([12, 60, "inf"]),
            "cooldown": draw.choice([0, 0, 7]),
            "fair": draw.random() < 0.2,
            "default_location": 50,
            "overlap": draw.choice([[], [], ["maps"]]),
        }
        if teams:
            own["teams"] = teams
        if teams == [2, 2] and draw.random() < 0.4:
            own["roles"] = {"x": 1, "y": 1}
        if teams != [3] and draw.random() < 0.25:
            own["sides"] = ["l", "r"]
        pools[name] = COSTS | own
    return load_config({"pools": pools})


class Traffic:
    """Draws each event in the light of the decisions so far, so that most answers are wanted."""

    def __init__(self, config, seed):
        self.now = 1000.0
        self._config, self._draw = config, random.Random(seed)
        self._sent, self._asked = [], []

    def see(self, decisions):
        for each in decisions:
            if each.type == "proposed":
                self._asked += [(each.pool, id) for id in each.proposed]

    def event(self):
        draw = self._draw
        self.now += draw.choice([0, 0, 0.25, 0.5, 1, 1, 6 * draw.random()])
        chance, pool = draw.random(), draw.choice("abc")
        if self._asked and draw.random() < 0.7:
            pool, id = self._asked.pop(0)
            fields = {"type": draw.choice(["accept"] * 9 + ["decline", "cancel"]), "id": id}
        elif chance < 0.55 or not self._sent:
            fields = self._arrival(pool)
            self._sent.append((pool, fields["id"]))
        elif chance < 0.9:
            pool, id = draw.choice(self._sent[-12:])
            given = self._fields(pool) | {"location": draw.randrange(100)}
            kept = draw.sample(sorted(given), draw.randint(1, min(3, len(given))))
            fields = {"type": "update", "id": id} | {name: given[name] for name in kept}
        elif chance < 0.99:
            pool, id = draw.choice(self._sent[-12:])
            whom = draw.choice([{"id": id}, {"id": id}, {"owner": self._owner()}])
            fields = {"type": draw.choice(["cancel", "cancel", "accept"])} | whom
        else:
            fields = {"type": "cancel", "all": True}
        return fields | {"pool": pool, "time": self.now}

    def _owner(self):
        return f"o{self._draw.randrange(14)}"

    def _arrival(self, pool):
        draw, id = self._draw, f"r{len(self._sent)}"
        fields = {"id": id} | self._fields(pool)
        if draw.random() < 0.12:
            sizes = self._config.pool(pool).teams or (1, 1)
            seated = [draw.randint(0, size) for size in sizes]
            teams = [[{"location": draw.randrange(100)} for _ in range(n)] for n in seated]
            return {"id": id, "type": "backfill", "teams": teams, "ttl": draw.choice([9, 50])}
        return fields

    def _fields(self, pool):
        draw, settings = self._draw, self._config.pool(pool)
        options = {
            "location": (0.9, draw.choice([50, draw.randrange(100)])),
            "owner": (0.8, self._owner()),
            "avoid": (0.1, draw.choice([[], [self._owner()]])),
            "ttl": (0.1, draw.choice([1, 5, 30])),
            "max_distance": (0.1, 30),
            "min_location": (0.15, draw.randrange(50)),
            "max_location": (0.15, draw.randrange(50, 100)),
            "data": (0.2, draw.random()),
            "maps": (0.3, draw.sample("pqr", 2)),
            "roles": (0.4 * bool(settings.roles), [draw.choice("xy")]),
            "side": (bool(settings.sides), draw.choice("lr")),
            "members": (0.15 * bool(settings.teams), [{"owner": self._owner()}, {"location": 40}]),
        }
        return {name: value for name, (odds, value) in options.items() if draw.random() < odds}


def play(config, seed, count, meddle=None):
    """The events that were taken, in one list with the decisions."""
    engine, traffic, story = build_engine(config), Traffic(config, seed), []
    for _ in range(count):
        fields = traffic.event()
        if meddle is not None:
            engine = meddle(engine, fields["time"], story)
        engine.advance(fields["time"])
        story += (before := engine.take())
        engine.offer(decode_event(encode_json(fields), overlap=("maps",)), fields["time"])
        after = engine.take()
        assert engine.ledger.last_fault is None, engine.ledger.last_fault
        assert all(each.cause != "internal_error" for each in after), after
        if not any(each.type == "rejected" for each in after):
            story += [fields, *after]
        traffic.see(before + after)
    engine.finish()
    assert (engine.ledger.waiting, engine.ledger.last_fault) == (0, None)
    return story + engine.take()


def owners_of(fields, settings):
    members = fields.get("members", []) if settings.teams and "teams" not in fields else []
    return {each["owner"] for each in [fields, *members] if "owner" in each}


def _locations(fields, settings):
    members = [each for team in fields.get("teams", ()) for each in team]
    members = members or (settings.teams and fields.get("members")) or [{}]
    return [each.get("location", fields.get("location", 50)) for each in members]


def audit(config, story):
    """Returns how often each type of decision came."""
    waiting, began, proposals, superseded = {}, {}, {}, {}
    ids = [each.id for each in story if not isinstance(each, dict)]
    assert len(ids) == len(set(ids))
    for step in story:
        if isinstance(step, dict):
            assert not superseded, f"{superseded} wait on, though their owners have a game"
            _take_event(step, waiting, began, proposals)
            continue
        settings = config.pool(step.pool)
        keys = [(step.pool, id) for id in step.proposed or step.requests]
        assert all(key in waiting for key in keys), step
        if step.type in ("proposed", "match"):
            assert superseded.keys().isdisjoint(keys), step
            _check_rules([waiting[key] for key in keys], settings)
            owners = set().union(*(owners_of(waiting[key], settings) for key in keys))
            rivals = [
                key
                for key, fields in waiting.items()
                if settings.lobby
                and config.pool(key[0]).lobby == settings.lobby
                and key not in keys
                and owners & owners_of(fields, config.pool(key[0]))
            ]
            busy = {key for members, _ in proposals.values() for key in members}
            assert busy.isdisjoint(rivals), f"an owner is in two proposals: {step}"
        if step.type == "proposed":
            assert (step.requests, busy.isdisjoint(keys)) == ([], True)
            proposals[step.id] = (keys, {key for key in keys if key[1] != step.backfill})
        elif step.type == "withdrawn":
            assert (step.requests, proposals.pop(step.proposal)[0]) == ([], keys)
        else:
            if step.type == "match":
                superseded |= dict.fromkeys(rivals)
                if settings.accept_within:
                    assert proposals.pop(step.proposal) == (keys, set()), step
            assert not any(key in members for members, _ in proposals.values() for key in keys)
            for key, wait in zip(keys, step.waits, strict=True):
                assert abs(step.time - began[key] - wait) < 1e-6, step
                del waiting[key]
                superseded.pop(key, None)
    assert (waiting, proposals) == ({}, {})
    return Counter(each.type for each in story if not isinstance(each, dict))


def _take_event(fields, waiting, began, proposals):
    key, kind = (fields["pool"], fields.get("id")), fields.get("type", "request")
    if kind in ("request", "backfill"):
        waiting[key], began[key] = fields, fields["time"]
    elif kind == "update":
        waiting[key] = waiting[key] | fields
    elif kind == "accept":
        for _, silent in proposals.values():
            silent.discard(key)


def _check_rules(members, settings):
    assert sum("teams" in each for each in members) <= 1
    assert sum(len(_locations(each, settings)) for each in members) == sum(settings.teams or [2])
    for a in members:
        for b in (each for each in members if each is not a):
            assert owners_of(a, settings).isdisjoint(owners_of(b, settings))
            assert owners_of(b, settings).isdisjoint(a.get("avoid", ()))
            for there in _locations(b, settings):
                assert a.get("min_location", 0) <= there <= a.get("max_location", 100)
                for here in _locations(a, settings):
                    assert abs(here - there) <= a.get("max_distance", 100)
