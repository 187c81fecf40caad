"""The program as a user runs it."""

import csv
import json
import signal
import subprocess
import sys
import tomllib

import jsonschema
import pytest

from broker import free_port
from cluster import eventually
from support import PROGRAM, REAL_LOGS, command, json_lines

HOSTILE = "[red]<b>\n\x1b[2Jx"


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.jsonl"
    path.write_text(
        '{"id": "a", "time": 1}\noops\n{"id": "b", "time": 2}\n{"id": "c", "time": 3}\n'
    )
    return path


@pytest.mark.skipif(not REAL_LOGS.is_dir(), reason="the real logs are not here")
@pytest.mark.parametrize("name", ["chess-blitz", "chess-all", "taxi", "bikes", "manhattan"])
@pytest.mark.cluster  # slow
def test_a_real_log_ends_each_request_once_and_always_alike(name):
    path = REAL_LOGS / f"{name}.csv"
    arguments = ("replay", path, "-c", path.with_suffix(".toml"), "--strategy", "counters")
    first, second = command(*arguments), command(*arguments)
    assert first.stdout == second.stdout
    ended = [id for decision in json_lines(first.stdout) for id in decision["requests"]]
    assert sorted(ended) == sorted(
        row["id"] for row in csv.DictReader(path.read_text().splitlines())
    )


def test_replay_goes_on_after_a_bad_line_unless_strict(log):
    result = command("replay", log, "--strategy", "immediate")
    decisions = json_lines(result.stdout)
    assert sorted(d["type"] for d in decisions) == ["match", "rejected", "unmatched"]
    assert [d["line"] for d in decisions if d["type"] == "rejected"] == [2]
    assert (result.returncode, "1 malformed" in result.stderr) == (0, True)
    strict = command("replay", log, "--strict")
    assert (strict.returncode, "line 2" in strict.stderr) == (1, True)


def test_pacing_changes_no_decision(log):
    assert command("replay", log, "--speed", 50).stdout == command("replay", log).stdout


def test_exit_statuses(log, tmp_path):
    config = tmp_path / "config.toml"
    config.write_text("[defaults]\ntll = 1")
    for name in ("check", "run", "record"):
        result = command(name, "-c", config)
        assert (result.returncode, "defaults.tll" in result.stderr) == (2, True)
    assert command("replay", log, "--speed", 0).returncode == 2
    assert command("replay", log, "--to-kafka").returncode == 2
    assert command("replay", tmp_path / "absent.csv").returncode == 1


def test_a_broker_that_cannot_be_reached_is_named(tmp_path):
    address, config = f"127.0.0.1:{free_port()}", tmp_path / "config.toml"
    config.write_text(f'[kafka]\nbootstrap = "{address}"\nconnect_timeout = 0.3')
    result = command("run", "-c", config)
    assert (result.returncode, f"cannot reach Kafka at {address}" in result.stderr) == (1, True)


@pytest.mark.parametrize("kind", ["games", "rides", "queue"])
def test_check_shows_waits_and_the_schemas_fit(kind, tmp_path):
    config, log = tmp_path / "config.toml", tmp_path / "log.jsonl"
    config.write_text(command("init", kind).stdout)
    assert "paired after" in command("check", "-c", config).stdout
    log.write_text(command("generate", "cancels", "-c", config, "-n", 40).stdout)
    documents = {
        "config": [tomllib.loads(config.read_text())],
        "event": json_lines(log.read_text()),
        "decision": json_lines(command("replay", log, "-c", config).stdout),
    }
    for name, schema in json.loads(command("schema").stdout).items():
        validator = jsonschema.Draft202012Validator(schema)
        assert documents[name]
        assert [error for each in documents[name] for error in validator.iter_errors(each)] == []
        assert not validator.is_valid({"defaults": {"ttl": "soon"}})


def test_run_waits_for_timers_at_the_end_of_its_input():
    events = [{"id": "a", "ttl": 0.3}, *({"id": id, "pool": "p", "owner": "x"} for id in "bc")]
    result = command("run", "--strategy", "counters", input="\n".join(map(json.dumps, events)))
    assert [d["type"] for d in json_lines(result.stdout)] == ["expired", "unmatched", "unmatched"]


def test_run_can_be_inspected_and_loses_nobody_on_sigterm():
    port, pipes = free_port(), dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*PROGRAM, "run", "--http", str(port)], text=True, **pipes) as daemon:
        print(json.dumps({"id": HOSTILE, "pool": HOSTILE}), file=daemon.stdin, flush=True)
        url = ("--url", f"127.0.0.1:{port}")
        eventually(lambda: command("status", HOSTILE, *url).returncode == 0)
        shown = command("status", *url).stdout + command("status", HOSTILE, *url).stdout
        assert (shown.count("[red]<b>\\n\\x1b[2Jx"), "\x1b" in shown) == (3, False)
        assert command("status", "nobody", *url).returncode == 1
        daemon.send_signal(signal.SIGTERM)
        assert daemon.wait(60) == 0
        assert [d["type"] for d in json_lines(daemon.stdout.read())] == ["unmatched"]
    assert "no daemon answers" in command("status", *url).stderr


@pytest.mark.parametrize("form", ["text", "json"])
def test_a_log_line_stays_one_line(form):
    code = (
        "import logging; from streammatch.config.models import Logging;"
        "from streammatch.runtime.process import configure_logging;"
        f"configure_logging(Logging(format={form!r})); logging.warning('%s', {HOSTILE!r})"
    )
    logged = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert (logged.count("\n"), "\x1b" in logged, "[red]<b>\\n" in logged) == (1, False, True)


def test_help_imports_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", "-m", "streammatch", "--help"]
    imported = subprocess.run(arguments, capture_output=True, text=True).stderr
    assert "typer" in imported
    assert [name for name in ("numpy", "pydantic", "aiokafka") if name in imported] == []


def test_the_demo_matches_live_and_ends_with_a_comparison():
    result = command("demo", "--seconds", 1, "--strategy", "immediate")
    assert (result.returncode, "match " in result.stdout, "optimum" in result.stdout) == (
        0,
        True,
        True,
    )
