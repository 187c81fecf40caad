"""Who takes which role: a bipartite matching of players to seats, by augmenting paths."""

from streammatch.domain.request import Request


class Seating:
    """Players come and go in stack order. `given` has the number of each one's role."""

    def __init__(self, seats: list[int]) -> None:
        self.given: list[int] = []
        self._free = seats.copy()
        self._abilities: list[int] = []
        self._tried = 0  # a bit for each role

    def add(self, request: Request) -> bool:
        """Seat all its players, moving others between their roles; or none of them."""
        for seated, player in enumerate(request.party.players):
            self._tried = 0
            role = self._make_room(player.roles)
            if role < 0:
                self.drop(seated)
                return False
            self._free[role] -= 1
            self._abilities.append(player.roles)
            self.given.append(role)
        return True

    def drop(self, count: int) -> None:
        """Unseat the latest players."""
        for _ in range(count):
            self._abilities.pop()
            self._free[self.given.pop()] += 1

    def _make_room(self, abilities: int) -> int:
        """One of these roles that has a free seat, if need be after moves; or -1."""
        untried = abilities & ~self._tried
        self._tried |= abilities
        for role in range(len(self._free)):
            if untried >> role & 1 and self._free[role]:
                return role
        for player in range(len(self.given)):
            role = self.given[player]
            if untried >> role & 1 and self._abilities[player] & ~self._tried:
                other = self._make_room(self._abilities[player])
                if other >= 0:
                    self.given[player] = other
                    self._free[other] -= 1
                    self._free[role] += 1
                    return role
        return -1


def seated(team: list[Request], seats: list[int]) -> Seating | None:
    """None if some player of the team would have no role."""
    seating = Seating(seats)
    for request in team:
        if not seating.add(request):
            return None
    return seating
