"""`vrjax peak`."""

from pathlib import Path
from typing import Annotated

import typer

import vrjax as vr
from vrjax.cli.command import command
from vrjax.cli.options import (
    Text,
    option,
    span_of,
    switch,
    tell,
    value_of,
    warn_of_unused,
)
from vrjax.cli.output import Output
from vrjax.cli.reading import AmorphousWindow, FileOptions
from vrjax.cli.set_up import POTENTIAL, SetUpOptions


@command(*POTENTIAL, "curvature_shape")
def peak(
    set_up: SetUpOptions,
    files: FileOptions,
    output: Output,
    run: Annotated[list[Path], typer.Argument(help="A histogram or events. Several files are one run.")],
    amorphous_window: AmorphousWindow = None,
    span: Annotated[Text, option("The deflections among which to look for the peak.", "LOW:HIGH", "--range")] = None,
    subtract_amorphous: Annotated[
        bool, switch("--subtract-amorphous", "Count the angle from the peak in --amorphous-window.")
    ] = False,
    append: Annotated[
        Path | None, option("Add the peak to this table for `vrjax fit`. Needs --radius.", "TABLE")
    ] = None,
    name: Annotated[Text, option("Of the new row. The default is the file's.", "NAME", "--name")] = None,
    systematic: Annotated[Text, option("The new row's systematic error, like 0.4urad.", "ANGLE")] = None,
) -> None:
    """Measure a peak by a Gaussian within two sigma, and plot it in vrjax-peak/. A ROOT file alone is listed."""
    from vrjax.io.formats import Format, format_of
    from vrjax.io.root.files import Contents

    set_up.refuse((*POTENTIAL[:-1], "curvature_shape"), "to a peak, which is measured without a model")
    warn_of_unused("by a peak, which is measured without a model", model=set_up.model)
    is_alone = not (files.given() or append or span or amorphous_window or run[1:])
    if is_alone and run[0].exists() and format_of(run[0]) is Format.ROOT:
        return output.print(Contents(run[0]))
    if not append:
        warn_of_unused("without --append", name=name, systematic=systematic)
    folder = output.folder("peak", [*run, append])
    windows = {"search": span_of(span, "--range"), "amorphous_window": span_of(amorphous_window, "--amorphous-window")}
    result = vr.measure_run_peak(
        run, set_up.stated, subtract_amorphous=subtract_amorphous, **windows | files.keywords()
    )
    if append:
        vr.append_peak(append, result, name, value_of(systematic, "systematic", "incidence"))
        tell(f"added a row to {append}")
    folder.save_result(result)
    return output.print(result)
