"""The example of docs/writing-a-strategy.md, installed and used just as the page says."""

import json
import re
import sys
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from streammatch import ConfigError, Matcher
from streammatch.cli.main import make_app
from streammatch.testing import SCENARIOS, TEAM_SCENARIOS, check_strategy

GUIDE = (Path(__file__).parents[2] / "docs" / "writing-a-strategy.md").read_text(encoding="utf-8")
PLUGIN, TEAM_PLUGIN, ITS_TEST = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
PYPROJECT, CONFIG = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", GUIDE, re.DOTALL))


@pytest.fixture(autouse=True)
def entry_points(tmp_path, monkeypatch):
    """Lay the package out as an installer does."""
    (tmp_path / "patient.py").write_text(PLUGIN)
    info = tmp_path / "patient-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: patient\nVersion: 1.0\n")
    [(group, points)] = PYPROJECT["project"]["entry-points"].items()
    lines = [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines) + "\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield info / "entry_points.txt"
    sys.modules.pop("patient", None)


def test_a_config_chooses_it():
    matcher = Matcher.from_config(CONFIG)
    assert matcher.submit({"id": "a"}, 0) + matcher.submit({"id": "b"}, 1) == []
    assert [(d.requests, d.time) for d in matcher.advance(9)] == [(["a", "b"], 2)]


def test_it_passes_the_guides_own_test():
    names = {}
    exec(ITS_TEST, names)
    for scenario in SCENARIOS[6:12]:
        names["test_conforms"](scenario)


def test_its_team_example_conforms():
    names = {}
    exec(TEAM_PLUGIN, names)
    for scenario in TEAM_SCENARIOS[::2]:
        check_strategy(names["Huddle"], scenario, events=60)


def test_a_team_pool_refuses_the_example_for_pairs():
    with pytest.raises(ConfigError, match="does not make one-sided teams of 2v2; these do: adapt"):
        Matcher.from_config({"defaults": CONFIG["defaults"] | {"teams": [2, 2]}})


def test_compare_tunes_it_and_survives_a_broken_plugin(entry_points, tmp_path):
    entry_points.write_text(entry_points.read_text() + "broken = patient:Missing\n")
    log = tmp_path / "log.jsonl"
    log.write_text("".join(json.dumps({"id": str(n), "time": n}) + "\n" for n in range(6)))
    result = CliRunner().invoke(make_app(), ["compare", str(log), "--tune", "--json"])
    report = json.loads(result.stdout)
    patient = report["strategies"]["patient"]
    assert patient["cost"] == pytest.approx(report["optimum"]["cost"])
    assert patient["cost"] < patient["untuned_cost"]
    assert "does not load" in report["failed"]["broken"]
    assert "broken failed" in result.stderr
