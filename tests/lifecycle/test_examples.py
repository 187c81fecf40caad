"""Each event and setting of a request's life, by example."""

import json

import pytest

from streammatch import ConfigError, Matcher
from streammatch.config import build_engine, load_config
from streammatch.events import decode_event
from streammatch.strategies.registry import strategy_names
from support import command, decide, json_lines, matcher_with

LINE = {"metric": "line", "strategy": "immediate"}
COSTS = {"ttl": 600, "unmatched_cost": 200, "delay": {"kind": "log", "scale": 30}, "metric": "line"}


def at(time, id=None, type="request", **fields):
    return {"time": time, "id": id, "type": type, **fields}


def gist(decisions):
    return [(each.type, each.time, *(each.proposed or each.requests)) for each in decisions]


def players(*locations):
    return [{"location": location} for location in locations]


@pytest.mark.parametrize("strategy", strategy_names())
def test_an_update_keeps_the_wait_and_the_other_fields(strategy):
    events = [at(0, "a", location=0, max_distance=9, data=1), at(1, "b", location=5000)]
    (match,) = decide([*events, at(30, "a", "update", location=4999)], **COSTS, strategy=strategy)
    assert (match.distance, match.data, match.waits[0]) == (1, [1, None], match.time)


@pytest.mark.parametrize("strategy", strategy_names())
def test_one_who_keeps_moving_is_matched_about_as_soon_as_one_who_does_not(strategy):
    start = [at(0, "a", location=0), at(0, "b", location=60)]
    moves = [at(time / 2, "a", "update", location=time % 7 / 10) for time in range(1, 1190)]
    still, moving = (decide(start + more, **COSTS, strategy=strategy)[0] for more in ([], moves))
    assert (moving.type, moving.time <= 2 * still.time + 1) == ("match", True)


@pytest.mark.parametrize("teams", [[], [2, 2]])
def test_an_update_is_no_arrival_to_the_forecast(teams):
    strategy = {"name": "adaptive", "hedge": False}
    engine = build_engine(load_config({"defaults": COSTS | {"strategy": strategy, "teams": teams}}))

    def learned():
        state = engine.pools["default"].supervisor.strategy.snapshot()
        return state.learned if teams else (state.traffic.counts, state.traffic.cancels.cancels)

    engine.submit(decode_event(b'{"id": "a", "location": 0}'), 0)
    before = repr(learned())
    for time in range(1, 9):
        engine.submit(decode_event(b'{"type": "update", "id": "a", "location": %d}' % time), time)
    assert repr(learned()) == before


@pytest.mark.parametrize("as_text", [False, True])
def test_an_empty_avoid_clears_it_and_a_missing_one_does_not(as_text):
    matcher, given = matcher_with(**LINE), json.dumps if as_text else dict
    matcher.submit({"id": "a", "location": 0, "avoid": ["bo"]}, 0)
    matcher.submit({"id": "b", "location": 0, "owner": "bo"}, 0)
    assert matcher.submit(given(at(1, "a", "update", location=1, avoid=None)), 1) == []
    assert gist(matcher.submit(given(at(2, "a", "update", avoid=[])), 2)) == [
        ("match", 2, "a", "b")
    ]


def test_a_bad_update_changes_nothing_and_a_ttl_counts_from_the_first_wait():
    events = [
        at(0, "a", location=0),
        at(1, "a", "update", location="x", ttl=2),
        at(2, "b", "update"),
    ]
    bad, unknown, expiry = decide([*events, at(3, "a", "update", ttl=8)], **LINE)
    assert (bad.cause, unknown.cause, expiry.time) == ("bad_location", "not_waiting", 8)


def test_a_ready_check_that_fails_and_one_that_passes():
    events = [
        at(0, "a"),
        at(1, "b"),
        at(2, "a", "accept"),
        at(3, "c", owner="x"),
        at(4, "d", owner="x"),
    ]
    events += [
        at(12, "d", "accept"),
        at(13, "a", "accept"),
        at(14, "c", "accept"),
        at(15, "d", "cancel"),
    ]
    decisions = decide(events, strategy="immediate", accept_within=10)
    assert gist(decisions) == [
        ("proposed", 1, "a", "b"),
        ("withdrawn", 11, "a", "b"),
        ("declined", 11, "b"),
        ("proposed", 11, "a", "c"),
        ("rejected", 12),
        ("match", 14, "a", "c"),
        ("cancelled", 15, "d"),
    ]
    proposal, match = decisions[3], decisions[5]
    assert (proposal.deadline, proposal.requests, proposal.cost) == (21, [], None)
    assert (decisions[4].cause, match.waits, match.proposal) == (
        "not_proposed",
        [14, 11],
        proposal.id,
    )


def test_one_who_comes_back_goes_before_those_who_came_later():
    rider = {"side": "r"}
    events = [
        at(0, "r1", **rider),
        at(1, "d1", side="d"),
        at(2, "r2", **rider),
        at(3, "d1", "decline"),
    ]
    decisions = decide(
        [*events, at(4, "d2", side="d")], strategy="immediate", sides=["r", "d"], accept_within=9
    )
    assert gist(decisions)[3] == ("proposed", 4, "r1", "d2")


def test_nobody_expires_in_a_proposal():
    events, settings = (
        [at(0, "a"), at(1, "b"), at(6, "a", "accept")],
        {"ttl": 3, "accept_within": 9},
    )
    assert decide([*events, at(7, "b", "accept")], **settings)[-1].type == "match"
    assert gist(decide([*events, at(7, "b", "decline")], **settings))[-1] == ("expired", 7, "a")


def test_a_lobby_holds_an_owners_other_requests_and_then_cancels_them():
    ann = [at(0, f"ann-{pool}", pool=pool, owner="ann") for pool in "pq"]
    events = [*ann, at(1, "b", pool="p"), at(2, "c", pool="q"), at(3, "b", "decline", pool="p")]
    events += [at(4, id, "accept", pool="q") for id in ("ann-q", "c")]
    assert gist(decide(events, strategy="immediate", lobby="chess", accept_within=9))[2:] == [
        ("declined", 3, "b"),
        ("proposed", 3, "ann-q", "c"),
        ("match", 4, "ann-q", "c"),
        ("cancelled", 4, "ann-p"),
    ]


def test_one_wave_gives_an_owner_one_game():
    events = [at(0.1, id, owner=id[0], location=int(id[1])) for id in ("a0", "b0", "a9", "c9")]
    decisions = decide(events, **COSTS, strategy="batch", lobby="chess")
    assert [each.type for each in decisions] == ["match", "cancelled", "expired"]


@pytest.mark.parametrize("strategy", ["adaptive", "batch", "immediate"])
def test_a_backfill_gets_the_nearest_who_fit_its_seats(strategy):
    game = [[{"location": 1500, "roles": "tank"}], [{"location": 1490}, {"location": 1510}]]
    events = [at(0, "tank", location=1500, roles="tank"), at(0, "far", location=1900)]
    events += [at(0, "near", location=1520), at(0.01, "game", "backfill", teams=game)]
    match = decide(events, **COSTS, teams=[2, 2], roles={"tank": 1, "heal": 1}, strategy=strategy)[
        0
    ]
    assert (match.requests, match.backfill, match.players) == (["near", "game"], "game", [1, 3])
    assert (match.teams, match.roles[0], match.gap) == ([["game", "near"], ["game"]], ["heal"], 10)


def test_backfills_never_meet_and_can_be_updated_cancelled_or_expire():
    halves = {"g": [players(0, 0), []], "h": [[], players(0, 0)], "i": [players(0), []]}
    events = [at(0, id, "backfill", teams=teams, ttl=50) for id, teams in halves.items()]
    events += [at(1, "a", location=0), at(2, "h", "cancel")]
    events += [at(3, "g", "update", teams=[players(0, 0), players(0)])]
    assert gist(decide(events, **LINE, teams=[2, 2])) == [
        ("cancelled", 2, "h"),
        ("match", 3, "g", "a"),
        ("expired", 50, "i"),
    ]


def test_a_backfill_waits_a_little_for_someone_near_and_serves_pairs_too():
    events = [at(0, "far", location=150), at(0, "game", "backfill", teams=[[], players(0)])]
    (match,) = decide(events, **COSTS)
    assert (match.time, match.teams, match.distance) == (5, [["far"], ["game"]], 150)
    assert decide([*events, at(2, "near", location=3)], **COSTS)[0].requests == ["game", "near"]


@pytest.mark.parametrize(
    ("teams", "cause"),
    [
        (None, "bad_field"),
        ([players(0)], "bad_field"),
        ([[], []], "bad_field"),
        ([players(0, 0), players(0, 0)], "unfit_party"),
        ([players(0, 0, 0), []], "unfit_party"),
        ([players("x"), []], "bad_location"),
    ],
)
def test_a_bad_backfill_is_rejected(teams, cause):
    assert decide([at(0, "g", "backfill", teams=teams)], **LINE, teams=[2, 2])[0].cause == cause


def test_only_a_cancel_that_names_nobody_and_says_all_empties_a_pool():
    events = [at(0, id, owner="one") for id in "abc"] + [at(0, "other", pool="other")]
    events += [
        at(1, None, "cancel"),
        at(1, None, "cancel", all="yes"),
        at(2, "a", "cancel", all=True),
    ]
    events += [at(3, None, "cancel", all=True), at(4, None, "cancel", all=True, pool="none")]
    assert gist(decide(events))[:-1] == [
        *[("rejected", 1)] * 2,
        *[("cancelled", time, id) for time, id in ((2, "a"), (3, "b"), (3, "c"))],
    ]


@pytest.mark.parametrize("teams", [[], [1, 1]])
def test_ranges_and_a_default_location_act_only_where_the_config_says(teams):
    events = [at(0, "a", location=1400, min_location=1450), at(1, "b", location=1420), at(2, "c")]
    match = decide(events, **LINE, teams=teams, ranges=True, default_location=1500)[0]
    assert (match.requests, match.distance) == (["b", "c"], 80)
    events[0] |= {"max_location": "junk", "teams": 3, "all": [], "proposal": {}}
    assert gist(decide(events, **LINE, teams=teams)) == [("match", 1, "a", "b"), ("rejected", 2)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ranges": True}, "defaults.ranges: needs a line"),
        ({"metric": "geo", "default_location": 3}, "defaults.default_location: location must be"),
        ({"accept_within": -1}, "defaults.accept_within"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        Matcher.from_config({"defaults": settings})


def test_generate_replay_compare_and_loadtest_know_them_all(tmp_path):
    config, log = tmp_path / "all.toml", tmp_path / "log.jsonl"
    config.write_text(
        '[defaults]\nmetric = { kind = "line", weight = 0.1 }\nttl = 60\nunmatched_cost = 50\n'
        'accept_within = 1\nlobby = "all"\nranges = true\ndefault_location = 1500\n'
        "[pools.teams]\nteams = [2, 2]\n"
    )
    log.write_text(command("generate", "lifecycle", "-c", config, "-n", 300, "--rate", 2).stdout)
    kinds = {each.get("type", "request") for each in json_lines(log.read_text())}
    assert kinds == {"request", "backfill", "update", "cancel", "accept", "decline"}
    decisions = json_lines(command("replay", log, "-c", config, "--strict").stdout)
    assert sorted(id for each in decisions for id in each["requests"]) == sorted(
        f"r{n}" for n in range(300)
    )
    assert sum(len(each["requests"]) for each in decisions if each["type"] == "match") > 150

    result = command("compare", log, "-c", config, "--json", "--optimum-seconds", 1)
    optimum = json.loads(result.stdout)["optimum"]
    assert (optimum["exact"], optimum["kind"]) == (False, "yardstick")
    for words in (
        "ignores updates",
        "ignores backfills",
        "ignores lobbies",
        "ready checks are left out",
    ):
        assert words in result.stderr
    result = command("loadtest", "lifecycle", "-c", config, "--rate", 300, "--duration", 1)
    assert (result.returncode, "each request ended once" in result.stdout) == (0, True)


def test_the_optimum_heeds_ranges_and_an_emptied_pool(tmp_path):
    config, log = tmp_path / "c.toml", tmp_path / "log.jsonl"
    config.write_text('[defaults]\nmetric = "line"\nranges = true\ndelay = "linear"\n')
    events = [
        at(0, "x", location=0),
        at(1, None, "cancel", all=True),
        at(1, "a", location=0, min_location=5),
    ]
    events += [at(1, id, location=x) for id, x in (("b", 1), ("c", 10), ("d", 11))]
    log.write_text("\n".join(map(json.dumps, events)))
    optimum = json.loads(command("compare", log, "-c", config, "--json").stdout)["optimum"]
    assert (optimum["cost"], optimum["exact"]) == (21, True)
