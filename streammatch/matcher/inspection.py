"""Read-only views of who waits. They are the JSON of the daemon's /status and /request."""

import statistics
from collections import Counter
from typing import Any

from streammatch.domain.request import Request
from streammatch.matcher.ledger import EXPIRED
from streammatch.matcher.pool import Pool
from streammatch.timers import NEVER


def describe_pool(pool: Pool, now: float) -> dict[str, Any]:
    oldest = [NEVER, NEVER]
    for request in pool.waiting.values():
        if request.since < oldest[request.side]:
            oldest[request.side] = request.since
    sides = [
        {
            "side": name,
            "waiting": pool.waiting_on_side[side],
            "oldest_wait": None if oldest[side] == NEVER else max(0.0, now - oldest[side]),
            "estimated_wait": _median_wait(pool, side, 0.0),
            "matched_share": _matched_share(pool, side),
        }
        for side, name in enumerate(pool.sides or [None])
    ]
    return {
        "pool": pool.name,
        "waiting": len(pool.waiting),
        **({"aside": len(pool.aside)} if pool.aside else {}),
        "sides": sides,
        "strategy": pool.supervisor.name(),
        "leader": pool.supervisor.strategy.leader(),
        **({} if pool.shape.is_pair else _of_teams(pool)),
    }


def _of_teams(pool: Pool) -> dict[str, Any]:
    """Who waits: requests by their size, and the players who could take each role."""
    sizes = Counter(request.size for request in pool.waiting.values())
    abilities = Counter(p.roles for r in pool.waiting.values() for p in r.party.players)
    return {
        "teams": list(pool.shape.teams),
        "players": pool.roster.players,
        "parties": {str(size): count for size, count in sorted(sizes.items())},
        "roles": {
            role: sum(count for roles, count in abilities.items() if roles >> bit & 1)
            for bit, role in enumerate(pool.shape.roles)
        },
    }


def describe_request(pool: Pool, id: str, now: float) -> dict[str, Any]:
    request = pool.waiting.get(id) or pool.aside[id]
    waited = max(0.0, now - request.since)
    expected = _median_wait(pool, request.side, waited)
    ahead = sum(
        other.side == request.side and (other.since, other.order) < (request.since, request.order)
        for other in pool.waiting.values()
    )
    return {
        "id": request.id,
        "pool": pool.name,
        "side": pool.sides[request.side] if pool.sides else None,
        "players": request.size,
        "waited": waited,
        "waiting_longer": ahead,
        "expires_in": None if request.due == NEVER else max(0.0, request.due - now),
        "estimated_remaining": None if expected is None else expected - waited,
        "waits_for": _waits_for(pool, request, now),
    }


def _waits_for(pool: Pool, request: Request, now: float) -> str:
    if pool.roster.holds(request):
        return pool.supervisor.explain(request, now)
    if (proposal := pool.proposal_of(request)) is not None:
        left = max(0.0, proposal.due - now)
        return f"is in a proposal, which {len(proposal.silent)} have {left:.0f} s left to accept"
    if request.seated is not None:
        return "waits for players to fill its empty seats"
    return "is held while its owner is in another proposal of the lobby"


def _median_wait(pool: Pool, side: int, at_least: float) -> float | None:
    """Among recent matches on this side that took at least this long."""
    waits = [wait for wait in pool.account.outcomes[side].waits if wait >= at_least]
    return statistics.median(waits) if waits else None


def _matched_share(pool: Pool, side: int) -> float | None:
    waits = pool.account.outcomes[side].waits
    return sum(wait != EXPIRED for wait in waits) / len(waits) if waits else None
