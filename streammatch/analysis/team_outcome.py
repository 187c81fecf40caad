"""What a run in team pools gave the players."""

from collections import defaultdict
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from streammatch.events import Decision


@dataclass
class TeamOutcome:
    """Waits have an entry for each player; those by role, for each who was matched."""

    cost: float = 0.0
    unmatched_players: int = 0
    spreads: list[float] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)
    waits_by_size: dict[int, list[float]] = field(default_factory=lambda: defaultdict(list))
    waits_by_role: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def add(self, decision: Decision) -> None:
        sizes, waits = decision.players or [], decision.waits or []
        self.cost += decision.cost or 0.0
        for size, wait in zip(sizes, waits, strict=True):
            self.waits_by_size[size] += [wait] * size
        for roles, wait in zip(decision.roles or (), waits, strict=False):
            for role in roles:
                self.waits_by_role[role].append(wait)
        if decision.spread is None:
            self.unmatched_players += sum(sizes)
        else:
            self.spreads.append(decision.spread)
        if decision.gap is not None:
            self.gaps.append(decision.gap)

    def figures(self) -> dict[str, Any]:
        """Empty if there was no team pool."""
        waits = [wait for each in self.waits_by_size.values() for wait in each]
        if not waits:
            return {}
        return {
            "players": len(waits),
            "cost_per_player": self.cost / len(waits),
            "unmatched_player_share": self.unmatched_players / len(waits),
            "mean_wait": fmean(waits),
            "mean_spread": fmean(self.spreads) if self.spreads else None,
            "mean_gap": fmean(self.gaps) if self.gaps else None,
            "wait_by_party_size": {str(n): fmean(w) for n, w in sorted(self.waits_by_size.items())},
            "wait_by_role": {role: fmean(w) for role, w in sorted(self.waits_by_role.items())},
        }
