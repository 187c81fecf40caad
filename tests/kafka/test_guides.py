"""The commands of the README and the guides, run as they stand, against the output shown."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from broker import free_port
from cluster import eventually
from kafka_setup import require
from support import ROOT

pytestmark = [pytest.mark.kafka, pytest.mark.cluster]

PAGES = ["README.md", *sorted(f"docs/guides/{p.name}" for p in (ROOT / "docs/guides").glob("*.md"))]
# A reader takes a moment before the next command.
UNTIL_READY = "until curl -sf localhost:9464/readyz >/dev/null; do kill -0 $!; sleep 0.1; done"


def blocks(page):
    """Each block of commands with a pattern for what it prints, in which … is anything."""
    found = re.findall(
        r"```sh\n(.*?)```(?:\s*(?:[^\n]*:\n\n)?```text\n(.*?)\n```)?", page.read_text(), re.S
    )
    for commands, shown in found:
        if not commands.startswith("make"):  # CI is that
            parts = (re.escape(part.strip("\n")) for part in shown.split("…"))
            waiting = re.sub(r"(?m) &( +#.*)?$", f" &\n{UNTIL_READY}", commands)
            yield waiting, re.compile(".*?".join(parts), re.S)


@pytest.mark.parametrize("page", PAGES)
def test_the_commands_run_and_print_what_is_shown(page, broker, tmp_path):
    require("curl"), require("kcat")
    shutil.copytree(ROOT / "docs/examples", tmp_path / "docs/examples")
    port, output = free_port(), tmp_path / "output"
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "STREAMMATCH_HTTP__PORT": str(port),
        "no_proxy": "*",
    }
    with (
        output.open("ab") as sink,
        subprocess.Popen(
            ["bash", "-e", "-o", "pipefail"],
            stdin=subprocess.PIPE,
            stdout=sink,
            stderr=sink,
            cwd=tmp_path,
            env=environment,
            start_new_session=True,
        ) as shell,
    ):

        def has_printed(pattern, start):
            assert shell.poll() is None, output.read_text()
            return pattern.search(output.read_text(), start)

        try:
            for commands, shown in blocks(ROOT / page):
                if "[kafka" in commands:
                    commands = f"export STREAMMATCH_KAFKA__BOOTSTRAP={broker.address}\n{commands}"
                here = commands.replace("9464", str(port)).replace("127.0.0.1:9092", broker.address)
                start = len(output.read_text())
                shell.stdin.write(f"{{\n{here}}} </dev/null\necho the block has run\n".encode())
                shell.stdin.flush()
                for pattern in (re.compile("the block has run"), shown):
                    try:
                        eventually(lambda p=pattern, s=start: has_printed(p, s), seconds=60)
                    except AssertionError:
                        pytest.fail(f"{commands}\nprinted\n{output.read_text()[start:]}")
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
