"""The fields of an event that only some pools read, into a request.

They are checked here, and not with the other fields, since any other pool must ignore them.
"""

from collections.abc import Mapping
from typing import Any, Final

from streammatch.costs.metrics import ORIGIN, LineMetric, Point
from streammatch.domain.overlap import Choices
from streammatch.domain.party import ANY_ROLE, NOBODY, Party, Player
from streammatch.domain.request import Request
from streammatch.domain.roles import seated
from streammatch.domain.shape import Shape
from streammatch.domain.terms import MAX_LISTED, MAX_REGIONS
from streammatch.errors import EventError, quote, suggest
from streammatch.events import Event, checked_name, event_from_mapping, read_field, written_number
from streammatch.matcher.spec import PoolSpec

_MAX_LATENCY: Final = 1e15
_CHECKED_AS_AN_EVENT: Final = ("owner", "avoid", "max_distance", "lat", "lon")


class Parties:
    """What a request says beside `members` holds for each member who says nothing else."""

    def __init__(self, shape: Shape, spec: PoolSpec) -> None:
        self._shape = shape
        self._metric = spec.metric
        self._terms = spec.terms
        self._roles = list(shape.roles)

    def read_into(self, request: Request, event: Event, location: object) -> None:
        """The request has all else that the event says, but for its location."""
        usual = self._usual_player(request, event)
        members: Any = event.members
        members = None if members is None else read_field("members", members)
        if members is None:
            usual.point, usual.owner = self._metric.locate(location), request.owner
            self._gather(request, [usual])
        elif not isinstance(members, list | tuple) or not members:
            message = f"members must be a list of players, not {quote(members)}"
            raise EventError("bad_field", message)
        elif len(members) > (most := self._shape.largest_team(request.side)):
            message = f"a party of {len(members)} fits no team; the largest has {most}"
            raise EventError("unfit_party", message)
        else:
            self._gather(request, self._players(request, members, usual, location, ""))
        self._check_roles([request])

    def seat_into(self, game: Request, event: Event, location: object) -> None:
        """Likewise, for a backfill."""
        usual, teams = self._usual_player(game, event), self._teams_of(event)
        by_team = [
            self._players(game, members, usual, location, f"team {number}, ")
            for number, members in enumerate(teams)
        ]
        everyone = [player for players in by_team for player in players]
        game.seated = seats = [
            [self._seat(game, player, number) for player in players]
            for number, players in enumerate(by_team)
        ]
        for team in seats:
            self._check_roles(team)
        if self._shape.is_pair:
            only = (seats[0] + seats[1])[0]
            game.point, game.side = only.point, only.side
        else:
            self._gather(game, everyone)

    def _teams_of(self, event: Event) -> list[Any]:
        teams, sizes = read_field("teams", event.teams), self._shape.teams
        is_listed = isinstance(teams, list | tuple) and len(teams) == len(sizes)
        if not is_listed or not all(isinstance(team, list | tuple) for team in teams):
            message = f"teams must be {len(sizes)} lists of those who are in the game"
            raise EventError("bad_field", f"{message}, not {quote(teams)}")
        counts = [len(team) for team in teams]
        if not sum(counts):
            raise EventError("bad_field", "teams lists nobody; a backfill is of a running game")
        if sum(counts) >= sum(sizes) or any(counts[n] > sizes[n] for n in range(len(sizes))):
            message = f"teams of {counts} are not teams of {list(sizes)} with seats to fill"
            raise EventError("unfit_party", message)
        return list(teams)

    def _seat(self, game: Request, player: Player, team: int) -> Request:
        side = team if self._shape.two_sided else 0
        seat = Request(game.id, game.order, side, player.point, game.since, game.entered)
        seat.take_terms(game)
        seat.owner = game.owner if player.owner is None else player.owner
        seat.avoid, seat.max_distance, seat.data = player.avoid, player.max_distance, game.data
        if not self._shape.is_pair:
            self._gather(seat, [player])
        return seat

    def _usual_player(self, request: Request, event: Event) -> Player:
        usual = Player(ORIGIN)
        usual.avoid, usual.max_distance = request.avoid, request.max_distance
        if self._roles or self._terms.has_regions:
            self._read_abilities(usual, event.roles, event.latencies)
        return usual

    def _gather(self, request: Request, players: list[Player]) -> None:
        if len(players) > 1 and len({len(player.point.coordinates) for player in players}) > 1:
            raise EventError("bad_location", "the members' locations differ in length")
        party = Party(players)
        party.summarise(self._metric, self._terms.max_latency)
        if request.owner is not None and request.owner not in party.owners:
            party.owners = party.owners | {request.owner}
        request.party, request.size, request.point = party, len(players), players[0].point
        if request.size > 1 and isinstance(self._metric, LineMetric):
            request.point = Point(party.total / request.size, 0.0, 0.0, 0, ORIGIN.coordinates)

    def _check_roles(self, team: list[Request]) -> None:
        if self._roles and seated(team, list(self._shape.roles.values())) is None:
            message = f"its members' roles do not fit into one team of {quote(self._shape.roles)}"
            raise EventError("unfit_party", message)

    def _players(
        self, request: Request, members: Any, usual: Player, location: object, place: str
    ) -> list[Player]:
        """A member's range narrows the request's."""
        players: list[Player] = []
        for number, member in enumerate(members, 1):
            try:
                players.append(self._player(member, usual, location))
                if self._terms.ranges:
                    read_range(request, member.get("min_location"), member.get("max_location"))
            except EventError as error:
                raise EventError(error.cause, f"{place}member {number}: {error.message}") from None
        return players

    def _player(self, member: object, usual: Player, location: object) -> Player:
        if not isinstance(member, dict | Mapping):
            raise EventError("bad_field", f"must be an object, not {quote(member)}")
        player, own = usual.copy(), member.get("location")
        fields = {name: member[name] for name in _CHECKED_AS_AN_EVENT if name in member}
        if fields:
            checked = event_from_mapping(fields)
            player.owner, own = checked.owner, checked.location if own is None else own
            if checked.avoid:
                player.avoid = player.avoid | frozenset(checked.avoid)
            if checked.max_distance is not None:
                player.max_distance = min(player.max_distance, checked.max_distance)
        player.point = self._metric.locate(location if own is None else own)
        self._read_abilities(player, member.get("roles"), member.get("latencies"))
        return player

    def _read_abilities(self, player: Player, roles: object, latencies: object) -> None:
        if self._roles and roles is not None:
            bits = 0
            for name in _names("roles", read_field("roles", roles)):
                if name not in self._roles:
                    advice = suggest(name, self._roles)
                    raise EventError("unknown_role", f"unknown role {quote(name)}; {advice}")
                bits |= 1 << self._roles.index(name)
            player.roles = bits or ANY_ROLE
        if self._terms.has_regions and latencies is not None:
            player.latencies = _latencies(read_field("latencies", latencies)) or None


def choices_from(event: Event, fields: tuple[str, ...]) -> Choices:
    lists = read_field("overlap", event.overlap)
    if lists is not None and not isinstance(lists, dict | Mapping):
        raise EventError("bad_field", f"overlap must be an object of lists, not {quote(lists)}")
    return tuple([frozenset(_names(name, lists.get(name))) if lists else NOBODY for name in fields])


def read_range(request: Request, low: object, high: object) -> None:
    """Narrow the request's range by an event's `min_location` and `max_location`."""
    low, high = read_field("min_location", low), read_field("max_location", high)
    if low is not None:
        request.min_location = max(request.min_location, written_number("min_location", low))
    if high is not None:
        request.max_location = min(request.max_location, written_number("max_location", high))
    if request.min_location > request.max_location:
        bounds = f"{request.min_location:g} is above max_location {request.max_location:g}"
        raise EventError("bad_field", f"min_location {bounds}")


def _names(field: str, listed: object) -> list[str]:
    """One name by itself counts as a list."""
    if not isinstance(listed, list | tuple | set | frozenset):
        return [] if listed is None else [checked_name(field, listed)]
    if len(listed) > MAX_LISTED:
        raise EventError("too_large", f"{field} has {len(listed)} values; at most {MAX_LISTED}")
    return [checked_name(f"each value of {field}", name) for name in listed]


def _latencies(given: object) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, dict | Mapping):
        message = f'latencies must be an object such as {{"eu": 20}}, not {quote(given)}'
        raise EventError("bad_field", message)
    if len(given) > MAX_REGIONS:
        raise EventError("too_large", f"latencies has {len(given)} regions; at most {MAX_REGIONS}")
    latencies: dict[str, float] = {}
    for region, value in given.items():
        name = checked_name("a region", region)
        latency = latencies[name] = written_number(f"the latency of {quote(name)}", value)
        if not 0 <= latency <= _MAX_LATENCY:
            raise EventError("bad_field", f"the latency of {quote(name)} cannot be {latency:g}")
    return latencies
