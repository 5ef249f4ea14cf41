import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

SLOW_WRITE = """
import sys, time
from vrjax.interrupts import exit_on_interrupt
from vrjax.io.files import atomic_write
exit_on_interrupt()
with atomic_write("result") as file:
    file.write(b"half")
    print("Writing", file=sys.stderr, flush=True)
    time.sleep(60)
"""


def interrupted(arguments, after, wait):
    """The status and the rest of standard error, after Ctrl-C some seconds past a line there."""
    with subprocess.Popen(
        [sys.executable, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        next(line for line in process.stderr if after in line)
        time.sleep(wait)
        process.send_signal(signal.SIGINT)
        rest = process.communicate(timeout=60)[1]
    return process.returncode, rest


def test_an_interrupted_write_leaves_the_old_file_and_no_other():
    Path("result").write_text("old")
    assert interrupted(["-c", SLOW_WRITE], "Writing", 0) == (130, "interrupted\n")
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("result", "old")]


@pytest.mark.slow
def test_an_interrupt_ends_a_solve_that_would_take_minutes():
    command = "-m vrjax map --method resolved --radius 13.33m --length 6mm --refinement 1.5"
    status, rest = interrupted(command.split(), "solving", 8)
    assert (status, [line for line in rest.splitlines() if " s  " not in line]) == (130, ["interrupted"])
    assert not list(Path().iterdir())
