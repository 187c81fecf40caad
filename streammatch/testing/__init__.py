"""The conformance suite: what every strategy must do, whichever test runner calls it.

@pytest.mark.parametrize("scenario", SCENARIOS)
def test_conforms(scenario):
    check_strategy(MyStrategy, scenario)
"""

from streammatch.testing.conformance import check_strategy
from streammatch.testing.scenarios import SCENARIOS, TEAM_SCENARIOS

__all__ = ["SCENARIOS", "TEAM_SCENARIOS", "check_strategy"]
