"""The commands as one program, with their warnings and errors on standard error."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from vrjax.cli import design, devices, fit, maps, measure, peak, predict, radiation, scan, track, trajectory
from vrjax.cli.command import Command
from vrjax.cli.options import tell
from vrjax.errors import DataWarning, InputError, ModelWarning
from vrjax.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (fit.fit, predict.predict, trajectory.trajectory, peak.peak, scan.scan, design.design, track.track):
    app.command(cls=Command)(_command)
app.command("map", cls=Command)(maps.draw_map)
app.command(cls=Command)(measure.measure)
app.command(cls=Command)(radiation.radiation)
app.command()(devices.devices)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """A differentiable model of volume reflection in bent crystals. Options carry units, as in --radius 10m."""


def run(arguments: list[str] | None) -> None:
    # Importing and tracing make millions of lasting objects, which the collector would visit again and again, and
    # for half a second more at the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if "matplotlib" not in sys.modules:
        # Figures go to files, and a notebook's backend in the environment would stop Matplotlib from loading.
        os.environ["MPLBACKEND"] = "agg"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    told: set[str] = set()

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            tell(f"warning: {message}")

    with warnings.catch_warnings():
        for category in (DataWarning, ModelWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="vrjax")
        except InputError as error:
            tell(f"error: {error}")
            sys.exit(2)
