import gzip
import io
import json
import random
import sys
import time
import tracemalloc
from pathlib import Path

import msgspec
import pytest

from streammatch.config import load_config
from streammatch.errors import EventError, InputError
from streammatch.eventlog import ordering
from streammatch.eventlog.reader import open_log
from streammatch.events import Event

LINE = {"defaults": {"metric": "line"}}
MOMENT = 1706711400.0  # 2024-01-31 14:30 UTC
CLEAN = [("é", MOMENT, 1500.5), ("b", MOMENT + 86_400, 1200)]


class Read:
    def __init__(self, path, config):
        with open_log(path, load_config(config)) as log:
            pairs = [pair for batch in log.batches() for pair in zip(*batch, strict=True)]
            assert [line for batch in log.batches() for line in batch.lines] == [
                line for _, line in pairs
            ]
            assert log.total == len(pairs)
        self.recorded = log.recorded
        self.notes = "\n".join(log.notes)
        self.lines = [line for _, line in pairs]
        self.events = [event for event, _ in pairs if isinstance(event, Event)]
        self.errors = {line: error for error, line in pairs if isinstance(error, EventError)}
        self.causes = {line: error.cause for line, error in self.errors.items()}
        self.times = [event.time for event in self.events]
        assert self.times == sorted(self.times)


@pytest.fixture
def read(tmp_path):
    def read(content, config=LINE, **log):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Read(path, {**config, "log": log})

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "id,time,location\né,1706711400,1500.5\nb,1706797800,1200",
        "id,time,location\nb,1706797800000,1200\né,1706711400000,1500.5\n",
        "Report\nDate:,1 Mar 2024\n\n ID ,Time,LOCATION,\r\né, 31 Jan 2024 14:30 ,1500.5,\r\n"
        ",,,\r\nb,1 Feb 2024 14:30,1200,\r\n",
        "sep=;\nid;time;location\né;31.01.2024 14:30;1.500,5\nb;01.02.2024 14:30;1.200\n",
        'id,time,location\nb,2/1/24 2:30 PM,"1,200"\né,1/31/24 2:30 PM,"1,500.5"\n',
        "id\tdate\ttime\tlocation\ré\t31/01/2024\t14:30\t1500,5\rb\t01/02/2024\t14:30\t1200\r",
        "id,time,location\né,1706711400,1500.5\nid,time,location\nb,1706797800,1200",
        '{"id":"é","time":1706711400,"location":1500.5}\n \n'
        '{"id":"b","time":1706797800000,"location":1200}',
        '{"id":"b","time":"01/02/2024 14:30","location":1200}\r\n'
        '{"id":"é","time":"31/01/2024 15:30+01:00","location":1500.5}\r\n',
        '[{"id":"é","time":1706711400,"location":1500.5},\n'
        '{"id":"b","time":"2024-02-01T14:30Z","location":1200},]',
        '{\n "id":"é","time":1706711400,"location":1500.5\n}\n'
        '{\n "id":"b","time":1706797800,"location":1200\n}\n',
    ],
)
def test_one_log_saved_in_many_ways(read, text, encoding):
    for content in (text.encode(encoding), gzip.compress(text.encode(encoding))):
        log = read(content)
        assert [(event.id, event.time, event.location) for event in log.events] == CLEAN
        assert not log.errors


def test_every_field_has_a_column(read):
    log = read(
        "id,type,time,pool,side,latitude,lng,since,ttl,owner,avoid,max distance,data,colour\n"
        'a,,9,p,Rider,1.5,-2,4,60,007,x; y,3,"{""n"": 1.10,\n""m"": 2}",red\n' + "a,Cancel,10,p\n",
        {"defaults": {"metric": "geo", "sides": ["rider", "driver"]}},
    )
    data = msgspec.Raw(b'{"n": 1.10,\n"m": 2}')
    assert log.events == [
        Event(
            "a",
            "request",
            9,
            "p",
            "rider",
            {"lat": 1.5, "lon": -2},
            4,
            60,
            data,
            "007",
            ["x", "y"],
            3,
        ),
        Event("a", "cancel", 10, "p"),
    ]
    assert log.lines == [2, 4]
    assert "ignored the columns 'colour'" in log.notes


def test_a_location_takes_the_type_of_its_pools_metric(read):
    tree = {"kind": "tree", "edges": [["root", "007", 1], ["root", "7", 1]]}
    pools = {"t": {"metric": tree}, "l": {"metric": "line"}, "e": {"metric": "euclidean"}}
    rows = 'time,pool,location\n1,t,007\n2,l,007\n3,e,"[1, 2]"\n4,e,1.5 2\n5,e,"1,2"\n6,other,x\n'
    log = read(rows, {"pools": pools})
    assert [event.location for event in log.events] == ["007", 7, [1, 2], [1.5, 2], [1, 2], None]
    assert log.events[0].id == "row1"
    assert read("time,x,y\n1,2,3\n", {"defaults": pools["e"]}).events[0].location == [2, 3]


def test_bad_rows_are_errors_with_their_lines(read):
    rows = [
        "id,time,location",
        "a,1,1",
        "b,,1",
        "c,2,inf",
        "d,3,1,5",
        'e,"4,1',
        "f,soon,1",
        "g,5,1",
    ]
    log = read("\n".join(rows).encode() + "\nДли,6,1\n".encode("cp1251"))
    assert [event.id for event in log.events] == ["a", "g"]
    assert log.causes == {
        **{3: "bad_time", 4: "bad_location", 5: "malformed", 6: "malformed"},
        **{7: "bad_time", 9: "bad_encoding"},
    }
    assert log.errors[4].message == "column 'location': 'inf' is not a finite number"
    assert log.errors[4].request == "c"


def test_bad_json_lines_are_errors_with_their_lines(read):
    lines = [
        b"oops",
        b'{"id":"a","time":1}',
        b'{"id":"b"}',
        b"",
        b'{"id":"c","time":2} {"id":"d","time":3}',
        b'{"id":"e","time":NaN}',
        b'{"id":"\xff\xfe","time":4}',
        b'{"id":"f","time":"soon"}',
        b'{"id":"g","time":5,"data":"' + b"x" * 300_000 + b'"}',
        b'{"id":"h","time":5,"type":"expire"}',
        b'{"id":"i","time":6}',
    ]
    log = read(b"\n".join(lines))
    assert [event.id for event in log.events] == ["a", "i"]
    assert log.causes == {
        **{1: "malformed", 3: "bad_time", 5: "malformed", 6: "not_finite", 7: "bad_encoding"},
        **{8: "bad_time", 9: "too_large", 10: "bad_field"},
    }


@pytest.mark.parametrize(
    ("text", "cause", "setting", "seconds"),
    [
        ("time\n02/01/1970\n", "line 2: .*ambiguous.*`day_first`", {"day_first": True}, 86_400),
        ('{"time":"01/02/1970"}', "`day_first`", {"day_first": False}, 86_400),
        ("time\n02/01/1970\n13/01/1970\n01/13/1970", "has both", {"day_first": True}, 86_400),
        ("time;id\n1,500;a\n", "line 2: .*ambiguous.*`decimal`", {"decimal": ","}, 1.5),
        ("time\n20240131\n20240201\n", "run together", {"time_unit": "s"}, 20240131),
        ("time\n202401311430\n", "run together", {"time_unit": "ms"}, 202401311.43),
        ("time\n45322.604166667\n", "`time_unit`", {"time_unit": "spreadsheet"}, MOMENT),
    ],
)
def test_what_is_ambiguous_asks_for_its_setting(read, text, cause, setting, seconds):
    with pytest.raises(InputError, match=cause):
        read(text)
    assert read(text, **setting).times[0] == seconds


@pytest.mark.parametrize("template", ["time\n{}\n", '{{"time":"{}"}}'])
def test_zones_and_units(read, template, monkeypatch):
    with monkeypatch.context() as machine:
        machine.setenv("TZ", "Asia/Tokyo")
        time.tzset()
        log = read(template.format("2024-01-31 14:30"))
    time.tzset()
    assert (log.times, "as UTC" in log.notes) == ([MOMENT], True)
    assert read(template.format("2024-01-31 15:30"), timezone="Europe/Paris").times == [MOMENT]
    assert read(template.format("1706711400000000"), time_unit="us").times == [MOMENT]
    assert (
        "clocks change" in read(template.format("2024-10-27 2:30"), timezone="Europe/Paris").notes
    )


TRIPS = [
    {"time": "Start Time", "pool": "from", "set": {"side": "rider"}},
    {"time": ["End Day", "End Clock"], "pool": "to", "set": {"side": "driver"}},
    {"time": "Gave Up", "pool": "from", "set": {"type": "cancel"}},
]


def test_a_row_yields_an_event_for_each_mapping(read):
    log = read(
        "id,start_time,end day,end clock,gave up,from,to,type\n"
        "t,10,1970-01-01,0:01,,A,B,tourist\n"
        "u,20,1970-01-01,0:02,30,A,,tourist\n",
        events=TRIPS,
    )
    assert [(event.id, event.type, event.time, event.pool) for event in log.events] == [
        ("t-rider", "request", 10, "A"),
        ("u-rider", "request", 20, "A"),
        ("u-rider", "cancel", 30, "A"),
        ("t-driver", "request", 60, "B"),
    ]
    assert log.errors[3].message == "column 'to': blank, so the event has no pool"
    assert log.lines == [2, 3, 3, 2, 3]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("time\n24/01/31\n", "with the year last"),
        ("time\n1/2/2024\n1/13/2024\n", "month first, like '1/13/2024' on line 3"),
        ("time\n01.02.2024\n", "dotted dates day first"),
        ("time\n45322\n45323.5\n", "as seconds, not days"),
        ("time\n1.70671E+12\n", "rounded by a spreadsheet"),
        ("time,location,\n1,1,5\n", "right of the last named column"),
        ("Report\n\ntime,id\n1,a\n", "took line 3 as the header"),
    ],
)
def test_what_was_inferred_is_told(read, text, note):
    assert note in read(text).notes


def test_a_bad_row_is_sorted_by_its_own_time(read):
    assert read("time,location\n9,1\n1,oops\n5,1\n").lines == [3, 4, 2]


def test_json_objects_are_mapped_unless_they_are_events(read):
    mapping = [{"time": "at", "location": "player.elo", "data": ["player.name", "at"]}]
    [event] = read('{"at":5,"player":{"elo":1.125,"name":"x"}}', events=mapping).events
    assert (event.time, event.location, event.data) == (5, 1.125, {"player.name": "x", "at": "5"})
    assert read('{"id":"a","time":7}', events=mapping).times == [7]


@pytest.mark.parametrize(
    ("text", "log", "cause"),
    [
        ("when,where\n1,2\n", {}, "no column named time among 'when', 'where'"),
        ("Strat Time,from\n1,2\n", {"events": TRIPS}, "did you mean 'Strat Time'"),
        ("time,time\n1,2\n", {}, "several columns are named 'time'"),
        ('[{"time":1},\n{"time":2}', {}, "line 2: the JSON is cut short"),
        ('[{"time":1},\n{"time" 2},\n{"time":3},{"time":4}]', {}, "line 2: not valid JSON"),
        ('{"type":"recording","format":2}\n', {}, "format 2.*upgrade"),
    ],
)
def test_files_that_are_refused(read, text, log, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **log)


def test_a_recording_may_hold_its_own_types(read):
    log = read(
        '{"type": "recording", "format": 1}\n{"type":"expire","id":"a","time":1e3}\n',
        time_unit="ms",
    )
    assert (log.recorded, log.lines, log.times, log.events[0].type) == (True, [2], [1000], "expire")


@pytest.mark.parametrize("text", ["", "\n\n", "[]", "id,time\n"])
def test_an_empty_log_says_so(read, text):
    assert read(text).notes == "the log has no events"


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"time\n2\n1\n"))))
    assert Read(Path("-"), {}).lines == [3, 2]


@pytest.mark.parametrize("layout", ["lines", "array"])
def test_an_unsorted_log_is_sorted_stably_through_a_file(read, monkeypatch, layout):
    monkeypatch.setattr(ordering, "_RUN_EVENTS", 1000)
    rng = random.Random(0)
    events = [{"id": str(n), "time": rng.randrange(50), "data": [n]} for n in range(6000)]
    texts = [json.dumps(event) for event in [*events[:10], {"id": "bad"}, *events[10:]]]
    log = read("\n".join(texts) if layout == "lines" else "[" + ",\n".join(texts) + "]")
    events.sort(key=lambda event: event["time"])
    assert [json.loads(bytes(event.data)) for event in log.events] == [e["data"] for e in events]
    assert log.lines[log.lines.index(10) + 1] == 11
    assert log.errors[11].request == "bad"


def test_a_sorted_log_streams_in_flat_memory(tmp_path):
    def peak(count):
        path = tmp_path / "log.jsonl"
        path.write_text("".join(f'{{"id":"r{n}","time":{n}}}\n' for n in range(count)))
        tracemalloc.start()
        with open_log(path, config) as log:
            assert sum(len(batch.events) for batch in log.batches()) == count
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    config = load_config()
    assert peak(100_000) < 1.3 * peak(10_000)


@pytest.mark.parametrize(
    "clean",
    [
        b'id,time,location,avoid,data\na,1/31/2024 2:30 PM,1.5,"x;y",{}\nb,2,"1,500",[],3\n',
        b'{"id":"a","time":"2024-01-31","data":[1]}\n{"id":"b","time":2,"since":1}\n',
        b'[{"id":"a","time":1},\n{"id":"b","time":2}]',
        b'{"type":"recording","format":1}\n{"id":"b","time":2}\n',
    ],
)
@pytest.mark.parametrize("log", [{}, {"events": [{"time": "time", "data": "id"}] * 2}])
def test_arbitrary_bytes_are_read_or_refused(read, clean, log):
    rng = random.Random(2)
    outcomes = set()
    for _ in range(250):
        content = bytearray(clean)
        for _ in range(rng.randrange(6)):
            at = rng.randrange(len(content) + 1)
            syntax = bytes(rng.choices(b',;"\n\r\t\x0b\x1c-.:/e09\0 []{}\\', k=2))
            noise = rng.choice([rng.randbytes(rng.choice([1, 2, 80])), syntax, syntax[:1], b""])
            content[at : at + rng.randrange(4)] = noise
        try:
            outcomes.add(bool(read(bytes(content), **log).errors))
        except InputError:
            outcomes.add(None)
    assert len(outcomes) > 1


def test_a_time_never_passes_in_the_wrong_unit(read):
    log = read(b'{"id":"a","time":1000,"\xff\xff":1}\n{"id":"b","time":2000}\n', time_unit="ms")
    assert (log.causes, log.times) == ({1: "bad_encoding"}, [2])


def test_a_garbled_heading_does_not_become_a_key_of_data(read):
    with pytest.raises(InputError, match=r"line 1: .*`encoding`"):
        read(b"time,a\xff\xff,b\n1,2,3\n", events=[{"data": ["a", "b"]}])


def test_a_double_byte_code_page_is_not_taken_for_western_accents(read):
    log = read(b"id,time\n\xb3\xf2\xbf\xa5\xb5\xd3\xba\xd4,1\nb,2\n")
    assert (log.causes, log.times) == ({2: "bad_encoding"}, [2])


def test_a_deeply_nested_location_is_rejected_before_it_is_sorted(read, monkeypatch):
    monkeypatch.setattr(ordering, "_RUN_BATCHES", 1)
    rows = "".join(f"{999 - n},{'[' * 700}{']' * 700}\n" for n in range(200))
    log = read("time,location\n" + rows, {"defaults": {"metric": "euclidean"}})
    assert list(log.causes.values()) == ["bad_location"] * 200


def test_mapped_json_takes_joined_files_and_explains_a_code_page(read):
    content = b'{"at":1}\n\xef\xbb\xbf{"at":2}\n{"at":3,"name":"\xcc\xee\xf1"}\n'
    log = read(content, events=[{"time": "at"}])
    assert (log.times, log.causes) == ([1, 2], {3: "bad_encoding"})


def test_a_field_that_first_shows_late_in_mapped_json_gets_a_note(read):
    log = read('{"at":1}\n' * 1000 + '{"at":2,"owner":"ann"}\n', events=[{"time": "at"}])
    assert "ignored the key 'owner', first seen on line 1001" in log.notes


def test_short_rows_under_a_wide_header(read):
    header = ",".join(["time", *(f"c{n}" for n in range(19_000)), "owner"])
    log = read(f"{header}\n1\n2{',' * 19_001}ann\n")
    assert [(event.time, event.owner) for event in log.events] == [(1, None), (2, "ann")]


def test_a_recording_is_known_after_many_blank_lines(read):
    log = read("\n" * 65_530 + '{"type":"recording","format":1}\n{"id":"a","time":1}\n')
    assert (log.recorded, log.lines) == (True, [65_532])
