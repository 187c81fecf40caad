import random
from itertools import combinations

import pytest

from streammatch.strategies.matching.line import best_on_line


def brute_force(gains, left):
    if len(left) < 2:
        return 0.0
    first, *rest = left
    paired = (gains[first, n] + brute_force(gains, [m for m in rest if m != n]) for n in rest)
    return max(brute_force(gains, rest), *paired)


def test_the_sweep_agrees_with_brute_force():
    draw = random.Random(2)
    for _ in range(300):
        positions = sorted(float(draw.randrange(12)) for _ in range(draw.randrange(9)))
        values = [draw.choice([0.0, draw.uniform(-1, 4)]) for _ in positions]
        everyone = list(range(len(positions)))
        gains = {
            (v, w): values[v] + values[w] - (positions[w] - positions[v])
            for v, w in combinations(everyone, 2)
        }
        pairs = best_on_line(positions, values)
        assert len({v for pair in pairs for v in pair}) == 2 * len(pairs)
        assert sum(gains[pair] for pair in pairs) == pytest.approx(brute_force(gains, everyone))
