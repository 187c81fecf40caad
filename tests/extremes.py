"""Hypothesis strategies for pools and event sequences that are legal, but extreme."""

import sys

from hypothesis import strategies as st

from streammatch.strategies.registry import strategy_names

_LARGEST = sys.float_info.max
_OWNERS = st.sampled_from("wxyz")
_SPANS = st.sampled_from([0, 0, 0, 5e-324, 1e-9, 1e-6, 0.01, 1, 1, 7.5, 60, 3600, 1e7, 3e10])
_COORDINATES = st.sampled_from([0, 0, 1, 2.5, 10, 1500, 5e-324, 1e-9, 1e9, 1e15, -1e15])
_AMOUNTS = st.sampled_from([1e-9, 1e-3, 1, 1, 30, 30, 1e6, 1e15])
_LOCATIONS = {
    "point": st.none(),
    "line": _COORDINATES | st.floats(-100, 100),
    "euclidean": st.lists(_COORDINATES, min_size=2, max_size=2)
    | st.lists(_COORDINATES, min_size=1, max_size=5),
    "geo": st.fixed_dictionaries(
        {
            "lat": st.sampled_from([-90, 1e-300, 40, 40.001, 90]),
            "lon": st.sampled_from([-180, 0, 1e-9, 180]),
        }
    ),
    "tree": st.sampled_from("abc"),
}
_TREE = [["root", "a", 1e15], ["root", "fork", 2], ["fork", "b", 0], ["fork", "c", 1e-9]]
_DELAYS = st.one_of(
    st.fixed_dictionaries({"kind": st.just("log"), "scale": _AMOUNTS}),
    st.fixed_dictionaries({"kind": st.just("linear"), "slope": _AMOUNTS}),
    st.fixed_dictionaries(
        {
            "kind": st.just("power"),
            "scale": _AMOUNTS,
            "exponent": st.sampled_from([0.01, 0.5, 0.99]),
        }
    ),
    st.just({"kind": "piecewise", "slopes": [1e6, 1, 1e-9], "lengths": [1e-9, 5]}),
)
_OPTIONS = {
    "batch": {"interval": st.sampled_from([1e-3, 1, 1e9]), "widen": st.sampled_from([0, 1e9])},
    "threshold": {"base": st.sampled_from([0, 1e15]), "factor": st.sampled_from([0, 1e-9, 1e9])},
    "counters": {"scale": st.sampled_from([1e-6, 1e6]), "cell": st.sampled_from([1e-9, 1e9])},
}
_TEAMS = st.sampled_from(
    [
        {"teams": [2, 2], "premade_cost": 1e15, "max_spread": 1e9},
        {"teams": [3], "smallest": [1], "empty_seat_cost": 1e15, "regions": {"weight": 1e15}},
        {"teams": [2, 2], "smallest": [1, 1], "roles": {"x": 1, "y": 1}, "fair": True},
        {"teams": [1, 2], "regions": {"max_latency": 0}},
    ]
)
_ABILITIES = {
    "roles": st.lists(st.sampled_from("xy"), max_size=2),
    "latencies": st.dictionaries(st.sampled_from("eu"), st.sampled_from([0, 1e-300, 1e15])),
}


@st.composite
def histories(draw, longest=40):
    """A pool's settings, and events for it in time order."""
    name, metric = draw(st.sampled_from(strategy_names())), draw(st.sampled_from([*_LOCATIONS]))
    settings = draw(
        st.fixed_dictionaries(
            {
                "strategy": st.fixed_dictionaries(
                    {"name": st.just(name)}, optional=_OPTIONS.get(name, {})
                ),
                "metric": st.fixed_dictionaries({"kind": st.just(metric), "weight": _AMOUNTS}),
                "delay": _DELAYS,
            },
            optional={
                "sides": st.just(["l", "r"]),
                "ttl": _AMOUNTS,
                "unmatched_cost": _AMOUNTS,
                "cooldown": _AMOUNTS,
                "overlap": st.just(["maps"]),
            },
        )
    )
    if metric == "tree":
        settings["metric"]["edges"] = _TREE
    if name in ("adaptive", "batch", "immediate") and draw(st.booleans()):
        settings |= draw(_TEAMS)
    member = st.fixed_dictionaries({"location": _LOCATIONS[metric]}, optional=_ABILITIES)
    request = st.fixed_dictionaries(
        {"side": st.sampled_from("lr"), "location": _LOCATIONS[metric]},
        optional={
            "pool": st.sampled_from(["default", "default", "other"]),
            "since": _SPANS,
            "ttl": st.sampled_from([5e-324, 1e-6, 1, 600, 9.9e10, 1e11, 1e300, _LARGEST]),
            "owner": _OWNERS,
            "avoid": st.lists(_OWNERS, max_size=3),
            "max_distance": st.sampled_from([0, 5e-324, 3, 1e15, _LARGEST]),
            "members": st.lists(member, min_size=1, max_size=2),
            "overlap": st.fixed_dictionaries({"maps": st.lists(st.sampled_from("pq"))}),
            **_ABILITIES,
        },
    )
    cancel = st.fixed_dictionaries(
        {"type": st.just("cancel"), "owner": _OWNERS},
        optional={"id": st.integers(0, longest).map(str)},
    )
    steps = st.tuples(_SPANS, st.one_of(request, request, request, cancel), st.integers(1, 5))
    time, events = draw(st.sampled_from([0, 0, 1.7e9, -9e10, 9e10])), []
    for gap, fields, repeats in draw(st.lists(steps, min_size=1, max_size=longest)):
        for _ in range(repeats if repeats > 3 else 1):
            time = min(time + gap, 9.9e10)
            event = {"time": time, **fields}
            if "type" not in fields:
                event["id"] = str(len(events))
            if "since" in fields:
                event["since"] = max(time - fields["since"], -9.9e10)
            events.append(event)
    return settings, events
