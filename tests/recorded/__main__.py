"""The JSON of the manual's commands beside that of a release: `python -m tests.recorded [--record] FILE`.

It lists each key that is lost and each number that has moved, and exits with 1 if there is any. The input is synthetic.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.manual import PAGES, shell_commands, users_environment, write_inputs

UNSTEADY = {"version", "evaluations"}


def printed(commands, folder):
    """Each command's JSON, or None if it refuses. They run in order, since some read what others saved."""
    for command in commands:
        print(command, file=sys.stderr, flush=True)
        words = command.partition("#")[0] + " --json"
        done = subprocess.run(words, shell=True, cwd=folder, env=users_environment(folder), capture_output=True)
        yield command, json.loads(done.stdout) if done.stdout else None


def scalars(value, path=""):
    """By their paths. A list of over ten is a curve or a table, which the numbers beside it sum up."""
    if isinstance(value, dict):
        items = [(key, each) for key, each in value.items() if key not in UNSTEADY]
    elif isinstance(value, list):
        items = list(enumerate(value)) if len(value) <= 10 else []
    else:
        return {} if isinstance(value, str) else {path: value}
    return {name: each for key, item in items for name, each in scalars(item, f"{path}/{key}").items()}


def changes(then, now, tolerance):
    for path, old in then.items():
        new = now.get(path, "lost")
        are_numbers = all(isinstance(each, float | int) for each in (old, new))
        if not (math.isclose(old, new, rel_tol=tolerance) if are_numbers else old == new):
            yield f"  {path}: {old} → {new}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--record", action="store_true", help="write the file, at a release")
    parser.add_argument("--tolerance", type=float, default=1e-3, help="relative")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(folder := Path(scratch))
        if given.record:
            commands = [each for page in PAGES for each in shell_commands(page) if "devices" not in each]
            lines = [json.dumps([command, scalars(found)]) for command, found in printed(commands, folder)]
            given.file.write_text("\n".join(lines) + "\n")
            sys.exit(0)
        commands, record = zip(*map(json.loads, given.file.read_text().splitlines()), strict=True)
        has_changed = False
        for (command, found), then in zip(printed(commands, folder), record, strict=True):
            if moved := list(changes(then, scalars(found), given.tolerance)):
                print(command, *moved, sep="\n", flush=True)
                has_changed = True
        sys.exit(has_changed)
