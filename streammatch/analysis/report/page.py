"""A comparison as one web page that loads nothing and runs nothing."""

from html import escape
from importlib.resources import files
from string import Template

from streammatch.analysis.comparison import Comparison
from streammatch.analysis.report.plots import plots
from streammatch.analysis.report.tables import (
    Rows,
    config_lines,
    pool_rows,
    ratio_text,
    strategy_rows,
    team_tables,
    tuned_settings,
)
from streammatch.errors import printable


def as_html(comparison: Comparison, log_name: str) -> str:
    template = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    winner, pools = comparison.winner, pool_rows(comparison)
    notes = [*comparison.notes(), *tuned_settings(comparison)]
    return template.substitute(
        plots(comparison),
        log=_text(log_name),
        verdict=_text(_verdict(comparison)),
        table=_table(strategy_rows(comparison)),
        teams=_teams(comparison),
        notes="".join(f"<li>{_text(note)}</li>" for note in notes),
        pools=f"<h2>Cost of the costliest pools</h2>{_table(pools)}" if len(pools) > 2 else "",
        config=escape(config_lines(comparison, comparison.runs[winner])) if winner else "",
    )


def _verdict(comparison: Comparison) -> str:
    verdict = f"{comparison.optimum.requests:,} requests."
    if (winner := comparison.winner) is None:
        return verdict
    ratio = comparison.ratio(comparison.runs[winner].outcome.cost)
    limit = "at no more than" if comparison.optimum.caveats else "at"
    least = "best found offline" if comparison.optimum.is_searched else "optimum"
    if comparison.optimum.ignored:
        limit, least = "at", "offline yardstick"
    margin = "" if ratio is None else f", {limit} {ratio_text(ratio)} times the {least}"
    return f"{verdict} The cheapest strategy is {winner}{margin}."


def _teams(comparison: Comparison) -> str:
    tables = "<br>".join(map(_table, team_tables(comparison)))
    aside = (
        "Spread is a match's widest distance, and gap that between its teams' means; unweighted."
    )
    return tables and f'<h2>Players in teams</h2>{tables}<p class="aside">{aside}</p>'


def _text(text: str) -> str:
    return escape(printable(text))


def _table(rows: Rows) -> str:
    head = "".join(f"<th>{_text(cell)}</th>" for cell in rows[0])
    body = "".join(
        f"<tr>{''.join(f'<td>{_text(cell)}</td>' for cell in row)}</tr>\n" for row in rows[1:]
    )
    return f"<div><table><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table></div>"
