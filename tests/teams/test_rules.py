"""What a team pool admits, matches and bills, on cases small enough to work out by hand."""

import math

import pytest

from streammatch import ConfigError, Matcher
from support import decide, matcher_with

LINE = {"metric": {"kind": "line", "weight": 0.5}, "delay": "linear", "strategy": "immediate"}
GAMES = {
    "metric": {"kind": "line", "weight": 0.5},
    "delay": {"kind": "log", "scale": 30},
    "ttl": 600,
    "unmatched_cost": 200,
}
ROLES = {"tank": 1, "damage": 2, "support": 2}
EVERY_STRATEGY = pytest.mark.parametrize("strategy", ["adaptive", "batch", "immediate"])


def solo(id, location=0, time=0, **fields):
    return {"id": id, "time": time, "location": location, **fields}


def party(id, *locations, time=0, **fields):
    return {"id": id, "time": time, "members": [{"location": x} for x in locations], **fields}


def matches(events, **settings):
    return [d for d in decide(events, **LINE | settings) if d.type == "match"]


def test_the_bill_has_every_term():
    settings = {"teams": [3, 3], "smallest": [2, 2], "empty_seat_cost": 7, "premade_cost": 11}
    duo = [{"location": 0, "latencies": {"eu": 30, "us": 10}}, {"location": 100}]
    events = [
        {"id": "duo", "time": 0, "members": duo},
        solo("a", 20, time=1, latencies={"eu": 5, "us": 40}),
        solo("b", 60, time=4),
    ]
    (match,) = matches(events, **settings, balance=2, regions={"weight": 0.1})
    distance, imbalance = 0.5 * (100 + 20 + 60 + 80 + 40 + 40) / 3, 2 * 0.5 * 10 * 4 / 2
    assert sorted(match.teams) == [["a", "b"], ["duo"]]
    assert (match.distance, match.imbalance) == (pytest.approx(distance), imbalance)
    assert (match.region, match.spread, match.gap, match.players) == ("eu", 100, 10, [2, 1, 1])
    assert match.cost == pytest.approx(distance + imbalance + (2 * 4 + 3) + 3.5 + 2 * 7 + 11)


def test_a_party_that_leaves_pays_for_each_member_and_any_member_can_cancel_it():
    members = [{"owner": name, "location": 0} for name in "abc"]
    events = [
        {"id": "p", "time": 0, "members": members},
        {"type": "cancel", "owner": "b", "time": 5},
    ]
    (end,) = decide(events, **LINE, teams=[5, 5], unmatched_cost=10)
    assert (end.type, end.requests, end.cost) == ("cancelled", ["p"], 45)


@pytest.mark.parametrize(
    ("fields", "cause", "words"),
    [
        ({"members": [{"location": 0}] * 6}, "unfit_party", "6 fits no team"),
        ({"members": [{"location": 0, "roles": ["tank"]}] * 2}, "unfit_party", "roles do not fit"),
        ({"members": []}, "bad_field", "members must be"),
        ({"members": [{"location": 0}, 7]}, "bad_field", "member 2: must be an object"),
        ({"members": [{"location": 0}, {}]}, "bad_location", "member 2: location is missing"),
        ({"members": [{"location": 0, "avoid": 3}]}, "bad_field", "member 1: avoid"),
        ({"location": 0, "roles": ["tnak"]}, "unknown_role", "did you mean 'tank'"),
        ({"location": 0, "latencies": [1]}, "bad_field", "latencies must be"),
        ({"location": 0, "latencies": {"eu": -1}}, "bad_field", "cannot be -1"),
        ({"location": 0, "latencies": dict.fromkeys(map(str, range(65)), 1)}, "too_large", "64"),
        ({"location": 0, "maps": list(range(257))}, "too_large", "at most 256"),
        ({"location": 0, "maps": [None]}, "bad_field", "each value of maps"),
    ],
)
def test_a_bad_field_is_rejected_by_a_pool_that_reads_it_and_ignored_by_others(
    fields, cause, words
):
    settings = LINE | {"teams": [5, 5], "roles": ROLES, "regions": {}, "overlap": ["maps"]}
    matcher = Matcher.from_config(
        {"defaults": settings, "pools": {"pairs": {"teams": [], "overlap": []}}}
    )
    (rejected,) = matcher.submit({"id": "x", **fields}, 0)
    assert (rejected.cause, rejected.request, words in rejected.reason) == (cause, "x", True)
    assert matcher.submit({"id": "x", "pool": "pairs", **fields, "location": 0}, 0) == []
    (pair,) = matcher.submit({"id": "y", "pool": "pairs", "location": 0}, 0)
    assert (pair.requests, pair.teams, pair.players) == (["x", "y"], None, None)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"teams": [1]}, "defaults.teams: a match has 2 to 200"),
        ({"teams": [101, 100]}, "defaults.teams: a match has 2 to 200"),
        ({"teams": [2, 0]}, r"defaults.teams\[1\]"),
        ({"teams": [2, 2, 2], "sides": ["a", "b"]}, "two sides gives one team"),
        ({"teams": [2, 2], "smallest": [3, 3]}, "defaults.smallest"),
        ({"teams": [20, 21, 22], "smallest": [1, 1, 1]}, "at most 4096"),
        ({"teams": [4, 4], "roles": ROLES}, "a team of 5"),
        ({"teams": [2, 2], "metric": "geo", "max_gap": 1}, "defaults.max_gap"),
        ({"roles": ROLES}, "defaults.roles: applies only with `teams`"),
        ({"overlap": ["owner"]}, "events have already"),
        ({"teams": [2, 2], "strategy": "counters"}, "these do: adaptive, immediate, batch"),
    ],
)
def test_a_wrong_config_names_its_key(settings, words):
    with pytest.raises(ConfigError, match=words):
        Matcher.from_config({"defaults": settings})


def test_a_cool_down_keeps_opponents_apart_but_lets_them_be_teammates():
    def queue(time, owners):
        return [solo(f"{owner}{time}", x, time, owner=owner) for owner, x in owners.items()]

    first = queue(0, {"a": 0, "b": 1, "c": 10, "d": 11})
    again = queue(1, {"a": 0, "b": 1, "e": 10, "f": 11})
    made = matches(first + again, teams=[2, 2], cooldown=100)
    assert [sorted(match.teams) for match in made] == [
        [["a0", "d0"], ["b0", "c0"]],
        [["a1", "b1"], ["e1", "f1"]],
    ]


@EVERY_STRATEGY
def test_a_match_that_a_cool_down_held_up_is_made_when_it_ends(strategy):
    events = [solo(f"{owner}{time}", 0, time, owner=owner) for time in (0, 20) for owner in "abc"]
    first, second = matches(events, teams=[1, 1, 1], cooldown=100, strategy=strategy)
    assert 100 <= second.time - first.time < 101


@pytest.mark.parametrize("strategy", ["adaptive", "counters", "immediate", "batch", "threshold"])
def test_overlap_holds_in_a_pool_of_pairs(strategy):
    matcher = matcher_with(overlap=["maps"], strategy=strategy)
    decisions = matcher.submit(b'{"id": "a", "maps": ["dunes"]}', 0)
    decisions += matcher.submit(b'{"id": "b", "maps": ["port", "keep"]}', 0)
    decisions += matcher.submit({"id": "c", "maps": "port"}, 1) + matcher.finish()
    assert [(d.requests, d.chosen) for d in decisions] == [
        (["b", "c"], {"maps": "port"}),
        (["a"], None),
    ]


def test_the_common_values_take_turns():
    events = [solo(str(n), maps=["a", "b", "c"]) for n in range(12)]
    assert {match.chosen["maps"] for match in matches(events, teams=[4], overlap=["maps"])} == set(
        "abc"
    )


def test_a_shared_ride_takes_all_the_riders_that_fit():
    events = [solo(f"r{n}", n, side="rider") for n in range(4)] + [solo("d", 0, 1, side="driver")]
    (match,) = matches(events, teams=[1, 3], smallest=[1, 1], sides=["driver", "rider"])
    assert match.teams == [["d"], ["r0", "r1", "r2"]]


@EVERY_STRATEGY
@pytest.mark.parametrize("teams", [[1] * 100, [32, 32], [4] * 25])
def test_large_matches_form_and_are_even(strategy, teams):
    events = [solo(str(n), 1400 + n * 37 % 200, n / 100) for n in range(sum(teams))]
    (match,) = matches(events, **GAMES, teams=teams, strategy=strategy)
    assert [len(team) for team in match.teams] == teams
    assert teams[0] == 1 or match.gap < 3


@EVERY_STRATEGY
@pytest.mark.parametrize("gap", [0, 60])
def test_a_group_does_not_expire_if_forming_it_is_cheaper(strategy, gap):
    events = [solo(str(n), 400 * n, gap * n) for n in range(4)]  # 667 to form; over 800 to expire
    assert len(matches(events, **GAMES, teams=[2, 2], strategy=strategy)) == 1


def test_a_group_expires_if_that_is_cheaper():
    events = [solo(str(n), 1000 * n) for n in range(4)]
    assert not matches(events, **GAMES, teams=[2, 2], strategy="adaptive")


@pytest.mark.parametrize("strategy", ["adaptive", "batch"])
def test_without_a_ttl_an_outlier_is_matched_in_the_end(strategy):
    events = [solo("far", 1e6)] + [solo(str(n), 0, 10 * n + 1) for n in range(600)]
    made = matches(events, **GAMES | {"ttl": math.inf}, teams=[2, 2], strategy=strategy)
    assert 3600 <= next(match.time for match in made if "far" in match.requests) < 5000


def test_without_a_ttl_a_lone_group_is_matched_once_the_traffic_has_stopped():
    events = [solo(str(n), 1000 * n) for n in range(4)]
    (match,) = matches(events, teams=[2, 2], delay="log", strategy="adaptive")
    assert match.time == 10


@pytest.mark.parametrize("strategy", ["adaptive", "immediate"])
def test_a_large_match_is_found_in_a_crowd(strategy):
    fields = {"latencies": {"eu": 20, "us": 30}, "side": "b"}
    crowd = [party(str(n), *[1500 + n % 9] * (1 + n % 3), **fields) for n in range(300)]
    settings = GAMES | {"teams": [1, 40], "sides": ["a", "b"], "regions": {"weight": 1}}
    (match,) = matches([*crowd, solo("boss", 1500, 1, side="a")], **settings, strategy=strategy)
    assert match.time < 10


def test_parties_of_four_get_the_few_solo_players():
    events = []
    for turn in range(60):  # each solo player is needed, and the solos would suit one another best
        events += [party(f"p{turn}-{n}", *[1560] * 4, time=60 * turn + n) for n in range(10)]
        events += [solo(f"s{turn}-{n}", 1500, 60 * turn - 20 + n) for n in range(10)]
    events.sort(key=lambda event: event["time"])
    ends = decide(events, **GAMES, teams=[5, 5], strategy="adaptive")
    assert sum(d.type != "match" for d in ends) <= 10


def test_a_rare_role_is_not_wasted():
    events = []
    for turn in range(60):  # the tanks can also deal damage, and are nearer to one another
        kinds = [(["tank", "damage"], 1500)] * 4 + [(["damage"], 1560)] * 4
        events += [
            solo(f"{turn}-{n}", x, 30 * turn + n, roles=roles) for n, (roles, x) in enumerate(kinds)
        ]
    settings = GAMES | {"teams": [2, 2], "roles": {"tank": 1, "damage": 1}, "strategy": "adaptive"}
    assert sum(d.type != "match" for d in decide(events, **settings)) <= 0.05 * len(events)


@EVERY_STRATEGY
def test_a_rare_role_is_found_beyond_a_crowd(strategy):
    crowd = [solo(f"d{n}", 1500 + n % 3, roles=["damage"]) for n in range(400)]
    tanks = [solo("t1", 1490, 1, roles=["tank"]), solo("t2", 1520, 2, roles=["tank"])]
    settings = GAMES | {"teams": [2, 2], "roles": {"tank": 1, "damage": 1}, "strategy": strategy}
    (match,) = matches(crowd + tanks, **settings)
    assert (match.requests[2:], match.roles[2:]) == (["t1", "t2"], [["tank"], ["tank"]])


@EVERY_STRATEGY
def test_with_fair_the_longest_waiters_go_first(strategy):
    events = [solo(f"r{n}", 0, 10, side="rider", since=9 - n) for n in range(5)]
    events.append(solo("d", 0, 11, side="driver"))
    settings = {"teams": [1, 2], "sides": ["driver", "rider"], "fair": True, "strategy": strategy}
    assert matches(events, **settings)[0].teams == [["d"], ["r3", "r4"]]
