import math

import numpy as np
import pytest

from streammatch import ConfigError
from streammatch.config import build_specs, load_config
from streammatch.costs.pieces import Pieces


def built(delay):
    return build_specs(load_config({"defaults": {"delay": delay}})).default.delay


def stand_in(pieces, wait):
    index = 0
    while wait > (piece := pieces.get(index)).start + piece.length:
        index += 1
    return (pieces.get(index - 1).total if index else 0) + piece.slope * (wait - piece.start)


DELAYS = {
    "log": ({"kind": "log", "scale": 30}, lambda t: 30 * math.log1p(t / 30)),
    "root": ({"kind": "power", "exponent": 0.5, "scale": 4}, lambda t: 2 * math.sqrt(t)),
    "nearly straight": ({"kind": "power", "exponent": 0.999}, lambda t: t**0.999),
    "linear": ({"kind": "linear", "slope": 3}, lambda t: 3 * t),
    "gentle pieces": (
        {"kind": "piecewise", "slopes": [1, 0.9, 0.2, 0.19, 0.01], "lengths": [1, 2, 30, 5]},
        lambda t: np.interp(t, [0, 1, 3, 33, 38, 38 + 1e9], [0, 1, 2.8, 8.8, 9.75, 9.75 + 1e7]),
    ),
    "function": (lambda t: 1 - math.exp(-t) + 0.001 * t,) * 2,
    "steep function": (math.sqrt,) * 2,
    "imported": ({"kind": "python", "function": "math:log1p"}, math.log1p),
}


@pytest.mark.parametrize("name", DELAYS)
def test_the_stand_in_is_within_a_factor_of_two(name):
    setting, true_cost = DELAYS[name]
    delay = built(setting)
    pieces = Pieces(delay)
    for wait in np.geomspace(0.01, 1e8, 500).tolist():
        cost, below = delay.cost(wait), stand_in(pieces, wait)
        assert cost == pytest.approx(true_cost(wait))
        assert below <= cost * (1 + 1e-9)
        assert cost <= 2 * below * (1 + 1e-5)
    index = 0
    while pieces.get(index).length != math.inf:
        assert pieces.get(index).slope >= 2 * pieces.get(index + 1).slope > 0
        index += 1


def test_the_pieces_of_the_logarithm():
    pieces = [Pieces(built("log")).get(index) for index in range(3)]
    assert [p.slope for p in pieces] == pytest.approx([0.5, 0.142334, 0.040518], abs=1e-6)
    assert [p.length for p in pieces] == pytest.approx([2.512862, 8.827340, 31.009231], abs=1e-6)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (lambda t: min(t, 5 + t / 10) + max(0, t - 100), r"not concave.* t = (9[6-9]|10[01])"),
        (lambda t: min(t, 60), r"stops rising at t = 6[01].*tail slope"),
        (lambda t: 1 + t, "at t = 0 must be 0"),
        (math.log, "fails at t = 0"),
        ({"kind": "piecewise", "slopes": [1, 0], "lengths": [5]}, "tail slope"),
        ({"kind": "piecewise", "slopes": [1, 2], "lengths": [5]}, "rises at t = 5"),
        ({"kind": "piecewise", "slopes": [1, 0.5], "lengths": [5, 5]}, "need 1 lengths"),
        ({"kind": "linear", "slope": 0}, "tail slope"),
    ],
)
def test_what_is_not_a_concave_delay_is_refused(delay, message):
    with pytest.raises(ConfigError, match=f"defaults.delay: .*{message}"):
        built(delay)
