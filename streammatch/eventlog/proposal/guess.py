"""What a log's columns hold, by their names and their values."""

import json
import re
import statistics
from dataclasses import dataclass, field

from streammatch.errors import quote
from streammatch.eventlog.cells import is_date, is_time_of_day, names_a_type
from streammatch.eventlog.columns import FIELDS
from streammatch.eventlog.proposal.sample import Sampled
from streammatch.tables.delimited import heading_key
from streammatch.tables.numbers import is_number
from streammatch.tables.text import is_garbled

_START = {"start", "started", "starttime", "pickup", "pick", "pu", "begin", "origin", "from"}
_END = {"end", "ended", "endtime", "stop", "stoptime", "destination", "to"}
_END |= {"dropoff", "drop", "dropped", "do"}
_WORDS_FOR = {
    "time": {"time", "timestamp", "ts", "at", "epoch", "created", "arrival", "minute", "minutes"},
    "lat": {"lat", "latitude"},
    "lon": {"lon", "lng", "long", "longitude"},
    "rating": {"rating", "elo", "mmr", "skill", "rank", "score", "location"},
    "zone": {"zone", "station", "location", "area", "node", "district"},
    "side": {"side", "role"},
    "pool": {"pool", "queue", "mode", "playlist", "region"},
    "owner": {"owner", "player", "user", "username", "account"},
    "type": {"type", "action", "event", "kind"},
}
# A score that is given afterwards says nothing of who fits whom.
_OF_A_SURVEY = {"satisfaction", "csat", "nps", "survey", "review", "stars", "feedback", "sentiment"}
_MOST_DEGREES = {"lat": 90, "lon": 180}
_UNIT_WORDS = {"min": {"min", "mins", "minute", "minutes"}, "h": {"hour", "hours", "hrs"}}
_UNITS_FROM = (("ns", 1e17), ("us", 1e14))


@dataclass
class Proposal:
    defaults: list[str] = field(default_factory=list)  # lines of TOML
    log: dict[str, object] = field(default_factory=dict)
    events: list[dict[str, object]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def guess(columns: list[Sampled]) -> Proposal | None:
    """None if no column holds times."""
    if columns and isinstance(columns[0].key, int):
        return _by_numbers(columns)
    proposal = _as_trips(columns) or _as_requests(columns)
    if proposal is not None:
        mapped = [value for event in proposal.events for value in event.values()]
        for column in columns:
            for role in _MOST_DEGREES:
                is_off = column.has(_WORDS_FOR[role]) and column.numbers()
                if is_off and not _in_degrees(column, role) and column.key not in mapped:
                    proposal.warnings.append(f"{quote(column.name)} is not in degrees; not used")
    return proposal


def toml_value(value: object) -> str:
    if isinstance(value, dict):
        keys = (f"{key} = {toml_value(each)}" for key, each in value.items())
        return "{ " + ", ".join(keys) + " }"
    text = json.dumps(value, ensure_ascii=False)
    return re.sub("[\x7f-\x9f\u2028\u2029]", lambda found: f"\\u{ord(found[0]):04x}", text)


def _by_numbers(columns: list[Sampled]) -> Proposal | None:
    """Without names, the time is a column of dates, or else one whose numbers only rise."""
    dates = (
        column for column in columns if not column.mostly(is_number) and column.mostly(is_date)
    )
    rising = [each for each in columns if each.mostly(is_number) and _only_rises(each.numbers())]
    uneven = (each for each in rising if not _counts_rows(each.numbers()))
    time = next(dates, None) or next(uneven, None) or next(iter(rising), None)
    if time is None:
        return None
    warning = f"there is no header; took column {time.key} for the time, and mapped no other"
    return Proposal(
        _costs("point"), {"header": False} | _unit([time]), [{"time": time.key}], [warning]
    )


def _only_rises(numbers: list[float]) -> bool:
    return numbers == sorted(numbers) and (len(numbers) == 1 or len(set(numbers)) > 1)


def _counts_rows(numbers: list[float]) -> bool:
    return numbers == [round(numbers[0]) + step for step in range(len(numbers))]


def _as_trips(columns: list[Sampled]) -> Proposal | None:
    """A row with a start and an end: a rider at the one, and a driver set free at the other."""
    proposal = Proposal(['sides = ["rider", "driver"]'])
    ends = [[column for column in columns if column.has(words)] for words in (_START, _END)]
    positions = [
        _position(end) or _position([column for column in columns if column.has({initial})])
        for end, initial in zip(ends, "pd", strict=True)
    ]
    for side, end, position in zip(("rider", "driver"), ends, positions, strict=True):
        time = _time(end)
        if not time and side == "rider" and all(positions):  # such as "Requested At"
            time = _time([column for column in columns if column not in ends[1]])
        if not time:
            return None
        proposal.log |= _unit(time)
        event: dict[str, object] = {"time": _keys_of(time)}
        if all(positions):
            event |= position
        elif all(_first(each, "zone") for each in ends) and (zone := _first(end, "zone")):
            event["pool"] = zone.key
        proposal.events.append(event | {"set": {"side": side}})
    proposal.defaults += _costs("geo" if all(positions) else "point")
    if "pool" in proposal.events[0]:
        proposal.defaults += [
            "# The file gives no distances, so each place is a pool of its own. To match across",
            "# places, write `location` for `pool` below and add a table of their distances:",
            '# metric = { kind = "matrix", file = "distances.csv" }',
        ]
    return proposal


def _as_requests(columns: list[Sampled]) -> Proposal | None:
    if not (time := _time(columns)):
        return None
    proposal = Proposal(log=_unit(time))
    event: dict[str, object] = {"time": _keys_of(time)}
    rating = _rating(columns)
    # `player` may be a whole object, and `player_rating` names no player.
    labels = [
        column
        for column in columns
        if not (column is rating or column in time or column.mostly(_is_object))
    ]
    _add_labels(proposal, event, labels)
    _add_location(proposal, event, columns, rating)
    if (action := _action(labels)) is not None:
        event["type"] = action.key
    if any(heading_key(str(name)) != key and not _is_nested(name) for key, name in event.items()):
        proposal.events.append({key: event[key] for key in FIELDS if key in event})
    return proposal


def _add_labels(proposal: Proposal, event: dict[str, object], labels: list[Sampled]) -> None:
    for name in ("side", "pool", "owner"):
        named = [column for column in labels if heading_key(column.name) == name]
        if column := named[-1] if named else _first(labels, name):
            sides = sorted(set(column.values))
            if name == "side" and (len(sides) != 2 or any(map(is_garbled, sides))):
                continue
            event[name] = column.key
            if name == "side":
                proposal.defaults.append(f"sides = {toml_value(sides)}")


def _add_location(
    proposal: Proposal, event: dict[str, object], columns: list[Sampled], rating: Sampled | None
) -> None:
    by_key = {heading_key(column.name): column for column in columns}
    location = by_key.get("location")
    if position := _position(columns):
        event |= position
        proposal.defaults += _costs("geo")
    elif rating is not None:
        event["location"] = rating.key
        proposal.defaults += _costs("line", _weight(rating))
        if rating.blanks and rating.numbers():
            usual = statistics.median(rating.numbers())
            proposal.defaults.append(f"default_location = {usual:g}  # the median, for blank cells")
    elif {"x", "y"} <= by_key.keys() or (location and location.mostly(lambda cell: cell[0] == "[")):
        proposal.defaults += _costs("euclidean")
    else:
        proposal.defaults += _costs("point")
    if location and not position and location.mostly(lambda cell: cell[0] not in "[{"):
        proposal.defaults += [
            "# If the locations are names of places, give their distances as the metric:",
            '# metric = { kind = "graph", file = "edges.csv" }',
        ]


def _rating(columns: list[Sampled]) -> Sampled | None:
    """A few grades with gaps are a survey's too, whatever the column is called."""

    def is_fit(column: Sampled) -> bool:
        is_graded = column.blanks and all(0 <= number <= 10 for number in column.numbers())
        is_survey = column.has(_OF_A_SURVEY) or (is_graded and not column.has({"location"}))
        return column.mostly(is_number) and not is_survey

    return _first(list(filter(is_fit, columns)), "rating")


def _action(labels: list[Sampled]) -> Sampled | None:
    """A column that tells requests from news of them, in a log that says whose news it is."""
    if not any(heading_key(column.name) == "id" for column in labels):
        return None
    kinds = [
        column
        for column in labels
        if column.mostly(names_a_type) and set(map(names_a_type, column.values)) - {"request", None}
    ]
    return _first(kinds, "type")


def _is_object(cell: str) -> bool:
    return cell.startswith('{"')


def _is_nested(name: object) -> bool:
    return name in ("location.lat", "location.lon")


def _first(columns: list[Sampled], role: str) -> Sampled | None:
    return next((column for column in columns if column.has(_WORDS_FOR[role])), None)


def _position(columns: list[Sampled]) -> dict[str, object]:
    lat, lon = (
        _first([column for column in columns if _in_degrees(column, role)], role)
        for role in _MOST_DEGREES
    )
    return {"lat": lat.key, "lon": lon.key} if lat and lon and lat is not lon else {}


def _in_degrees(column: Sampled, role: str) -> bool:
    """Map projections count feet or metres."""
    numbers = column.numbers()
    return 2 * sum(abs(number) > _MOST_DEGREES[role] for number in numbers) <= len(numbers)


def _time(columns: list[Sampled]) -> list[Sampled]:
    """One column, or a date and a time of day, or none."""
    dates = [column for column in columns if column.mostly(is_date)]
    time_of_day = next((column for column in columns if column.mostly(is_time_of_day)), None)
    moments = [column for column in dates if column.mostly(lambda cell: ":" in cell)]
    for column in columns:
        if heading_key(column.name) == "time" and column is not time_of_day:
            return [column]
    if moments:
        is_only_a_date = moments[0].mostly(lambda cell: cell.endswith("00:00:00"))
        return [moments[0], time_of_day] if is_only_a_date and time_of_day else moments[:1]
    if dates and time_of_day:
        return [dates[0], time_of_day]
    count = _first([column for column in columns if column.mostly(is_number)], "time")
    return [count] if count else dates[:1]


def _keys_of(columns: list[Sampled]) -> object:
    return columns[0].key if len(columns) == 1 else [column.key for column in columns]


def _unit(time: list[Sampled]) -> dict[str, object]:
    if not (numbers := time[0].numbers()) or not time[0].mostly(is_number):
        return {}
    by_name = (unit for unit, words in _UNIT_WORDS.items() if time[0].has(words))
    by_size = (unit for unit, least in _UNITS_FROM if statistics.median(numbers) >= least)
    unit = next(by_size, None) or next(by_name, None)
    return {"time_unit": unit} if unit else {}


def _weight(rating: Sampled) -> float:
    """A gap of one standard deviation costs about as much as half of leaving unmatched."""
    spread = statistics.pstdev(rating.numbers() or [0.0])
    return max(1e-9, float(f"{100 / spread:.1g}")) if spread > 1e-9 else 1.0


def _costs(kind: str, weight: float = 1.0) -> list[str]:
    ttl, unmatched_cost, scale = (900, 600, 120) if kind == "geo" else (600, 200, 30)
    lines = [
        f"ttl = {ttl}  # seconds until a request gives up",
        f"unmatched_cost = {unmatched_cost}  # what giving up costs, in seconds of waiting",
        f'delay = {{ kind = "log", scale = {scale} }}',
    ]
    if kind == "geo":
        return [*lines, 'metric = { kind = "geo", weight = 180 }  # a kilometre takes 180 s']
    if kind == "point":
        return lines
    return [*lines, f'metric = {{ kind = "{kind}", weight = {weight} }}  # cost per unit apart']
