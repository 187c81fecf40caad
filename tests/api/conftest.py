import signal

import pytest

from cluster import Daemon


@pytest.fixture
def start(tmp_path):
    """Starts a daemon with the API, without Kafka. Its standard input has ended already."""
    daemons = []

    def start(pools='[defaults]\nstrategy = "immediate"', api="", **options):
        config = tmp_path / f"{len(daemons)}.toml"
        config.write_text(f"{pools}\n[api]\n{api}\n")
        daemons.append(Daemon(config, config.with_suffix(".log"), **options))
        return daemons[-1].ready()

    yield start
    for daemon in daemons:
        daemon.stop(signal.SIGKILL)
        assert '"level": "error"' not in daemon.log, daemon.log
