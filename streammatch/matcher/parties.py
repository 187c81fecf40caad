"""The fields of an event that only some pools read: into a request, and back for a snapshot.

They are checked here, and not with the other fields, since any other pool must ignore them.
"""

from collections.abc import Mapping
from typing import Any, Final

import msgspec

from streammatch.costs.metrics import ORIGIN, LineMetric, Metric, Point
from streammatch.domain.overlap import Choices
from streammatch.domain.party import ANY_ROLE, NOBODY, Party, Player
from streammatch.domain.request import Request
from streammatch.domain.roles import seated
from streammatch.domain.shape import Shape
from streammatch.domain.terms import MAX_LISTED, MAX_REGIONS, Terms
from streammatch.errors import EventError, quote, suggest
from streammatch.events import Event, checked_name, event_from_mapping, finite_number, read_field
from streammatch.timers import NEVER

_MAX_LATENCY: Final = 1e15
_CHECKED_AS_AN_EVENT: Final = ("owner", "avoid", "max_distance", "lat", "lon")


class Parties:
    """What a request says beside `members` holds for each member who says nothing else."""

    def __init__(self, shape: Shape, metric: Metric, terms: Terms) -> None:
        self._shape = shape
        self._metric = metric
        self._terms = terms
        self._roles = list(shape.roles)
        self._has_abilities = bool(shape.roles) or terms.has_regions

    def read_into(self, request: Request, event: Event) -> None:
        """The request has all else that the event says, but for its location."""
        usual = Player(ORIGIN)
        usual.avoid, usual.max_distance = request.avoid, request.max_distance
        if self._has_abilities:
            self._read_abilities(usual, event.roles, event.latencies)
        members: Any = event.members
        members = None if members is None else read_field("members", members)
        if members is None:
            usual.point, usual.owner = self._metric.locate(event.location), request.owner
            party = Party([usual])
        else:
            party = Party(self._players(members, usual, event.location, request.side))
        party.summarise(self._metric, self._terms.max_latency)
        if request.owner is not None and request.owner not in party.owners:
            party.owners = party.owners | {request.owner}
        request.party, request.size = party, len(party.players)
        request.point = party.players[0].point
        if request.size > 1 and isinstance(self._metric, LineMetric):
            request.point = Point(party.total / request.size, 0.0, 0.0, 0, ORIGIN.coordinates)
        if self._roles and seated([request], list(self._shape.roles.values())) is None:
            message = f"its members' roles do not fit into one team of {quote(self._shape.roles)}"
            raise EventError("unfit_party", message)

    def members_of(self, request: Request) -> list[dict[str, Any]]:
        """What `read_into` would make the same party of."""
        members = []
        for player in request.party.players:
            roles = [name for bit, name in enumerate(self._roles) if player.roles >> bit & 1]
            fields = {
                "location": self._metric.location(player.point),
                "owner": player.owner,
                "avoid": sorted(player.avoid - request.avoid) or None,
                "max_distance": None if player.max_distance == NEVER else player.max_distance,
                "roles": None if player.roles == ANY_ROLE else roles,
                "latencies": player.latencies,
            }
            members.append({name: value for name, value in fields.items() if value is not None})
        return members

    def _players(self, members: object, usual: Player, location: object, side: int) -> list[Player]:
        if not isinstance(members, list | tuple) or not members:
            raise EventError(
                "bad_field", f"members must be a list of players, not {quote(members)}"
            )
        if len(members) > (most := self._shape.largest_team(side)):
            message = f"a party of {len(members)} fits no team; the largest has {most}"
            raise EventError("unfit_party", message)
        players: list[Player] = []
        for number, member in enumerate(members, 1):
            try:
                players.append(self._player(member, usual, location))
            except EventError as error:
                raise EventError(error.cause, f"member {number}: {error.message}") from None
        if len({len(player.point.coordinates) for player in players}) > 1:
            raise EventError("bad_location", "the members' locations differ in length")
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


def with_terms(event: Event, request: Request, parties: Parties | None, terms: Terms) -> Event:
    """The stored event of a request, with the fields that its pool reads."""
    lists = {terms.overlap[n]: sorted(values) for n, values in enumerate(request.choices) if values}
    members = None if parties is None else parties.members_of(request)
    return msgspec.structs.replace(event, members=members, overlap=lists or None)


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
        latency = latencies[name] = finite_number(f"the latency of {quote(name)}", value)
        if not 0 <= latency <= _MAX_LATENCY:
            raise EventError("bad_field", f"the latency of {quote(name)} cannot be {latency:g}")
    return latencies
