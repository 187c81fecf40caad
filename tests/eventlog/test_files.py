"""Parquet, workbooks, compressions, several logs at once, and decisions as tables."""

import bz2
import csv
import gzip
import io
import lzma
import sys
import zipfile
from datetime import UTC, datetime
from decimal import Decimal

import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from streammatch.config import load_config
from streammatch.errors import InputError
from streammatch.eventlog.reader import open_log
from support import command, json_lines

LINE = {"defaults": {"metric": "line"}}
MOMENT = datetime(2024, 1, 31, 14, 30, tzinfo=UTC)
TEXT = b"id,time,location\na,1,5\nb,2,7\n"
PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda text: lzma.compress(text, preset=0),
    "zstd": lambda text: pyarrow.compress(text, "zstd", asbytes=True),
}


@pytest.fixture
def read(tmp_path):
    def read(content, config=LINE, **log):
        (tmp_path / "log").write_bytes(content)
        with open_log(tmp_path / "log", load_config(config | {"log": log})) as opened:
            return [event for batch in opened.batches() for event in batch.events]

    return read


def parquet(columns, **options):
    stream = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), stream, **options)
    return stream.getvalue()


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_compressed_logs_whole_joined_and_cut_short(read, pack):
    assert [event.id for event in read(pack(TEXT) + pack(b"c,3,9\n"))] == ["a", "b", "c"]
    with pytest.raises(InputError, match="truncated"):
        read(pack(TEXT)[:-5])


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_a_file_that_unpacks_past_the_limit_is_refused(read, pack):
    with pytest.raises(InputError, match=r"limit of \d+ times"):
        read(pack(TEXT) + pack((b" " * 999 + b"\n") * 4000) * 10_000)


def test_parquet_types(read):
    columns = {
        "id": pyarrow.array([7.0, 8.0]),
        "time": pyarrow.array([MOMENT, MOMENT], pyarrow.timestamp("ns", "Asia/Tokyo")),
        "player": [{"rating": Decimal("1.500"), "blocked": ["x;y"]}, {"rating": Decimal(2)}],
        "ttl": pyarrow.array([1500, None], pyarrow.duration("ms")),
        "pool": pyarrow.array(["NA", "NA"]).dictionary_encode(),
        "max_distance": pyarrow.array([0.1, float("nan")], pyarrow.float32()),
    }
    mapping = {"location": "player.rating", "avoid": "player.blocked"}

    first, second = read(parquet(columns), events=[mapping])

    assert (first.id, first.time, first.location) == ("7", MOMENT.timestamp(), 1.5)
    assert (first.ttl, first.pool, first.max_distance, first.avoid) == (1.5, "NA", 0.1, ["x;y"])
    assert (second.ttl, second.max_distance) == (None, None)


def test_parquet_out_of_order_is_sorted_and_a_bad_row_is_named(read):
    events = read(parquet({"time": [3, None, 1], "location": [1, 2, 3]}, row_group_size=1))
    assert [event.id for event in events if hasattr(event, "id")] == ["row3", "row1"]
    assert [event.cause for event in events if hasattr(event, "cause")] == ["bad_time"]


def test_parquet_that_is_damaged_or_stands_for_too_much_is_refused(read):
    with pytest.raises(InputError, match="Parquet"):
        read(parquet({"time": [1, 2]})[:-9])
    with pytest.raises(InputError, match="limit"):
        read(parquet({"time": pyarrow.repeat(1, 5_000_000)}, compression="zstd"))


def test_a_workbook_with_a_title_dates_and_several_sheets(read):
    rows = [["January"], [], ["id", "time", "location"], [7, MOMENT.replace(tzinfo=None), 1.5]]
    book = workbook(Empty=[], Trips=rows, Other=[["time", "location"], [1, 2]])

    [event] = read(book, sheet="Trips")

    assert (event.id, event.time, event.location) == ("7", MOMENT.timestamp(), 1.5)
    assert read(book, sheet=3)[0].location == 2
    with pytest.raises(InputError, match="Trips"):
        read(book, sheet="Tripz")


def test_a_workbook_that_stands_for_too_much_is_refused(read):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD1048576"] = "time", 1
    book.save(stream)
    with pytest.raises(InputError, match="limit"):
        read(stream.getvalue())
    stream = io.BytesIO(workbook(Log=[["time"], [1]]))
    with zipfile.ZipFile(stream, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/filler.xml", b" " * 50_000_000)
    with pytest.raises(InputError, match="limit"):
        read(stream.getvalue())


def test_a_missing_library_is_named_as_an_extra(read, monkeypatch):
    content = parquet({"time": [1]})
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"streammatch\[parquet\]"):
        read(content)


def test_several_logs_are_merged_by_time_each_by_its_own_mapping(tmp_path):
    (tmp_path / "rides.parquet").write_bytes(parquet({"asked": [60, 300]}))
    (tmp_path / "shifts.csv.xz").write_bytes(lzma.compress(b"2,ann\nsoon,bo\n4,cy\n"))
    (tmp_path / "config.toml").write_text("""
        [defaults]
        strategy = "immediate"
        sides = ["rider", "driver"]
        [[log.files."rides.*".events]]
        time = "asked"
        set = { side = "rider" }
        [log.files.shifts]
        time_unit = "min"
        events = [{ time = 1, id = 2, set = { side = "driver" } }]
    """)

    result = command("replay", "rides.parquet", "shifts.csv.xz", "-c", "config.toml", cwd=tmp_path)

    first, rejected, second = json_lines(result.stdout)
    assert (first["requests"], first["time"]) == (["rides-row1", "ann"], 120)
    assert (second["requests"], second["time"]) == (["cy", "rides-row2"], 300)
    assert rejected["line"] == 2 and rejected["reason"].startswith("shifts.csv.xz, line 2")


def test_decisions_as_csv_hold_no_formula_and_as_parquet_keep_their_types(tmp_path):
    pools = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "a;=1", "a\r=1"]
    log = parquet(
        {"time": [-1.0] * 16, "pool": [f"{pool}x" for pool in pools] * 2, "data": ["=2"] * 16}
    )
    (tmp_path / "log").write_bytes(log)
    expected = json_lines(command("replay", "log", cwd=tmp_path).stdout)
    for name in ("out.csv", "out.parquet"):
        assert command("replay", "log", "-o", name, cwd=tmp_path).returncode == 0

    typed = pyarrow.parquet.read_table(tmp_path / "out.parquet").to_pylist()
    for field in ("id", "pool", "requests", "waits", "cost"):
        assert [row[field] for row in typed] == [decision.get(field) for decision in expected]
    text = (tmp_path / "out.csv").read_bytes().decode()
    assert len(list(csv.DictReader(io.StringIO(text, newline="")))) == len(expected)
    for delimiter in ",;\t":
        for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter):
            risky = [cell for cell in row if cell.lstrip().startswith(("=", "+", "-", "@"))]
            assert set(risky) <= {"-1.0"}


def test_replay_does_not_write_over_its_log(tmp_path):
    (tmp_path / "log.csv").write_bytes(TEXT)
    assert command("replay", "log.csv", "-o", "./log.csv", cwd=tmp_path).returncode
    assert (tmp_path / "log.csv").read_bytes() == TEXT


def test_replay_writes_no_file_that_its_name_belies(tmp_path):
    (tmp_path / "log.csv").write_bytes(TEXT)
    result = command("replay", "log.csv", "-o", "out.xlsx", cwd=tmp_path)
    assert "no .xlsx file" in result.stderr and not (tmp_path / "out.xlsx").exists()
