"""Prices for what is scarce, so that it goes where it is needed.

A *resource* is a role, or a place beside a large party: one of four in teams of five needs a solo
player. Each request supplies some resources and demands others. A legal match supplies at least
what it demands, and any surplus is waste. That is free while the arrivals bring plenty.
"""

import math
from typing import Final

from streammatch.domain.shape import Shape
from streammatch.strategies.base import Request
from streammatch.strategies.teams.state import ScarcityState

_LARGEST_GAP: Final = 4  # seats beside a party; a larger one is easy to fill
_MEMORY: Final = 40.0  # matches' worth of players
_PLENTY: Final = 0.7  # demand over supply
_SHORTAGE: Final = 1.1


class Scarcity:
    """`slowdown` is how many players must arrive for each that can be matched."""

    def __init__(self, shape: Shape) -> None:
        self.slowdown = 1.0
        self._team = max(shape.teams)
        self._role_shares = [seats / self._team for seats in shape.roles.values()]
        has_gaps = shape.fewest == shape.seats and min(shape.teams) == self._team
        gaps = min(_LARGEST_GAP, (self._team - 1) // 2) if has_gaps else 0
        self._memory = _MEMORY * shape.seats
        self._supply = [0.0] * (len(self._role_shares) + gaps)
        self._demand = self._supply.copy()
        self._prices = self._supply.copy()  # from 0 to 1
        self._has_prices = False

    def count(self, request: Request) -> None:
        fade = math.exp(-request.size / self._memory)
        for resource in range(len(self._supply)):
            supply = fade * self._supply[resource] + self._supplied(resource, request)
            demand = fade * self._demand[resource] + self._demanded(resource, request)
            self._supply[resource], self._demand[resource] = supply, demand
        self._reprice()

    def surplus(self, request: Request) -> float:
        """What it supplies beyond what it demands, by the prices."""
        total = 0.0
        for resource in range(len(self._prices) if self._has_prices else 0):
            net = self._supplied(resource, request) - self._demanded(resource, request)
            total += self._prices[resource] * net
        return total

    def snapshot(self) -> ScarcityState:
        return ScarcityState(self._supply, self._demand)

    def restore(self, state: ScarcityState) -> None:
        if not len(state.supply) == len(state.demand) == len(self._supply):
            raise ValueError("the resources have changed")
        self._supply, self._demand = state.supply, state.demand
        self._reprice()

    def _reprice(self) -> None:
        self.slowdown, self._has_prices = 1.0, False
        for resource in range(len(self._supply)):
            tightness = self._demand[resource] / (self._supply[resource] + 0.5)
            price = min(1.0, max(0.0, (tightness - _PLENTY) / (_SHORTAGE - _PLENTY)))
            price *= price
            self._prices[resource], self._has_prices = price, self._has_prices or price > 0
            if resource < len(self._role_shares):
                self.slowdown = max(self.slowdown, tightness)

    def _supplied(self, resource: int, request: Request) -> float:
        if resource >= len(self._role_shares):
            return request.size if request.size <= self._gap(resource) else 0
        able = 0
        for player in request.party.players:
            able += player.roles >> resource & 1
        return able

    def _demanded(self, resource: int, request: Request) -> float:
        if resource < len(self._role_shares):
            return request.size * self._role_shares[resource]
        beside = self._team - request.size
        return beside if beside <= self._gap(resource) else 0

    def _gap(self, resource: int) -> int:
        return resource - len(self._role_shares) + 1
