"""The least that a Python program does with a JSON Lines file: parse and print each line."""

import json
import sys


def main():
    write = sys.stdout.write
    with open(sys.argv[1], encoding="utf-8") as lines:  # noqa: PTH123 (pathlib is slow to import)
        for line in lines:
            write(json.dumps(json.loads(line)) + "\n")


main()
