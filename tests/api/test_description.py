"""Schemathesis, against the daemon's own description."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.cluster

POOLS = """
[defaults]
accept_within = 1
ranges = true
metric = "line"
default_location = 0
strategy = "immediate"
"""
# Whether a well-formed event fits its pool is not for a schema to say. The stream has no end, and
# has tests of its own.
SETTINGS = """
[checks]
positive_data_acceptance.enabled = false
use_after_free.enabled = false  # a cancelled request's outcome stays readable
ensure_resource_availability.enabled = false  # not every event that is posted makes a request
[[operations]]  # a field that a pool does not read is ignored, whatever it holds
include-operation-id = ["create", "update"]
checks.negative_data_rejection.enabled = false
[parameters]
wait = 0.01
"""


@pytest.mark.parametrize("token", [None, "open-sesame"])
def test_no_call_fails_or_departs_from_it(start, tmp_path, token):
    daemon = start(POOLS, api=f'token = "{token}"' if token else "")
    (tmp_path / "schemathesis.toml").write_text(SETTINGS)
    command = [sys.executable, "-m", "schemathesis.cli", "run", "--seed", "1", "-n", "25"]
    command += [f"http://127.0.0.1:{daemon.port}/openapi.json", "--exclude-path", "/v1/decisions"]
    command += ["--header", f"Authorization: Bearer {token}"] if token else []
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "Tested: 8" in result.stdout
