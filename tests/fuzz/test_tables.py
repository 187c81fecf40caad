"""Logs, graphs and matrices: whole ones are read rightly, damaged ones lose no row in silence."""

import csv
import gzip
import io
import itertools
import json
import tomllib
from datetime import UTC, datetime
from typing import NamedTuple

from hypothesis import strategies as st

from fuzzing import fuzz
from mutations import edited, text_edits
from outcomes import check_each_request_ends_once, replayed
from streammatch.config import build_specs, load_config
from streammatch.errors import ConfigError, InputError
from streammatch.eventlog.proposal import propose_config
from streammatch.eventlog.reader import open_log
from streammatch.events import Event
from streammatch.tables.edges import read_edges
from streammatch.tables.matrix import read_matrix

START = 1_706_711_400  # 2024-01-31 14:30 UTC: the 31st shows which of day and month is first
DAMAGE = [b'"', b"\n", b"\r", b"\0", b"\xff", b"\xe9", b"\xef\xbb\xbf", b"\\", b"\\ud800", b"-"]
DAMAGE += [*(bytes([mark]) for mark in b",;\t []{}:."), b"e999", b"sep=", b"```\n", b"null"]
DAMAGE += [b'"\xff\xff":1,', b"}{", b"\n\n"]
ODD_CELLS = ["", " ", "-", "nan", "-inf", "1e308", "5e-324", "-0", "0", "1,500", "1.500", "(1)"]
ODD_CELLS += ["9" * 400, "1_0", "\u0663", "\xb2", "01/02/2024", "02/13/2024", "14:30", "20240131"]
ODD_CELLS += ["45322.6041666667", "2024-01-01 10:00 __init__/x", "cancel", "state", "time", "id"]
ODD_CELLS += ["[]", "[1, 2]", "[[1]]", '["a", 1, null]', '{"lat": 1, "lon": 2}', "{}", "a;b", "1 2"]
ODD_CELLS += ["x" * 2000, "\udcff", "a\nb", '"', "[" * 70 + "]" * 70, "[" * 3000 + "]" * 3000]
HEADINGS = ["id", "type", "time", "date", "pool", "side", "location", "lat", "lon", "x", "y", "ttl"]
HEADINGS += ["since", "owner", "avoid", "max_distance", "data", "Time", "", "da\udcffta", "a.b"]
HEADINGS += ["Pickup Time", "Dropoff Time", "Pickup Zone", "Dropoff Zone", "player", "rating"]
LOCATIONS = {"point": "x", "line": "1500", "euclidean": "[1, 2]", "geo": '{"lat": 40, "lon": -74}'}
FILE_NUMBERS = itertools.count()


class Saving(NamedTuple):
    """One of the ways in which a program writes a table."""

    layout: str
    delimiter: str
    quoting: int
    newline: str
    encoding: str
    gzipped: bool

    def text(self, rows):
        if self.layout == "table":
            out = io.StringIO()
            csv.writer(out, delimiter=self.delimiter, quoting=self.quoting).writerows(rows)
            return out.getvalue().replace("\r\n", "\n")
        objects = [dict(zip(rows[0], row, strict=False)) for row in rows[1:]]
        if self.layout == "array":
            return json.dumps(objects, ensure_ascii=False)
        indent = 1 if self.layout == "indented" else None
        return "".join(json.dumps(o, ensure_ascii=False, indent=indent) + "\n" for o in objects)

    def write(self, path, rows, damage=(), packed_damage=()):
        text = self.text(rows).replace("\n", self.newline)
        errors = "surrogateescape" if self.encoding.startswith("utf-8") else "replace"
        content = edited(text.encode(self.encoding, errors), damage)
        if self.gzipped:
            content = edited(gzip.compress(content, mtime=0), packed_damage)
        path.write_bytes(content)
        return path


def savings(*layouts):
    return st.builds(
        Saving,
        st.sampled_from(layouts),
        st.sampled_from(",;\t|"),
        st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        st.sampled_from(["\n", "\r\n", "\r"]),
        st.sampled_from(["utf-8"] * 4 + ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
        st.booleans(),
    )


def rarely(strategy, usual):
    return st.integers(0, 5).flatmap(lambda roll: strategy if roll == 5 else st.just(usual))


log_savings = savings("table", "table", "lines", "array", "indented")
damages = st.just(()) | text_edits(DAMAGE)
names = st.text('abé東🙂 ,;"\\0', max_size=5).map(lambda text: f"n{text}n")
odd_cells = st.sampled_from(ODD_CELLS) | st.text(max_size=4) | st.floats().map(repr)
cell_changes = st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99), odd_cells), max_size=3)
TIME_SPELLINGS = [None, "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p"]


def changed(rows, changes):
    rows = [list(row) for row in rows]
    for row, column, cell in changes:
        cells = rows[-1 - row % len(rows)]  # small draws are common, and should spare the header
        cells[-1 - column % len(cells)] = cell
    return rows


def written_time(seconds, spelling):
    return datetime.fromtimestamp(seconds, UTC).strftime(spelling) if spelling else seconds


def read_log(path, config):
    with open_log(path, config) as log:
        batches = list(log.batches())
        events = [event for batch in batches for event in batch.events]
        assert len(events) == sum(len(batch.lines) for batch in batches)
        # The survey counts two objects on one line of JSON twice, if a blank line makes up for it.
        assert len(events) == log.total or any("trailing char" in str(event) for event in events)
    times = [event.time for event in events if isinstance(event, Event)]
    assert times == sorted(times)
    "".join(log.notes).encode()
    return batches, events


def check_replays_or_is_refused(path, config):
    """Returns the events, or None for a refusal."""
    try:
        batches, events = read_log(path, config)
    except InputError as error:
        assert str(error).startswith(str(path))
        assert len(str(error).encode()) < 10_000
        return None
    check_each_request_ends_once(events, replayed(config, batches))
    return events


@fuzz(
    requests=st.lists(
        st.tuples(names, st.integers(0, 9000), st.integers(-(10**6), 10**6)), min_size=1
    ),
    spelling=st.sampled_from(TIME_SPELLINGS),
    saving=log_savings,
    mapped=st.booleans(),
    examples=60,
)
def test_a_whole_log_is_read_as_it_was_meant(requests, spelling, saving, mapped, tmp_path):
    meant = [(id, START + second, quarters / 4) for id, second, quarters in requests]
    header = ["Ticket", "Seen At", "Elo"] if mapped else ["id", "time", "location"]
    rows = [[id, written_time(time, spelling), location] for id, time, location in meant]
    mappings = [dict(zip(("id", "time", "location"), header, strict=True))] if mapped else []
    config = load_config({"defaults": {"metric": "line"}, "log": {"events": mappings}})
    _, events = read_log(saving.write(tmp_path / "log", [header, *rows]), config)
    read = [(event.id, event.time, event.location) for event in events]
    assert read == sorted(meant, key=lambda request: request[1])


@st.composite
def logs(draw):
    """A config, and rows that nearly fit it."""
    kind = draw(st.sampled_from(list(LOCATIONS)))
    more = draw(st.lists(st.sampled_from(HEADINGS), max_size=5))
    header = draw(st.permutations(list(dict.fromkeys(["id", "time", "location", *more]))))
    spelling = draw(st.sampled_from(TIME_SPELLINGS))
    rows = [header]
    for number, second in enumerate(draw(st.lists(st.integers(0, 99), min_size=1, max_size=6))):
        time = written_time(START + second, spelling)
        usual = {"id": f"r{number}", "type": "request", "side": "ab"[number % 2], "pool": "p"}
        usual |= {"location": LOCATIONS[kind], "since": time, "date": "2024-01-31"}
        rows.append([time if "ime" in name else usual.get(name, 1 + number) for name in header])
    column = st.sampled_from([name.replace("\udcff", "") for name in header])
    columns = column | st.lists(column, min_size=1, max_size=3)
    constants = {"side": "a", "type": "cancel", "pool": 7, "ttl": 0, "avoid": [[]], "data": {}}
    mapping = st.fixed_dictionaries(
        {"time": st.just("time") | columns},
        optional={
            **dict.fromkeys(["id", "owner", "max_distance"], column),
            **dict.fromkeys(["location", "since"], columns),
        },
    )
    extra = st.sampled_from([{}, *({"set": {key: value}} for key, value in constants.items())])
    extra |= st.fixed_dictionaries({"data": columns})
    log = {
        "events": draw(st.lists(st.builds(lambda a, b: a | b, mapping, extra), max_size=2)),
        "encoding": draw(rarely(st.sampled_from(["cp1252", "gbk", "utf-16", "utf-7"]), None)),
        "delimiter": draw(rarely(st.sampled_from(' ,;"\n\0\\é'), None)),
        "decimal": draw(rarely(st.sampled_from(".,"), None)),
        "day_first": draw(rarely(st.booleans(), None)),
        "timezone": draw(rarely(st.sampled_from(["Europe/Paris", "-18:00"]), None)),
        "time_unit": draw(rarely(st.sampled_from(["s", "ms", "ns", "spreadsheet"]), None)),
    }
    defaults = {"strategy": "immediate", "metric": kind, "sides": ["a", "b"] * ("side" in header)}
    return {"defaults": defaults, "log": log}, rows


def as_json_values(rows):
    def value(cell):
        try:
            return json.loads(cell) if isinstance(cell, str) and len(cell) < 1000 else cell
        except ValueError:
            return cell

    return [rows[0], *([value(cell) for cell in row] for row in rows[1:])]


@fuzz(
    log=logs(),
    changes=cell_changes,
    saving=log_savings,
    damage=damages,
    packed_damage=rarely(text_edits(DAMAGE), ()),
)
def test_a_damaged_log_replays_or_is_refused(log, changes, saving, damage, packed_damage, tmp_path):
    config, rows = load_config(log[0]), changed(log[1], changes)
    rows = rows if saving.layout == "table" else as_json_values(rows)
    check_replays_or_is_refused(saving.write(tmp_path / "log", rows, damage, packed_damage), config)


@fuzz(
    layout=st.sampled_from(["table", "lines"]),
    time_unit=st.sampled_from([None, "ms"]),
    mapped=st.booleans(),
    victim=st.integers(1, 4),
    damage=text_edits([mark for mark in DAMAGE if b"\n" not in mark]),
)
def test_one_damaged_row_harms_no_other(layout, time_unit, mapped, victim, damage, tmp_path):
    rows = [["id", "time", "note"], *([f"r{n}", 1000 * n, "none"] for n in range(6))]
    saving = Saving(layout, ",", csv.QUOTE_MINIMAL, "\n", "utf-8", gzipped=False)
    lines = saving.text(rows).encode().splitlines()
    at = victim + (layout == "table")
    lines[at] = edited(lines[at], damage).replace(b"\n", b"").replace(b"\r", b"")
    (tmp_path / "log").write_bytes(b"\n".join(lines))
    settings = {"time_unit": time_unit, "decimal": ".", "events": [{"time": "time"}] * mapped}
    config = load_config({"defaults": {"strategy": "immediate"}, "log": settings})
    events = check_replays_or_is_refused(tmp_path / "log", config)
    read = {(event.id, event.time) for event in events if isinstance(event, Event)}
    step = 1 if time_unit else 1000
    if b'"time": %d,' % (1000 * victim) in lines[at]:
        assert all(time == victim * step for id, time in read if id == f"r{victim}")
    assert read >= {(f"r{n}", n * step) for n in range(6) if n != victim}
    if any(map(str.isalnum, lines[at].decode("ascii", "ignore"))):
        assert len(events) == 6


@fuzz(log=logs(), changes=cell_changes, saving=log_savings, damage=damages, examples=50)
def test_a_proposed_config_is_valid(log, changes, saving, damage, tmp_path):
    rows = changed(log[1], changes)
    rows = rows if saving.layout == "table" else as_json_values(rows)
    path = saving.write(tmp_path / "log", rows, damage)
    try:
        proposed = propose_config(path).text
    except InputError as error:
        assert str(error).startswith(str(path))
        return
    config = load_config(tomllib.loads(proposed.encode().decode()))
    check_replays_or_is_refused(path, config.with_strategy("immediate"))


@st.composite
def distance_tables(draw):
    """The kind of metric, its file's rows, and the distances that those state."""
    nodes = draw(st.lists(names, min_size=2, max_size=5, unique=True))
    lengths = st.integers(0, 10**5).map(lambda quarters: quarters / 4)
    stated = {pair: draw(lengths) for pair in itertools.combinations(nodes, 2)}
    if draw(st.booleans()):
        needs_header = ";" in "".join(nodes)  # a;b;c,d,1 alone could be read either way
        header = [["from", "to", "km"]] if needs_header or draw(st.booleans()) else []
        return "graph", header + [[*pair, length] for pair, length in stated.items()], stated
    mirror = stated if draw(st.booleans()) else {}
    rows = [
        [a, *(0 if a == b else stated.get((a, b), mirror.get((b, a), "")) for b in nodes)]
        for a in draw(st.permutations(nodes))
    ]
    return "matrix", [[draw(st.sampled_from(["", "km"])), *nodes], *rows], stated


@fuzz(table=distance_tables(), saving=savings("table"), examples=60)
def test_whole_distances_are_read_as_they_were_meant(table, saving, tmp_path):
    kind, rows, stated = table
    path = saving.write(tmp_path / "distances", rows)
    if kind == "graph":
        assert read_edges(path) == [(*pair, length) for pair, length in stated.items()]
    else:
        nodes, matrix = read_matrix(path)
        assert (matrix == matrix.T).all()
        assert {(a, b): matrix[nodes.index(a), nodes.index(b)] for a, b in stated} == stated


@fuzz(
    table=distance_tables(),
    changes=cell_changes,
    saving=savings("table"),
    damage=damages,
    symmetrize=st.sampled_from([None, "mean", "max"]),
    strategy=st.sampled_from(["immediate", "counters", "adaptive", "batch", "threshold"]),
)
def test_damaged_distances_serve_or_are_refused(
    table, changes, saving, damage, symmetrize, strategy, tmp_path
):
    kind, rows, _ = table
    # A metric is cached by its file's name, size and time, which two examples could share.
    path = saving.write(tmp_path / f"{next(FILE_NUMBERS)}.csv", changed(rows, changes), damage)
    metric = {"kind": kind, "file": path} | ({"symmetrize": symmetrize} if kind == "matrix" else {})
    config = load_config({"defaults": {"metric": metric, "strategy": strategy}})
    try:
        locations = build_specs(config).default.metric.names
    except ConfigError as error:
        assert str(error).startswith("defaults.metric: ")
    else:
        events = [Event(str(n), time=n, location=name) for n, name in enumerate(locations)]
        decisions = replayed(config, [(events, range(len(events)))])
        assert sum(len(decision["requests"]) for decision in decisions) == len(events) > 0
    path.unlink()
