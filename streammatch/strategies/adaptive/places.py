"""Where requests come: a bounded map of places, each standing for the arrivals near it.

A place is as wide as a fraction of what waiting costs there, so the map is fine in a crowd and
coarse among rare locations. It asks the metric for distances only, and so works on every metric.
"""

from __future__ import annotations

from typing import Any, Final

from streammatch.copyable import Copyable
from streammatch.costs.metrics import Point
from streammatch.strategies.adaptive.state import (
    LinkState,
    PlaceFigures,
    PlaceSite,
    PlacesState,
    PlaceState,
)
from streammatch.strategies.adaptive.traffic import Traffic
from streammatch.strategies.base import Arena, Request
from streammatch.timers import NEVER, Timer

MAX_PLACES: Final = 128
_MAX_LINKS: Final = 24
_WIDTH: Final = 0.3  # of the expected cost of waiting
_CHURN: Final = 0.06  # the share of arrivals that may found a place on a full map
_CROWDED_TURNS: Final = 16  # in a crowded pool, only each so many of those do
_REMOTE: Final = 8.0  # widths; an arrival from further off always does
_WIDTH_STEP: Final = 0.02
_ROUNDING: Final = 1 - 1e-9
_MUTUAL: Final = 1.5  # two arrivals' distance from each other, over that from their place


class Waiter(Timer):
    """A waiting request. It is `due` for its next review."""

    def __init__(self, request: Request, place: Place) -> None:
        super().__init__(request.order)
        self.request = request
        self.place = place
        self.listed = False  # at its place, and in the index
        self.value = 0.0  # as last appraised
        self.chance = 0.0  # acceptable partners a second, as last appraised
        self.hopeful_at = request.entered  # since then it has waited in vain
        self.held_until = -NEVER
        self.overdue_after = 0  # arrivals

    def waits(self) -> bool:
        """False once it has left."""
        return self.request.slot is self

    def follow_mergers(self) -> None:
        """For one that is not listed, which a merger does not move."""
        while self.place.heir is not None:
            self.place = self.place.heir


class Link:
    """A place whose arrivals could be partners. It is `wanted` if those who wait would take one."""

    def __init__(self, place: Place, distance: float) -> None:
        self.place = place
        self.distance = distance
        self.wanted = False
        self.net = 0.0  # the distance less the partner's price, when last ranked


class Place(Copyable):
    """`claims` counts the waiters, at all places, whose links to this one are wanted."""

    def __init__(self, point: Point, side: int) -> None:
        self.point = point
        self.side = side
        self.number = 0  # it rises with each place founded
        self.links: list[Link] = []
        self.farthest = 0.0  # of its links, when they were last ranked
        self.brief = 0.0  # its arrivals, as each memory weighs them
        self.long = 0.0
        self.visits = 0
        self.spread = 0.0  # their mean distance from `point`
        self.gap = NEVER  # to the nearest place of its side, roughly
        self.ttl = NEVER  # the latest arrival's ttl
        self.price = 0.0  # what an arrival here can expect to pay
        self.wait_cost = 0.0  # the part of that which is its own delay
        self.last_resort = 0.0  # what it can expect to pay when little time is left
        self.chance = 0.0  # the partners a second that it would accept
        self.waiting = 0
        self.claims = 0
        self.has_wanted = False  # any link, ever: with one side, none is
        self.heir: Place | None = None  # once it has been merged away
        self.waiters: list[Waiter] = []  # by `order`; some may have left, but not the last

    def __getstate__(self) -> dict[str, Any]:
        """The map copies the links: following them from place to place would recurse too deep."""
        state = super().__getstate__()
        del state["links"]
        return state

    def rank_links(self) -> None:
        """Cheapest first. Prices move slowly, so an insertion sort has little to do."""
        links = self.links
        farthest, dearest = 0.0, -NEVER
        for position, link in enumerate(links):
            distance = link.distance
            net = link.net = distance - link.place.price
            if distance > farthest:
                farthest = distance
            if net >= dearest:
                dearest = net
                continue
            slot = position
            while slot > 0 and (before := links[slot - 1]).net > net:
                links[slot] = before
                slot -= 1
            links[slot] = link
        self.farthest = farthest

    def enlist(self, waiter: Waiter) -> None:
        waiter.listed = True
        waiters = self.waiters
        if not waiters or waiters[-1].order <= waiter.order:
            waiters.append(waiter)
        else:
            low, high = 0, len(waiters) - 1
            while low < high:
                middle = (low + high) >> 1
                if waiters[middle].order <= waiter.order:
                    low = middle + 1
                else:
                    high = middle
            waiters.insert(low, waiter)
        self.recount(1)

    def delist(self, waiter: Waiter) -> None:
        waiter.listed = False
        self.recount(-1)
        waiters = self.waiters
        while waiters and not waiters[-1].listed:
            waiters.pop()
        if len(waiters) > 2 * self.waiting + 8:
            self.waiters = [other for other in waiters if other.listed]

    def recount(self, change: int) -> None:
        self.waiting += change
        if not self.has_wanted:
            return
        for link in self.links:
            if link.wanted:
                link.place.claims += change

    def want(self, value: float) -> None:
        """Claim the arrivals that would suit a waiter of this value."""
        self.has_wanted = True
        for link in self.links:
            wanted = link.distance - link.place.price < value
            if wanted != link.wanted:
                link.wanted = wanted
                link.place.claims += self.waiting if wanted else -self.waiting

    def offer(self, place: Place, distance: float) -> None:
        """Link to the place if it is among the nearest."""
        if len(self.links) >= _MAX_LINKS:
            farthest = self.links[0]
            for link in self.links:
                if link.distance > farthest.distance:
                    farthest = link
            if farthest.distance <= distance:
                return
            self.unlink(farthest.place)
        self.links.append(Link(place, distance))

    def unlink(self, place: Place) -> None:
        for position, link in enumerate(self.links):
            if link.place is place:
                if link.wanted:
                    place.claims -= self.waiting
                del self.links[position]
                return


class Places(Copyable):
    """The map. Each side has places of its own, linked to the nearest ones of its partners."""

    def __init__(self, pool: Arena, traffic: Traffic) -> None:
        self._pool = pool
        self._traffic = traffic
        self._sides: list[list[Place]] = [[], []]
        self._by_x: list[list[Place]] = [[], []]
        self._capacity = MAX_PLACES // 2 if pool.two_sided else MAX_PLACES
        self._min_width = [0.0, 0.0]  # of a place, by side; it keeps a full map steady
        self._turn = 0
        self._founded = 0

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"links": {place: place.links for place in self._all()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for place, links in state.pop("links").items():
            place.links = links
        super().__setstate__(state)

    def size(self) -> int:
        return len(self._sides[0]) + len(self._sides[1])

    def next_in_turn(self) -> Place:
        self._turn = (self._turn + 1) % self.size()
        first = self._sides[0]
        return (
            first[self._turn]
            if self._turn < len(first)
            else self._sides[1][self._turn - len(first)]
        )

    def visit(self, request: Request, ttl: float) -> Place:
        """Count the arrival at its place, which is founded if none is near."""
        traffic, side = self._traffic, request.side
        place = self._nearest(request.point, side)
        offset = self._distance(place, request.point)
        if place is None or self._is_new_ground(place, offset):
            place, offset = self._found(request.point, side), 0.0
        traffic.weigh(place.brief, place.long)
        place.brief += traffic.brief_unit
        place.long += traffic.long_unit
        place.ttl = ttl
        place.visits = min(place.visits + 1, 8)
        place.spread += (offset - place.spread) / place.visits
        if not self._pool.two_sided:
            for link in place.links:
                if link.place is place:
                    link.distance = _MUTUAL * place.spread
                    break
        if traffic.needs_rescaling():
            for other in self._all():
                other.brief /= traffic.brief_unit
                other.long /= traffic.long_unit
            traffic.rescale()
        return place

    def nearest(self, request: Request) -> Place | None:
        return self._nearest(request.point, request.side)

    def numbers(self) -> dict[Place, int]:
        """Each place's position in the snapshot."""
        return {place: number for number, place in enumerate(self._all())}

    def snapshot(self) -> PlacesState:
        numbers = self.numbers()
        saved = [
            PlaceState(
                PlaceSite(self._pool.metric.location(p.point), p.side, p.visits),
                PlaceFigures(
                    brief=p.brief,
                    long=p.long,
                    spread=p.spread,
                    gap=p.gap,
                    ttl=p.ttl,
                    price=p.price,
                    wait_cost=p.wait_cost,
                    last_resort=p.last_resort,
                    chance=p.chance,
                ),
                [LinkState(numbers[link.place], link.distance, link.wanted) for link in p.links],
            )
            for p in numbers
        ]
        return PlacesState(self._turn, (self._min_width[0], self._min_width[1]), saved)

    def restore(self, state: PlacesState) -> list[Place]:
        """Returns the places by number, with nobody waiting at them yet."""
        self._turn, self._min_width = state.turn, list(state.min_width)
        for saved in state.places:
            site, figures = saved.site, saved.figures
            place = Place(self._pool.metric.locate(site.location), site.side)
            place.visits, place.brief, place.long = site.visits, figures.brief, figures.long
            place.spread, place.gap, place.ttl = figures.spread, figures.gap, figures.ttl
            place.price, place.wait_cost = figures.price, figures.wait_cost
            place.last_resort, place.chance = figures.last_resort, figures.chance
            self._put(place)
        places = self._all()
        for place, saved in zip(places, state.places, strict=True):
            for each in saved.links:
                link = Link(places[each.place], each.distance)
                link.wanted = each.wanted
                place.has_wanted = place.has_wanted or link.wanted
                place.links.append(link)
        return places

    def _all(self) -> list[Place]:
        return self._sides[0] + self._sides[1]

    def _partners(self, side: int) -> list[Place]:
        return self._sides[self._pool.shape.partner_side(side)]

    def _put(self, place: Place) -> None:
        place.number = self._founded = self._founded + 1
        self._sides[place.side].append(place)
        by_x = self._by_x[place.side]
        by_x.insert(_count_up_to(by_x, place.point.x), place)

    def _nearest(self, point: Point, side: int, but: Place | None = None) -> Place | None:
        metric, by_x = self._pool.metric, self._by_x[side]
        nearest: Place | None = None
        least, start = NEVER, _count_up_to(by_x, point.x)
        for step in range(-1, 2, 2):  # to the left and to the right, until the rest are too far
            position = start if step > 0 else start - 1
            while 0 <= position < len(by_x):
                place = by_x[position]
                if _ROUNDING * metric.at_least(abs(place.point.x - point.x), 0.0, 0.0) > least:
                    break
                distance = metric.distance(place.point, point)
                is_older = nearest is not None and place.number < nearest.number
                if (distance < least or (distance == least and is_older)) and place is not but:
                    nearest, least = place, distance
                position += step
        return nearest

    def _distance(self, place: Place | None, point: Point) -> float:
        metric = self._pool.metric
        return NEVER if place is None else metric.weight * metric.distance(place.point, point)

    def _is_new_ground(self, nearest: Place, distance: float) -> bool:
        side = nearest.side
        min_width = self._min_width[side]
        width = max(min_width, _WIDTH * nearest.wait_cost)
        new = distance > width
        if len(self._sides[side]) >= self._capacity:
            if new:
                min_width = max(min_width, 0.1 * min(distance, nearest.gap))
            self._min_width[side] = min_width * (1 + _WIDTH_STEP * (float(new) - _CHURN))
            if self._traffic.is_crowded() and distance <= _REMOTE * width:
                return new and self._traffic.arrivals % _CROWDED_TURNS == 0
        return new

    def _found(self, point: Point, side: int) -> Place:
        if len(self._sides[side]) >= self._capacity:
            self._merge_away(min(self._sides[side], key=self._importance))
        place = Place(point, side)
        neighbour = self._nearest(point, side)
        if neighbour is not None:
            place.price, place.gap = neighbour.price, self._distance(neighbour, point)
            neighbour.gap = min(neighbour.gap, place.gap)
        links = [] if self._pool.two_sided else [Link(place, 0.0)]
        for other in self._partners(side):
            distance = self._distance(other, point)
            other.offer(place, distance)
            links.append(Link(other, distance))
        links.sort(key=lambda link: link.distance)
        place.links = links[:_MAX_LINKS]
        self._put(place)
        return place

    def _importance(self, place: Place) -> float:
        """How far a merger would move how many; so a remote place outlasts one in a crowd."""
        traffic = self._traffic
        weight = place.brief / traffic.brief_unit + place.long / traffic.long_unit / 8
        return (weight + place.waiting) * place.gap

    def _merge_away(self, place: Place) -> None:
        self._sides[place.side].remove(place)
        self._by_x[place.side].remove(place)
        heir = self._nearest(place.point, place.side, None)
        assert heir is not None
        place.heir = heir
        heir.brief += place.brief
        heir.long += place.long
        heir.gap = self._distance(self._nearest(heir.point, heir.side, but=heir), heir.point)
        if place.waiting:
            moved = [waiter for waiter in place.waiters if waiter.listed]
            for waiter in moved:
                waiter.place = heir
            heir.waiters.extend(moved)
            # Only the last matters: it is the newest, as after a restore.
            heir.waiters.sort(key=lambda waiter: waiter.order)
            heir.recount(len(moved))
            place.recount(-len(moved))
        for other in self._partners(place.side):
            other.unlink(place)
        place.links = []


def _count_up_to(by_x: list[Place], x: float) -> int:
    low, high = 0, len(by_x)
    while low < high:
        middle = (low + high) >> 1
        if by_x[middle].point.x <= x:
            low = middle + 1
        else:
            high = middle
    return low
