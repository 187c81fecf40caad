"""Whom a search looks at: a bounded number of those who wait, however large the crowd.

First it is shown the nearest. If they make no legal group, it is shown more; and in a crowd, the
nearest from each *shelf* too: of each role and party size, and of its own regions and lists.
"""

from typing import Final

from streammatch.domain.request import Request
from streammatch.domain.team_rules import TeamRules
from streammatch.strategies.base import Arena
from streammatch.strategies.index import Index

_MORE_THAN_SEATS: Final = 6
_CROWD: Final = 192  # up to so many, a wide look takes in everyone
_MOST_SHELVES: Final = 12  # of each kind, in one look


class _Shelf:
    def __init__(self, pool: Arena) -> None:
        self.index = Index(pool)
        self.size = 0


class Shelves:
    """`looked_at` counts its work. What it shows depends only on who waits."""

    def __init__(self, pool: Arena, rules: TeamRules) -> None:
        self.looked_at = 0
        self._pool = pool
        self._rules = rules
        self._everyone = Index(pool)
        self._held: dict[Request, None] = {}
        self._shelves: dict[str, _Shelf] | None = None  # kept only in a crowd
        self._gone: list[Request] = []  # but still indexed: a crowd may all expire at once
        self._sizes: dict[int, int] = {}  # how many requests have each
        self._players = [0, 0]  # by side
        self._able = [0] * len(rules.role_seats)  # players, by role
        shape = pool.shape
        self._sides = [0, 1] if shape.two_sided else [0]
        self._fewest = [shape.fewest_of(side) for side in self._sides]
        self._in_view = [2 * shape.seats_of(side) + _MORE_THAN_SEATS for side in self._sides]
        self._crowd = max(_CROWD, 4 * shape.seats)
        spare = shape.seats - shape.fewest
        self._needed = [seats * len(shape.teams) - spare for seats in rules.role_seats]

    def add(self, request: Request) -> None:
        if self._rules.flaw(request) is not None:
            return
        self._sweep()
        self._held[request] = None
        self._count(request, 1)
        self._place(request)

    def remove(self, request: Request) -> None:
        if request in self._held:
            del self._held[request]
            self._count(request, -1)
            self._gone.append(request)
            if request.due > self._pool.now:  # it may be updated, and then could not be found
                self._sweep()

    def is_crowd(self) -> bool:
        return len(self._held) > self._crowd

    def lack(self, request: Request) -> str | None:
        """What a mere head count shows to be missing for a match of this request."""
        if request not in self._held:
            return f"can be in no match: {self._rules.flaw(request)}"
        for side in self._sides:
            if (short := self._fewest[side] - self._players[side]) > 0:
                whose = "" if len(self._sides) == 1 else f" for team {side}"
                return f"waits for {short} more player{'s' * (short > 1)}{whose}"
        for role, needed in enumerate(self._needed):
            if self._able[role] < needed:
                return f"waits for players of the role {list(self._pool.shape.roles)[role]!r}"
        return None if self._can_fill_its_team(request) else "waits for parties that fill its team"

    def near(self, request: Request) -> list[Request]:
        """The nearest that may meet it, nearest first."""
        is_choosy = request.party.regions is not None or bool(request.choices)
        found: dict[Request, None] = {}
        self._sweep()
        for side in self._sides:
            wanted = self._in_view[side] * (2 if self._able else 1)
            self._take(
                self._everyone, request, side, wanted * (4 if is_choosy else 1), wanted, found
            )
        return list(found)

    def far(self, request: Request) -> list[Request]:
        found: dict[Request, None] = {}
        is_crowd = self.is_crowd()
        self._sweep()
        for side in self._sides:
            wanted = self._in_view[side]
            most = 2 * wanted if is_crowd else self._crowd
            self._take(self._everyone, request, side, self._crowd, most, found)
            for shelf in self._shelves_for(request) if is_crowd else []:
                self._take(shelf.index, request, side, 2 * wanted, wanted, found)
        return list(found)

    def _take(
        self,
        index: Index,
        request: Request,
        side: int,
        look: int,
        most: int,
        found: dict[Request, None],
    ) -> None:
        """Keep at most two of one owner, lest one crowd fill the view."""
        now, last_owner, repeats = self._pool.now, "", 0
        neighbours = index.around(request, side, look + 1)
        self.looked_at += len(neighbours)
        for neighbour in neighbours:
            other = neighbour.request
            if other.owner is not None:
                repeats = repeats + 1 if other.owner == last_owner else 0
                last_owner = other.owner
                if repeats >= 2 and self.is_crowd():
                    continue
            if other not in found and self._rules.allow(request, other, now):
                found[other] = None
                most -= 1
                if most == 0:
                    return

    def _shelves_for(self, request: Request) -> list[_Shelf]:
        shelves = self._shelves or {}
        largest = max(self._pool.shape.teams)
        sizes = [largest - request.size, *range(1, largest + 1)]
        kinds = [[f"size {size}" for size in dict.fromkeys(sizes)]]
        kinds.append([f"role {role}" for role in range(len(self._able))])
        for field, values in enumerate(self._lists(request)):
            kinds.append([f"{field} {value}" for value in ["", *values]] if values else [])
        chosen: list[_Shelf] = []
        for labels in kinds:
            present = [shelves[label] for label in labels if label in shelves]
            present = [shelf for shelf in present if shelf.size < len(self._held)]
            chosen += present[:_MOST_SHELVES]
        return chosen

    def _can_fill_its_team(self, request: Request) -> bool:
        """Whether the sizes of those who wait add up to that of any team."""
        shape = self._pool.shape
        if self._sizes.get(1, 0) >= shape.seats:
            return True
        sums, largest = 1 << request.size, max(shape.teams)  # a bit for each
        for size, count in self._sizes.items():
            for _ in range(min(count - int(size == request.size), largest // size)):
                sums |= sums << size
        for team in range(len(shape.teams)):
            for players in range(shape.smallest[team], shape.teams[team] + 1):
                if sums >> players & 1:
                    return True
        return False

    def _place(self, request: Request) -> None:
        self._everyone.add(request)
        if self._shelves is not None:
            self._shelve(request, self._shelves)
        elif self.is_crowd():
            self._shelves = {}
            for each in self._held:
                self._shelve(each, self._shelves)

    def _sweep(self) -> None:
        if not self._gone:
            return
        gone, self._gone = self._gone, []
        if len(gone) > self._crowd + len(self._held):
            held, self._held = self._held, {}
            self._everyone, self._shelves = Index(self._pool), None
            for request in held:
                self._held[request] = None
                self._place(request)
            return
        if 2 * len(self._held) < self._crowd:
            self._shelves = None
        for request in gone:
            self._everyone.remove(request)
            self._unshelve(request)

    def _unshelve(self, request: Request) -> None:
        if self._shelves is not None:
            for label in self._labels(request):
                shelf = self._shelves[label]
                shelf.size -= 1
                shelf.index.remove(request)
                if shelf.size == 0:
                    del self._shelves[label]

    def _count(self, request: Request, change: int) -> None:
        self._sizes[request.size] = self._sizes.get(request.size, 0) + change
        self._players[request.side] += change * request.size
        for role in range(len(self._able)):
            for player in request.party.players:
                self._able[role] += change * (player.roles >> role & 1)

    def _shelve(self, request: Request, shelves: dict[str, _Shelf]) -> None:
        for label in self._labels(request):
            shelf = shelves.get(label)
            if shelf is None:
                shelf = shelves[label] = _Shelf(self._pool)
            shelf.size += 1
            shelf.index.add(request)

    def _labels(self, request: Request) -> list[str]:
        labels, abilities = [f"size {request.size}"], 0
        for player in request.party.players:
            abilities |= player.roles
        labels += [f"role {role}" for role in range(len(self._able)) if abilities >> role & 1]
        for field, values in enumerate(self._lists(request)):
            is_listed = 0 < len(values) <= _MOST_SHELVES  # a long list is shelved as "any"
            labels += [f"{field} {value}" for value in (values if is_listed else [""])]
        return labels

    def _lists(self, request: Request) -> list[list[str]]:
        """Its values of each `overlap` field, and its regions."""
        lists = [sorted(values) for values in request.choices]
        if self._pool.terms.has_regions:
            lists.append(sorted(request.party.regions or {}))
        return lists
