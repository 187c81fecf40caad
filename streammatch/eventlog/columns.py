"""Which column holds which field of an event, by the config's mapping or else by name."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, Literal

from streammatch.config.mapping import ANY_OTHER, Column, EventMapping
from streammatch.errors import quote
from streammatch.eventlog.cells import could_be_a_time
from streammatch.tables.delimited import MAX_TITLE_ROWS, Row, heading_key
from streammatch.tables.names import roughly
from streammatch.tables.remarks import Remarks
from streammatch.tables.text import GARBLED, is_garbled

if TYPE_CHECKING:
    from streammatch.config.models import Config

# In the order in which they are read: the type and the pool decide what later cells mean.
FIELDS = (
    *("type", "id", "party", "time", "pool", "side", "members", "location", "lat", "lon"),
    *("since", "ttl", "owner", "avoid", "max_distance", "data", "roles", "latencies"),
    *("min_location", "max_location", "teams", "all", "proposal"),
)
RANGE_FIELDS = ("min_location", "max_location")
TYPES_THAT_READ = {"teams": ("backfill",), "all": ("cancel",), "proposal": ("accept", "decline")}
TEAM_FIELDS = ("party", "members", "roles", "latencies")
COMMON_FIELDS = frozenset(FIELDS) - {*TEAM_FIELDS, *RANGE_FIELDS, *TYPES_THAT_READ}
_OTHER_NAMES = {
    "time": ("timestamp", "datetime", "date"),
    "lat": ("latitude",),
    "lon": ("longitude", "lng", "long"),
}
LOCATION_FIELDS = ("location", "lat", "lon")
_MOST_SHOWN = 12
_ZERO_DECIMALS = re.compile(r"^(-?\d+)[.,]0{1,2}$")

Cells = Sequence[str] | Mapping[int, str]
"""A row's cells, by the number of their column."""


@dataclass
class Binding:
    """One event of each row: where its fields are, and which of them the config named."""

    columns: dict[str, tuple[int, ...]] = field(default_factory=dict)
    named: set[str] = field(default_factory=set)
    constants: dict[str, Any] = field(default_factory=dict)
    id_prefix: str = ""
    id_suffix: str = ""
    values: dict[str, dict[str, str | Literal[False]]] = field(default_factory=dict)
    is_optional: bool = False  # whether a row may leave its time blank, and so not have this event
    lists: dict[str, int] = field(default_factory=dict)  # the column of each `overlap` field

    @classmethod
    def of(cls, mapping: EventMapping) -> "Binding":
        """Without its columns as yet."""
        return cls(
            named={name for name in FIELDS if getattr(mapping, name) is not None},
            constants=dict(mapping.set),
            id_prefix=mapping.id_prefix,
            values=mapping.values,
        )

    @cached_property
    def cancels(self) -> bool:
        return bool(self.constants.get("type") == "cancel")

    def cells(self, name: str, row: Cells) -> list[str]:
        return list(map(row.__getitem__, self.columns[name]))

    def translated(self, name: str, cell: str) -> str | Literal[False]:
        """What `values` makes of a cell: by its exact spelling, roughly, or as any other."""
        table = self.values[name]
        if cell in table:
            return table[cell]
        other = table.get(ANY_OTHER, cell) if cell or name == "type" else cell
        return self._folded_values[name].get(_folded(cell), other)

    @cached_property
    def _folded_values(self) -> dict[str, dict[str, str | Literal[False]]]:
        return {
            name: {_folded(cell): value for cell, value in table.items()}
            for name, table in self.values.items()
        }


def _folded(cell: str) -> str:
    """pandas writes the code 1 as 1.0, once its column has a gap."""
    return _ZERO_DECIMALS.sub(r"\1", roughly(cell[:2000]).replace("\u2212", "-"))


def looks_like_data(cells: list[str]) -> bool:
    """Every row of a log has a time. pandas names unnamed columns 0, 1, 2."""
    is_counting = len(cells) > 1 and cells == list(map(str, range(len(cells))))
    return not is_counting and any(could_be_a_time(cell[:200]) for cell in cells if cell)


def find_header(rows: Iterable[Row], mappings: Sequence[EventMapping]) -> Row | None:
    """The first row that is best for known names and for width: titles are passed over."""
    known = {heading_key(name) for name in (*named_headings(mappings), *COMMON_FIELDS)}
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
    """A table's column names. Case, spaces and punctuation do not count.

    `line` is None if the names stand in no line of the file.
    """

    def __init__(self, file: Remarks, line: int | None, names: list[str]) -> None:
        self.line = line
        self.names = names
        self._file = file
        self._columns: dict[str, list[int]] = {}
        for column, name in enumerate(names):
            self._columns.setdefault(heading_key(name), []).append(column)

    def bind(self, mappings: Sequence[EventMapping], config: "Config") -> list[Binding]:
        """Columns are taken for teams, ranges and `overlap` only if some pool reads them."""
        pools, overlap = config.every_pool(), config.overlap_fields()
        unread: tuple[str, ...] = () if any(pool.teams for pool in pools) else TEAM_FIELDS
        unread += () if any(pool.ranges for pool in pools) else RANGE_FIELDS
        if mappings:
            bindings = [self._bind(mapping, True, unread, overlap) for mapping in mappings]
            for number, binding in enumerate(bindings):
                binding.is_optional = number > 0 or binding.cancels
            _tell_ids_apart(bindings)
            return bindings
        binding = self._bind(EventMapping(), False, unread, overlap)
        used = {column for columns in binding.columns.values() for column in columns}
        used.update(binding.lists.values())
        if ignored := [name for at, name in enumerate(self.names) if name and at not in used]:
            self._file.note(f"ignored the columns {_listed(ignored)}")
        return [binding]

    def has_columns_of(self, mappings: Sequence[EventMapping]) -> bool:
        return all(heading_key(name) in self._columns for name in named_headings(mappings))

    def describe(self, columns: tuple[int, ...]) -> str:
        return "column " + " and ".join(quote(self.names[column]) for column in columns)

    def _bind(
        self, mapping: EventMapping, mapped: bool, unread: Sequence[str], overlap: Sequence[str]
    ) -> Binding:
        binding = Binding.of(mapping)
        for name in FIELDS:
            if (given := getattr(mapping, name)) is not None:
                headings = given if isinstance(given, tuple) else (given,)
                binding.columns[name] = tuple(self._require(each, name) for each in headings)
        data_keys = [self.names[column] for column in binding.columns.get("data", ())]
        if len(data_keys) > 1 and any(map(is_garbled, data_keys)):
            raise self._file.error(GARBLED, self.line)
        settled = binding.named | binding.constants.keys() | set(unread)
        if settled.intersection(LOCATION_FIELDS):
            settled.update(LOCATION_FIELDS)
        if mapped and "type" not in mapping.values:
            settled.add("type")  # in a foreign table that is a type of trip or of customer
        has_types = "type" in binding.named or "type" in binding.constants
        if not (has_types or ("type" not in settled and "type" in self._columns)):
            settled.update(TYPES_THAT_READ)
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
        if unbound := [name for name in mapping.values if name not in binding.columns]:
            raise self._missing(f"no column for `values.{unbound[0]}`", "name it in [[log.events]]")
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

    def _require(self, heading: Column, name: str) -> int:
        if isinstance(heading, int):
            if heading > len(self.names):
                problem = f"no column {heading} for {name}: there are only {len(self.names)}"
                raise self._file.error(problem, self.line)
            return heading - 1
        column = self._find(heading)
        if column is None:
            nearest = get_close_matches(heading, [each[:100] for each in self.names], 1)
            advice = f"did you mean {quote(nearest[0])}?" if nearest else "correct [[log.events]]"
            raise self._missing(f"no column {quote(heading)} for {name}", advice)
        return column

    def _missing(self, fault: str, advice: str) -> Exception:
        if any(map(is_garbled, self.names)):
            return self._file.error(f"{fault}: {GARBLED}", self.line)
        if self.line and looks_like_data(self.names):
            advice = "if the log has no header, give `columns` in [log], or map columns by number"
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


def named_headings(mappings: Sequence[EventMapping]) -> list[str]:
    named = (column for mapping in mappings for column in mapping.named_columns())
    return [column for column in named if isinstance(column, str)]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(map(quote, names[:_MOST_SHOWN])) + more
