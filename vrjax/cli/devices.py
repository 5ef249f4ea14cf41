"""`vrjax devices`."""

from typing import Annotated

import typer

import vrjax as vr
from vrjax.cli.options import Texts, names_in, option
from vrjax.cli.output import Json, Output


def devices(
    only: Annotated[
        Texts, option("Only exact, averaged, resolved, maps, tracker, ring or radiation. It can be repeated.", "NAME")
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare an accelerator's results with the CPU's, and print both speeds. The exit status is 1 if they differ."""
    result = vr.compare_devices(progress=True, models=names_in(only) or None)
    Output(as_json=as_json).print(result)
    raise typer.Exit(0 if result.agree else 1)
