import json
from types import SimpleNamespace

import pytest

from registry import Gate
from streammatch.config import load_config
from streammatch.errors import EventError
from streammatch.runtime.monitor import Monitor
from streammatch.topics.formats import TopicFormats


@pytest.fixture
def served():
    """A stand-in for a registry, for answers that a real one would not give. Set its `schemas`."""
    with Gate() as gate:
        gate.schemas = {}

        def answer(route, headers):
            found = gate.schemas.get(route.partition("?")[0])
            return (200 if found else 404), json.dumps(found or {"error_code": 40403}).encode()

        gate.answer = answer
        yield gate


@pytest.fixture
def topic(tmp_path):
    """Makes a reader of one record: it gives the event's fields, an `EventError`, or None."""

    def reader(mapping="", pools="", registry=None, monitor=None):
        path = tmp_path / "config.toml"
        registry = f"[kafka.registry]\n{registry}" if registry else ""
        path.write_text(f"[defaults]\n{pools}\n[kafka.topics.in]\n{mapping}\n{registry}")
        formats = TopicFormats(load_config(path))

        async def read(value, key=None, timestamp=1_700_000_000_000, **headers):
            value = json.dumps(value).encode() if isinstance(value, dict | list) else value
            fields = {"key": key, "headers": list(headers.items()), "timestamp": timestamp}
            record = SimpleNamespace(value=value, offset=7, **fields)
            [outcome] = await formats.read("in", 2, [record], monitor or Monitor())
            return outcome if isinstance(outcome, EventError | None) else json.loads(outcome)

        return read

    return reader
