"""Which column holds which field of an event, by the config's mapping or else by name."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from typing import Any

from streammatch.config.log import EventMapping
from streammatch.errors import quote
from streammatch.tables.delimited import MAX_TITLE_ROWS, Row, heading_key
from streammatch.tables.text import GARBLED, TextFile, is_garbled

# In the order in which they are read: the type and the pool decide what later cells mean.
FIELDS = (
    *("id", "party", "type", "time", "pool", "side", "members", "location", "lat", "lon"),
    *("since", "ttl", "owner", "avoid", "max_distance", "data", "roles", "latencies"),
)
TEAM_FIELDS = ("party", "members", "roles", "latencies")
_OTHER_NAMES = {
    "time": ("timestamp", "datetime", "date"),
    "lat": ("latitude",),
    "lon": ("longitude", "lng", "long"),
}
_LOCATION_FIELDS = ("location", "lat", "lon")
_MOST_SHOWN = 12

Cells = Sequence[str] | Mapping[int, str]
"""A row's cells, by the number of their column."""


@dataclass
class Binding:
    """One event of each row: where its fields are, and which of them the config named."""

    columns: dict[str, tuple[int, ...]] = field(default_factory=dict)
    named: set[str] = field(default_factory=set)
    constants: dict[str, Any] = field(default_factory=dict)
    id_suffix: str = ""
    lists: dict[str, int] = field(default_factory=dict)  # the column of each `overlap` field

    @cached_property
    def cancels(self) -> bool:
        return bool(self.constants.get("type") == "cancel")

    def cells(self, name: str, row: Cells) -> list[str]:
        return list(map(row.__getitem__, self.columns[name]))

    def skips(self, row: Cells) -> bool:
        """Most requests are never cancelled, so a blank time of cancelling is no fault."""
        return self.cancels and not any(self.cells("time", row))


def find_header(rows: Iterable[Row], mappings: Sequence[EventMapping]) -> Row | None:
    """The first row that is best for known names and for width: titles are passed over."""
    known = {heading_key(name) for mapping in mappings for name in _named_columns(mapping)}
    known |= {heading_key(name) for name in FIELDS if name not in TEAM_FIELDS}
    known |= {name for names in _OTHER_NAMES.values() for name in names}
    first = list(islice(rows, MAX_TITLE_ROWS))
    widths = {line: sum(map(bool, cells)) for line, cells in first}
    usual_width = sorted(widths.values())[len(first) * 3 // 4] if first else 0

    def score(row: Row) -> int:
        line, cells = row
        names = known.intersection(heading_key(cell[:200]) for cell in cells)
        return len(names) + 2 * (widths[line] >= 0.7 * usual_width)

    return max(first, key=score, default=None)


class Header:
    """A table's column names. Case, spaces and punctuation do not count."""

    def __init__(self, file: TextFile, line: int, names: list[str]) -> None:
        self.line = line
        self.names = names
        self._file = file
        self._columns: dict[str, list[int]] = {}
        for column, name in enumerate(names):
            self._columns.setdefault(heading_key(name), []).append(column)

    def bind(
        self, mappings: Sequence[EventMapping], has_teams: bool, overlap: Sequence[str]
    ) -> list[Binding]:
        """Columns are taken for teams and for `overlap` only if some pool reads those fields."""
        unread = () if has_teams else TEAM_FIELDS
        if mappings:
            bindings = [self._bind(mapping, True, unread, overlap) for mapping in mappings]
            _tell_ids_apart(bindings)
            return bindings
        binding = self._bind(EventMapping(), False, unread, overlap)
        used = {column for columns in binding.columns.values() for column in columns}
        used.update(binding.lists.values())
        if ignored := [name for at, name in enumerate(self.names) if name and at not in used]:
            self._file.note(f"ignored the columns {_listed(ignored)}")
        return [binding]

    def has_columns_of(self, mappings: Sequence[EventMapping]) -> bool:
        names = (name for mapping in mappings for name in _named_columns(mapping))
        return all(heading_key(name) in self._columns for name in names)

    def describe(self, columns: tuple[int, ...]) -> str:
        return "column " + " and ".join(quote(self.names[column]) for column in columns)

    def _bind(
        self, mapping: EventMapping, mapped: bool, unread: Sequence[str], overlap: Sequence[str]
    ) -> Binding:
        binding = Binding(constants=dict(mapping.set))
        for name in FIELDS:
            if (given := getattr(mapping, name)) is not None:
                headings = (given,) if isinstance(given, str) else given
                binding.columns[name] = tuple(self._require(each, name) for each in headings)
                binding.named.add(name)
        data_keys = [self.names[column] for column in binding.columns.get("data", ())]
        if len(data_keys) > 1 and any(map(is_garbled, data_keys)):
            raise self._file.error(GARBLED, self.line)
        settled = binding.named | binding.constants.keys() | set(unread)
        if settled.intersection(_LOCATION_FIELDS):
            settled.update(_LOCATION_FIELDS)
        if mapped:
            settled.add("type")  # in a foreign table that is a type of trip or of customer
        taken = {column for columns in binding.columns.values() for column in columns}
        for name in FIELDS:
            columns = () if name in settled else self._by_name(name)
            if columns and taken.isdisjoint(columns):
                binding.columns[name] = columns
                keys = [heading_key(self.names[column]) for column in columns]
                if mapped or keys != [heading_key(name)]:
                    self._file.note(f"took {name} from {self.describe(columns)}")
        if "time" not in binding.columns:
            raise self._missing(
                "no column named time",
                "name it in [[log.events]]: `streammatch init --from FILE` proposes how",
            )
        binding.columns = {
            name: binding.columns[name] for name in FIELDS if name in binding.columns
        }
        for name in overlap:
            given = mapping.overlap.get(name)
            if columns := self._all(name) if given is None else (self._require(given, name),):
                binding.lists[name] = columns[0]
        return binding

    def _by_name(self, name: str) -> tuple[int, ...]:
        if name == "time" and "date" in self._columns and "time" in self._columns:
            return self._all("date", "time")
        if name == "location" and "location" not in self._columns:
            return self._all("x", "y", "z") or self._all("x", "y")
        return next(filter(None, map(self._all, (name, *_OTHER_NAMES.get(name, ())))), ())

    def _all(self, *headings: str) -> tuple[int, ...]:
        found = tuple(column for each in headings if (column := self._find(each)) is not None)
        return found if len(found) == len(headings) else ()

    def _find(self, heading: str) -> int | None:
        columns = self._columns.get(heading_key(heading), [])
        if len(columns) > 1:
            columns = [column for column in columns if self.names[column] == heading]
            if len(columns) != 1:
                raise self._file.error(f"several columns are named {quote(heading)}", self.line)
        return columns[0] if columns else None

    def _require(self, heading: str, name: str) -> int:
        column = self._find(heading)
        if column is None:
            nearest = get_close_matches(heading, [each[:100] for each in self.names], 1)
            advice = f"did you mean {quote(nearest[0])}?" if nearest else "correct [[log.events]]"
            raise self._missing(f"no column {quote(heading)} for {name}", advice)
        return column

    def _missing(self, fault: str, advice: str) -> Exception:
        if any(map(is_garbled, self.names)):
            return self._file.error(f"{fault}: {GARBLED}", self.line)
        return self._file.error(f"{fault} among {_listed(self.names)}; {advice}", self.line)


def _tell_ids_apart(bindings: list[Binding]) -> None:
    """Give a suffix to requests of one row that would share an id. A cancel names the first."""
    for source in {binding.columns.get("id") for binding in bindings}:
        sharing = [binding for binding in bindings if binding.columns.get("id") == source]
        requests = [binding for binding in sharing if not binding.cancels]
        if len(requests) > 1:
            sides = [binding.constants.get("side") for binding in requests]
            by_side = None not in sides and len(set(map(str, sides))) == len(sides)
            for number, (binding, side) in enumerate(zip(requests, sides, strict=True), 1):
                binding.id_suffix = f"-{side if by_side else number}"
            for binding in sharing:
                binding.id_suffix = binding.id_suffix or requests[0].id_suffix


def _named_columns(mapping: EventMapping) -> list[str]:
    given = [getattr(mapping, name) or () for name in FIELDS]
    given += mapping.overlap.values()
    return [name for each in given for name in ((each,) if isinstance(each, str) else each)]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(map(quote, names[:_MOST_SHOWN])) + more
