"""`vrjax devices`."""

import typer

import vrjax as vr
from vrjax.cli.output import Json, Output


def devices(as_json: Json = False) -> None:
    """Compare an accelerator's results with the CPU's, and print both speeds. The exit status is 1 if they differ."""
    result = vr.compare_devices(progress=True)
    Output(as_json=as_json).print(result)
    raise typer.Exit(0 if result.agree else 1)
