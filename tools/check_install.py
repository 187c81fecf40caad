"""Install the package as users do, away from the checkout, and try it there.

The wheel must be compiled, pass the matcher's tests, and give the same bytes as the plain source.
From a git URL it is installed with no working compiler. Both take the committed files.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMPILED_TESTS = ("teams", "lifecycle", "costs", "matcher", "strategies", "kafka", "fuzz")
COMPILED_TESTS += ("cli/test_faults.py",)
STRATEGIES = ("adaptive", "counters", "batch", "threshold", "immediate")


def output(folder, *command, **environment):
    environment = os.environ | environment
    arguments = [*map(str, command)]
    done = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(arguments)} failed:\n{done.stdout[-4000:]}{done.stderr[-4000:]}")
    return done.stdout


def replays(folder, program):
    output(folder, program, "demo", "--seconds", 1)
    results = []
    for kind in ("games", "rides", "teams"):
        (folder / "config.toml").write_text(output(folder, program, "init", kind))
        config = ("--config", "config.toml")
        count = 300 if kind == "teams" else 2000
        log = output(folder, program, "generate", "cancels", *config, "--count", count, "--rate", 2)
        (folder / "log.jsonl").write_text(log)
        for strategy in ("adaptive", "batch", "immediate") if kind == "teams" else STRATEGIES:
            replay = (program, "replay", "log.jsonl", *config, "--strategy", strategy)
            results.append(output(folder, *replay))
    return results


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        output(folder, sys.executable, "-m", "venv", "venv")
        pip, program, pytest = (folder / "venv/bin" / n for n in ("pip", "streammatch", "pytest"))
        install = (pip, "install", "--constraint", ROOT / "constraints.txt")

        output(folder, *install, f"git+{ROOT.as_uri()}", CC="false")
        assert "(plain)" in output(folder, program, "--version")
        plain = replays(folder, program)
        print("from a git URL, without a compiler: demo and replay work", flush=True)

        output(folder, "git", "clone", ROOT, "clone")
        output(folder, pip, "wheel", "--no-deps", "./clone")
        output(folder, pip, "uninstall", "--yes", "streammatch")
        output(folder, *install, f"{next(folder.glob('*.whl'))}[test]")
        assert "(compiled)" in output(folder, program, "--version")
        assert replays(folder, program) == plain, "compiled and plain code decide differently"
        tests = [f"clone/tests/{part}" for part in COMPILED_TESTS]
        (folder / "clone/streammatch").rename(folder / "clone/hidden")  # so that it is not imported
        summary = output(folder, pytest, "-q", "-n", 2, "-m", "not kafka", *tests).splitlines()[-1]
        print(f"from a compiled wheel: the same decisions, and of its tests {summary}")


if __name__ == "__main__":
    main()
