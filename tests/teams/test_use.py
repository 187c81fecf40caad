"""Teams through the commands, in tables, in plugins and in stored state."""

import json
import math

import pytest

from faulty import engine_with
from streammatch import Event, Strategy
from streammatch.analysis.runs import run_strategy
from streammatch.config import build_engine, load_config
from streammatch.events import decode_lines
from streammatch.matcher.inspection import describe_pool, describe_request
from streammatch.runtime.metrics import Metrics
from streammatch.runtime.monitor import Monitor
from streammatch.testing import TEAM_SCENARIOS, check_strategy
from support import REAL_LOGS, command, json_lines

DUOS = """
[defaults]
teams = [2, 2]
roles = { tank = 1, healer = 1 }
regions = { max_latency = 100 }
overlap = ["maps"]
metric = "line"
strategy = "immediate"
"""


@pytest.mark.parametrize("scenario", TEAM_SCENARIOS)
@pytest.mark.parametrize("strategy", ["adaptive", "batch", "immediate"])
def test_conforms(strategy, scenario):
    check_strategy(strategy, scenario, events=60)


@pytest.mark.parametrize(("name", "limit"), [("aoe-2v2", 64.4), ("generated-5v5", 44.9)])
@pytest.mark.cluster  # slow
def test_the_default_beats_the_best_tuned_rule_on_the_reference_logs(name, limit):
    if not (log := REAL_LOGS / f"{name}.jsonl").exists():
        pytest.skip("the reference logs are not here")
    run = run_strategy(decode_lines(log.read_bytes()), load_config(log.with_suffix(".toml")))
    assert run.outcome.figures()["cost_per_player"] <= limit


def test_from_init_to_compare(tmp_path):
    config, log, page = (tmp_path / name for name in ("teams.toml", "log.jsonl", "page.html"))
    config.write_text(command("init", "teams").stdout.replace("# overlap", "overlap"))
    assert "makes teams of 5v5" in command("check", "-c", config).stdout
    log.write_text(command("generate", "-c", config, "-n", 50, "--rate", 1).stdout)
    replayed = command("replay", log, "-c", config, "--strict")
    match = next(d for d in json_lines(replayed.stdout) if d["type"] == "match")
    assert (sum(map(len, match["roles"])), list(match["chosen"])) == (10, ["maps"])

    shown = command("compare", log, "-c", config, "--html", page, "--optimum-seconds", 1).stdout
    for words in ("best found", "cost a player", "mean wait, party of", "mean wait, as", "tank"):
        assert words in shown
        assert words in page.read_text()


def test_on_standard_input(tmp_path):
    (config := tmp_path / "c.toml").write_text(DUOS)
    lines = [json.dumps({"id": n, "location": n, "maps": ["a", f"m{n}"]}) for n in range(4)]
    (match,) = json_lines(command("run", "-c", config, input="\n".join(lines)).stdout)
    assert (match["teams"], match["chosen"]) == ([["0", "3"], ["1", "2"]], {"maps": "a"})


TABLES = {
    "a row for each player": """time,party,owner,location,roles,latencies,maps
        1,p,ann,10,tank,eu:20;us:90,dunes;port
        1,,cy,12,,eu:30,
        1,p,bo,14,healer|tank,"{""eu"": 25}",
        2,,di,12,healer,,port""",
    "unsorted rows": """time,party,owner,location,roles,latencies,maps
        1,p,ann,10,tank,eu:20;us:90,port
        2,,di,12,healer,,port
        1,,cy,12,,eu:30,
        1,p,bo,14,healer,,port""",
    "members as JSON": """time,id,members,location,roles,latencies,maps
        1,p,"[{""location"": 10, ""roles"": [""tank""]}, {""location"": 14}]",,,,port
        1,cy,,12,,eu=30,
        2,di,,12,healer,,""",
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_parties_in_a_table(table, tmp_path):
    (config := tmp_path / "c.toml").write_text(DUOS)
    text = "\n".join(map(str.strip, table.split("\n")))
    (match,) = json_lines(command("replay", "-", "-c", config, "--strict", input=text).stdout)
    assert (match["requests"][0], match["players"], match["spread"]) == ("p", [2, 1, 1], 4)
    assert match["roles"] == [["tank", "healer"], ["tank"], ["healer"]]
    assert (match["region"], match["chosen"]) == ("eu", {"maps": "port"})


@pytest.mark.parametrize("rows", ["1,p,10\n1,p,ten", "noon,p,10\n1,p,10"])
def test_one_bad_row_rejects_its_whole_party(rows, tmp_path):
    (config := tmp_path / "c.toml").write_text(DUOS)
    text = f"time,party,location\n{rows}\n"
    decisions = json_lines(command("replay", "-", "-c", config, input=text).stdout)
    assert [(d["type"], d["request"], d["line"]) for d in decisions] == [
        ("rejected", "p", 2),
        ("rejected", "p", 3),
    ]


def test_a_table_for_pairs_may_have_columns_of_the_same_names():
    text = "id,time,party,members,roles\na,1,x,3,{\nb,1,x,3,{\n"
    (match,) = json_lines(command("replay", "-", input=text).stdout)
    assert match["requests"] == ["a", "b"]


def test_status_and_metrics_count_players():
    engine = build_engine(load_config({"defaults": {"teams": [2, 2], "roles": {"a": 1, "b": 1}}}))
    engine.submit(Event("duo", members=[{"roles": "a"}, {}]), 0)
    pool, monitor = engine.pools["default"], Monitor()
    monitor.engines[0] = engine
    shown = describe_pool(pool, 1)
    assert (shown["players"], shown["parties"], shown["roles"]) == (2, {"2": 1}, {"a": 2, "b": 1})
    assert describe_request(pool, "duo", 1)["waits_for"] == "waits for 2 more players"
    assert b'streammatch_waiting_players{pool="default"} 2.0' in Metrics(monitor).render()


class Cheat(Strategy):
    """Matches the first four that come, whatever it must do to their copies."""

    @classmethod
    def serves(cls, shape):
        return True

    def add(self, request, now):
        request.party.players[0].roles = -1
        if len(waiting := list(self.pool.waiting.values())) == 4:
            self.pool.match([waiting[:2], waiting[2:]], "")

    def next_deadline(self):
        return math.inf


def test_the_pool_refuses_a_plugins_illegal_teams_and_goes_on():
    engine = engine_with(Cheat, teams=[2, 2], roles={"a": 1, "b": 1})
    for number, role in enumerate("aabb"):
        engine.submit(Event(str(number), pool="p", roles=[role]), 0)
    (match,) = engine.take()
    assert "cannot all have a role" in str(engine.ledger.last_fault)
    assert sorted(team[0] for team in match.teams) == ["0", "1"]


def test_the_demo_makes_teams():
    result = command("demo", "teams", "--seconds", 1.2, "--strategy", "immediate")
    assert (result.returncode, " v " in result.stdout, "cost a player" in result.stdout) == (
        0,
        True,
        True,
    )
