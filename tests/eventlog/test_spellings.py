"""Ordinary ways of writing a log, each from its file in cases/ to its result."""

import json
import shutil
from pathlib import Path

import pytest

from support import command, json_lines

CASES = Path(__file__).parent / "cases"


def replay(folder, *options):
    """The decisions, and what was said."""
    folder = CASES / folder
    result = command("replay", next(folder.glob("log.*")), "-c", folder / "config.toml", *options)
    assert result.returncode == 0, result.stderr
    return json_lines(result.stdout), result.stderr


def outcomes(decisions):
    return [(decision["type"], *decision["requests"]) for decision in decisions]


@pytest.fixture
def made(tmp_path):
    def replay_made(log, config, *options):
        (tmp_path / "log.txt").write_text(log)
        (tmp_path / "config.toml").write_text(config)
        return replay(tmp_path, *options)

    return replay_made


def test_na_is_no_owner():
    decisions, said = replay("na-owner")
    assert outcomes(decisions) == [("match", "a", "b")] and "'NA' under owner as blank" in said


def test_na_stays_a_pool_and_a_place_and_blanks_can_be_turned_off(made, tmp_path):
    (tmp_path / "roads.csv").write_text("from,to,distance\nNA,EU,5\n")
    graph = '{ kind = "graph", file = "roads.csv" }'
    log = "id,time,pool,location,owner\na,1,NA,NA,NULL\nb,2,NA,EU,NULL\n"
    config = f'[defaults]\nstrategy = "immediate"\nmetric = {graph}\n'
    [match], _ = made(log, config)
    assert (match["pool"], match["distance"]) == ("NA", 5)
    assert {each["type"] for each in made(log, config + "[log]\nblanks = []")[0]} == {"unmatched"}


def test_na_is_no_time():
    decisions, _ = replay("na-time", "--strict")
    ended = sorted(id for decision in decisions for id in decision["requests"])
    assert ended == ["row1-driver", "row1-rider", "row2-rider"]


def test_a_place_spelt_with_two_kinds_of_space_is_one_place():
    [match], said = replay("graph-near-names")
    assert match["distance"] == 25 and "Old Town" in said


def test_pools_that_look_alike_are_named_and_stay_apart():
    decisions, said = replay("pool-near-names")
    assert [decision["type"] for decision in decisions] == ["unmatched"] * 4
    assert "'blitz' and 'blitz '" in said and "'Rapid' and 'rapid'" in said


@pytest.mark.parametrize(
    "log",
    [
        "time,maps,latencies\n1,port,eu:20\n2,Port.,EU:20\n",
        '{"id": "a", "time": 1, "maps": "port", "latencies": {"eu": 20}}\n'
        '{"id": "b", "time": 2, "maps": ["Port."], "members": [{"latencies": {"EU": 20}}]}',
    ],
    ids=["table", "JSON"],
)
def test_maps_and_regions_that_look_alike_are_named(made, log):
    _, said = made(log, '[defaults]\nteams = [1, 1]\noverlap = ["maps"]\nregions = {}')
    assert "maps 'port' and 'Port.'" in said and "regions 'eu' and 'EU'" in said


def test_the_daemon_names_pools_that_look_alike():
    log = (CASES / "pool-near-names" / "log.jsonl").read_text()
    assert "'Rapid' and 'rapid'" in command("run", input=log).stderr


def test_quoted_numbers_are_numbers():
    [match], _ = replay("json-number-as-text")
    assert (match["requests"], match["distance"]) == (["a", "b"], 5)


def test_minutes_and_hours(made):
    assert replay("minutes")[0][0]["waits"] == [120, 0]
    assert made("time\n0.5\n2\n", '[log]\ntime_unit = "hours"')[0][0]["waits"] == [5400, 0]


def test_columns_without_a_header_are_numbered_or_named(made):
    assert outcomes(replay("no-header")[0]) == [("match", "row1", "row2")]
    named = '[log]\ncolumns = ["time", "id", "price", "direction"]'
    log = (CASES / "no-header" / "log.csv").read_text()
    assert outcomes(made(log, named)[0]) == [("match", "101", "102")]


def test_words_for_actions(made):
    assert outcomes(replay("action-words")[0]) == [("cancelled", "1"), ("unmatched", "2")]
    config = """
        [defaults]
        sides = ["bid", "ask"]
        [[log.events]]
        type = "op"
        values.type = { 1 = "request", 3 = "cancel", "*" = false }
        values.side = { 1 = "bid", -1 = "ask" }
    """
    log = "id,time,op,side\na,1,1,1\na,2,7,1\na,3,3.0,1\nb,4,1,-1\nc,5,1,1\n"
    decisions, said = made(log, config, "--strict")
    assert outcomes(decisions) == [("cancelled", "a"), ("match", "b", "c")]
    assert "passed over all whose type is '7'" in said


@pytest.mark.parametrize(
    ("case", "wrong"),
    [("init-projected", "Pickup_latitude"), ("init-satisfaction", "Satisfaction")],
)
def test_init_proposes_a_config_that_admits_every_row(case, wrong, tmp_path):
    shutil.copy(CASES / case / "log.csv", tmp_path)
    proposed = command("init", "--from", tmp_path / "log.csv").stdout
    (tmp_path / "config.toml").write_text(proposed)

    decisions, _ = replay(tmp_path, "--strict")

    assert sum(len(decision["requests"]) for decision in decisions) == 4
    assert not [line for line in proposed.splitlines() if wrong in line and line[0] != "#"]


def test_compare_names_no_winner_when_most_of_the_log_is_rejected(tmp_path):
    rows = [{"id": side, "time": 1, "side": side} for side in ("rider", "driver", *"abc")]
    (tmp_path / "log").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "config.toml").write_text('[defaults]\nsides = ["rider", "driver"]')

    result = command("compare", tmp_path / "log", "-c", tmp_path / "config.toml")

    assert "no winner" in (result.stdout + result.stderr).lower()


def test_run_says_what_it_waits_for_once_stdin_has_closed(tmp_path):
    (tmp_path / "config.toml").write_text("[defaults]\nttl = 2")
    result = command("run", "-c", tmp_path / "config.toml", input='{"id": "a"}\n')
    assert "'a' in pool" in result.stderr and outcomes(json_lines(result.stdout)) == [
        ("expired", "a")
    ]
