"""Check a run's decisions against its events alone, trusting nothing that the pool keeps."""

import itertools
import math
from collections import Counter

from streammatch.events import Decision, Event, plain_data
from streammatch.matcher.spec import PoolSpec
from streammatch.testing import team_audit
from streammatch.timers import NEVER


def require(holds: bool, problem: str) -> None:
    """Like `assert`, which `python -O` would drop."""
    if not holds:
        raise AssertionError(problem)


def audit(events: list[Event], decisions: list[Decision], spec: PoolSpec) -> None:
    requests = {event.id: event for event in events if event.type == "request"}
    ends = Counter(id for decision in decisions for id in decision.requests)
    for id in requests:
        require(ends[id or ""] == 1, f"{id} ends in {ends[id or '']} decisions")
    last_met: dict[tuple[str | None, frozenset[str]], float] = {}
    for match in (decision for decision in decisions if decision.type == "match"):
        members = [requests[id] for id in match.requests]
        what = f"{' and '.join(match.requests)} are matched at {match.time}"
        for request in members:
            there = (request.time or 0.0) <= match.time < expiry(request, spec)
            require(
                there and request.pool == match.pool, f"{what}, when {request.id} is not waiting"
            )
        check = _check_teams if spec.terms.teams else _check_pair
        for owners in check(match, members, spec, what):
            rested = match.time >= last_met.get((match.pool, owners), -NEVER) + spec.cooldown
            require(rested, f"{what}, within their owners' cool-down")
            last_met[match.pool, owners] = match.time
    left = [requests[d.requests[0]] for d in decisions if d.type == "unmatched"]
    for a, b in itertools.combinations([] if spec.terms.teams else left, 2):
        require(
            rule_against(a, b, spec) is not None,
            f"{a.id} and {b.id} could pair, but are left waiting for ever",
        )


def _check_pair(
    match: Decision, members: list[Event], spec: PoolSpec, what: str
) -> set[frozenset[str]]:
    """Returns the owners who have met, as `_check_teams` does."""
    a, b = members
    obstacle = rule_against(a, b, spec)
    require(obstacle is None, f"{what} despite {obstacle}")
    return set() if a.owner is None or b.owner is None else {frozenset((a.owner, b.owner))}


def _check_teams(
    match: Decision, members: list[Event], spec: PoolSpec, what: str
) -> set[frozenset[str]]:
    players = team_audit.players_in(match, {member.id: member for member in members})
    for obstacle in team_audit.faults(match, players, spec):
        require(False, f"{what} despite {obstacle}")
    waits = [match.time - _began(player.request) for player in players]
    cost = team_audit.cost_of(players, waits, spec)
    is_right = math.isclose(cost, match.cost or 0.0, rel_tol=1e-6, abs_tol=1e-6)
    require(is_right, f"{what} for {match.cost}, not {cost}")
    return set(team_audit.opponents(players))


def _began(request: Event) -> float:
    return min(time for time in (request.time, request.since) if time is not None)


def expiry(request: Event, spec: PoolSpec) -> float:
    return _began(request) + (spec.ttl if request.ttl is None else request.ttl)


def rule_against(a: Event, b: Event, spec: PoolSpec) -> str | None:
    """What forbids this pair at any time, if anything does."""
    if a.pool != b.pool:
        return "their different pools"
    if spec.sides and a.side == b.side:
        return "their common side"
    if a.owner is not None and a.owner == b.owner:
        return "their common owner"
    if a.owner in b.avoid or b.owner in a.avoid:
        return "avoid"
    distance = spec.metric.distance(spec.metric.locate(a.location), spec.metric.locate(b.location))
    if any(r.max_distance is not None and distance > r.max_distance for r in (a, b)):
        return "max_distance"
    for field in spec.terms.overlap:
        ours, theirs = ((plain_data(r.overlap) or {}).get(field) for r in (a, b))
        if ours and theirs and set(ours).isdisjoint(theirs):
            return f"their lists of {field}"
    return None
