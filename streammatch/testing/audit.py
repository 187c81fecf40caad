"""Check a run's decisions against its events alone, trusting nothing that the pool keeps."""

import itertools
from collections import Counter

from streammatch.events import Decision, Event
from streammatch.matcher.spec import PoolSpec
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
    last_met: dict[tuple[str, frozenset[str]], float] = {}
    for match in (decision for decision in decisions if decision.type == "match"):
        a, b = (requests[id] for id in match.requests)
        what = f"{a.id} and {b.id} are matched at {match.time}"
        obstacle = rule_against(a, b, spec)
        require(obstacle is None, f"{what} despite {obstacle}")
        for request in (a, b):
            there = (request.time or 0.0) <= match.time < expiry(request, spec)
            require(there, f"{what}, when {request.id} is not waiting")
        if a.owner is not None and b.owner is not None:
            owners = (a.pool, frozenset((a.owner, b.owner)))
            rested = match.time >= last_met.get(owners, -NEVER) + spec.cooldown
            require(rested, f"{what}, within their owners' cool-down")
            last_met[owners] = match.time
    left = [requests[d.requests[0]] for d in decisions if d.type == "unmatched"]
    for a, b in itertools.combinations(left, 2):
        require(
            rule_against(a, b, spec) is not None,
            f"{a.id} and {b.id} could pair, but are left waiting for ever",
        )


def expiry(request: Event, spec: PoolSpec) -> float:
    since = min(time for time in (request.time, request.since) if time is not None)
    return since + (spec.ttl if request.ttl is None else request.ttl)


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
    return None
