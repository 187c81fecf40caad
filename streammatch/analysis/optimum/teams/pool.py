"""One team pool's outcome."""

from collections.abc import Callable
from typing import NamedTuple

from streammatch.analysis.optimum.teams.exact import solve_exactly
from streammatch.analysis.optimum.teams.problem import Members, Priced, Problem
from streammatch.analysis.optimum.teams.search import Partition, groups_made_by
from streammatch.analysis.optimum.windows import Window
from streammatch.analysis.outcome import Outcome
from streammatch.config import Config, build_engine
from streammatch.domain.lineup import Lineup
from streammatch.matcher.ledger import Account, Ledger
from streammatch.matcher.spec import PoolSpec

_STARTS = ("adaptive", "batch", "immediate")


class Verdict(NamedTuple):
    is_exact: bool
    breaks_cooldown: bool


def add_team_pool(
    outcome: Outcome,
    name: str,
    windows: list[Window],
    config: Config,
    spec: PoolSpec,
    seconds_left: Callable[[], float],
) -> Verdict:
    problem = Problem([w for w in windows if w.request.due > w.request.entered], spec)
    groups = solve_exactly(problem, seconds_left)
    is_exact = groups is not None
    if groups is None:
        groups = _search(problem, name, config, seconds_left)
    return Verdict(is_exact, _bill(outcome, name, windows, spec, problem, groups))


def _search(
    problem: Problem, name: str, config: Config, seconds_left: Callable[[], float]
) -> dict[Members, Priced]:
    starts: list[Partition] = []
    for strategy in _STARTS:
        if not starts or seconds_left() > 0:
            engine = build_engine(config.with_strategy(strategy))
            starts.append(Partition(problem, groups_made_by(engine, name, problem)))
    best = min(starts, key=Partition.rank)
    best.improve(seconds_left)
    return best.groups


def _bill(
    outcome: Outcome,
    name: str,
    windows: list[Window],
    spec: PoolSpec,
    problem: Problem,
    groups: dict[Members, Priced],
) -> bool:
    """As the matcher would. Returns whether that breaks a cool-down."""
    arena, ledger = spec.arena(), Ledger()
    teamwork = arena.teamwork
    account = Account(ledger, name, 0.0, [], arena.billing, teamwork, ())
    assert teamwork is not None
    matched, breaks_cooldown = set(), False
    for numbers in sorted(groups, key=max):
        members, teams = [problem.requests[n] for n in numbers], groups[numbers].teams
        now = members[-1].entered
        breaks_cooldown |= teamwork.rules.objection(teams, now) is not None
        teamwork.rules.note_teams(teams, now)
        account.write_match(Lineup(teams, ""), now, None)
        matched.update(members)
    for window in windows:
        if (request := window.request) not in matched:
            end = max(window.leaves, request.entered)
            account.write_departure(request, "unmatched", end, "", None)
    outcome.add_decisions(ledger.decisions)
    return breaks_cooldown
