import os
from contextlib import asynccontextmanager

import anyio
import pytest

from broker import LIGHT_JVM, Broker, missing_tool
from cluster import Cluster
from streammatch.config import build_specs, load_config
from streammatch.kafka.daemon import serve_kafka
from streammatch.runtime.monitor import Monitor


@pytest.fixture(scope="session")
def java():
    if tool := missing_tool():
        message = f"NOT TESTED ON KAFKA: `{tool}` is not installed"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(message)


@pytest.fixture(scope="session")
def broker(java):
    with Broker(jvm=LIGHT_JVM) as broker:
        yield broker


@pytest.fixture
def cluster(broker, tmp_path):
    with Cluster(broker.address, tmp_path) as cluster:
        yield cluster


@pytest.fixture
def embedded(cluster):
    """Runs a daemon inside the test's own loop, where its clock and its steps can be steered."""

    @asynccontextmanager
    async def daemon(**options):
        config, monitor, stop = load_config(cluster.config), Monitor(), anyio.Event()

        async def run():
            await serve_kafka(config, build_specs(config), monitor, stop, **options)

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(run)
            yield monitor
            stop.set()

    return daemon
