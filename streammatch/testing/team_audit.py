"""Check a team match against its events alone. Nothing here is shared with the pool's own rules."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from statistics import fmean
from typing import Any, NamedTuple

from streammatch.costs.metrics import LineMetric
from streammatch.events import Decision, Event, plain_data
from streammatch.matcher.spec import PoolSpec


class Player(NamedTuple):
    request: Event
    team: int
    fields: dict[str, Any]


def players_of(request: Event, team: int = 0) -> list[Player]:
    names = ("location", "roles", "latencies")
    usual = {name: plain_data(getattr(request, name)) for name in names}
    members = plain_data(request.members) or [{"owner": request.owner}]
    return [Player(request, team, usual | member) for member in members]


def players_in(match: Decision, requests: dict[str | None, Event]) -> list[Player]:
    """In the order of the decision's `requests`."""
    team_of = {id: number for number, team in enumerate(match.teams or ()) for id in team}
    return [player for id in match.requests for player in players_of(requests[id], team_of[id])]


def opponents(players: list[Player]) -> Iterator[frozenset[str]]:
    for a, b in itertools.combinations(players, 2):
        owners = frozenset((a.fields.get("owner"), b.fields.get("owner")))
        if a.team != b.team and None not in owners:
            yield frozenset(map(str, owners))


def faults(match: Decision, players: list[Player], spec: PoolSpec) -> Iterator[str]:
    """The rules that it breaks, the cool-down aside."""
    terms = spec.terms
    sizes = [sum(player.team == team for player in players) for team in range(len(terms.teams))]
    limits = list(zip(terms.smallest or terms.teams, sizes, terms.teams, strict=True))
    if sum(sizes) != len(players) or not all(low <= size <= full for low, size, full in limits):
        yield f"teams of {sizes}"
        return
    if len({(size, full) for _, size, full in limits}) != len(set(terms.teams)):
        yield "equal teams that are not equal"
    if spec.sides and any(player.request.side != spec.sides[player.team] for player in players):
        yield "a player on the wrong side"
    for a, b in itertools.permutations(players, 2):
        yield from _between(a, b, spec)
    if _gap(players, spec) > terms.max_gap + 1e-6:
        yield "max_gap"
    if terms.roles:
        yield from _of_roles(match, players, dict(terms.roles))
    if match.region != _best_region(players, spec)[1]:
        yield f"the region {match.region}"
    for field in terms.overlap:
        lists = [(plain_data(p.request.overlap) or {}).get(field) for p in players]
        if any(listed and (match.chosen or {}).get(field) not in listed for listed in lists):
            yield f"the lists of {field}"


def cost_of(players: list[Player], waits: list[float], spec: PoolSpec) -> float:
    """`waits` run parallel to the players."""
    terms, count, weight = spec.terms, len(players), spec.metric.weight
    pairs = sum(_distance(a, b, spec) for a, b in itertools.combinations(players, 2))
    parties = Counter((player.team, player.request.id) for player in players)
    largest = [
        max(n for (t, _), n in parties.items() if t == team) for team in range(len(terms.teams))
    ]
    return (
        weight * pairs / max(1, count - 1)
        + terms.balance * weight * _gap(players, spec) * count / 2
        + sum(map(spec.delay.cost, waits))
        + terms.latency_weight * _best_region(players, spec)[0]
        + terms.empty_seat_cost * (sum(terms.teams) - count)
        + terms.premade_cost * (max(largest) - min(largest))
    )


def _between(a: Player, b: Player, spec: PoolSpec) -> Iterator[str]:
    distance, owner = _distance(a, b, spec), b.fields.get("owner")
    if distance > spec.terms.max_spread:
        yield "max_spread"
    if a.request is b.request:
        return
    if owner is not None and owner == a.fields.get("owner"):
        yield "a common owner"
    if owner in (*a.request.avoid, *a.fields.get("avoid", ())):
        yield "avoid"
    limits = (a.request.max_distance, a.fields.get("max_distance"))
    if any(limit is not None and distance > limit for limit in limits):
        yield "max_distance"


def _of_roles(match: Decision, players: list[Player], seats: dict[str, int]) -> Iterator[str]:
    given = list(zip(players, itertools.chain(*match.roles or ()), strict=True))
    if any(role not in (player.fields["roles"] or seats) for player, role in given):
        yield "a role that was not listed"
    taken = Counter((player.team, role) for player, role in given)
    if any(count > seats[role] for (_, role), count in taken.items()):
        yield "the seats of a role"


def _best_region(players: list[Player], spec: PoolSpec) -> tuple[float, str | None]:
    lists = [player.fields["latencies"] for player in players if player.fields["latencies"]]
    if not lists or not spec.terms.has_regions:
        return 0.0, None
    limit = min(spec.terms.max_latency, 1e300)
    names = [n for n in lists[0] if all(each.get(n, math.inf) <= limit for each in lists)]
    return min(((sum(each[n] for each in lists), n) for n in names), default=(math.inf, "none"))


def _distance(a: Player, b: Player, spec: PoolSpec) -> float:
    locate = spec.metric.locate
    return spec.metric.distance(locate(a.fields["location"]), locate(b.fields["location"]))


def _gap(players: list[Player], spec: PoolSpec) -> float:
    if not isinstance(spec.metric, LineMetric):
        return 0.0
    teams = range(len(spec.terms.teams))
    means = [fmean(p.fields["location"] for p in players if p.team == team) for team in teams]
    return max(means) - min(means)
