"""`vrjax measure`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import vrjax as vr
from vrjax.cli.command import command
from vrjax.cli.options import (
    Text,
    option,
    value_of,
    warn_of_unused,
)
from vrjax.cli.output import Output, Tables
from vrjax.cli.reading import FileOptions
from vrjax.cli.set_up import POTENTIAL, SetUpOptions


@command(*POTENTIAL, "curvature_shape")
def measure(
    set_up: SetUpOptions,
    files: FileOptions,
    output: Output,
    run: Annotated[list[Path], typer.Argument(help="Events or a 2-D histogram. Several files are one run.")],
    acceptance: Annotated[
        Text, option("The efficiency is for incidences within ± this. The default is θ_c/2.", "ANGLE")
    ] = None,
    alignment: Annotated[Text, option("The incidence at which the crystal is aligned.", "ANGLE")] = None,
    incoming_error: Annotated[Text, option("The incoming track's rms error of reading, like 3urad.", "ANGLE")] = None,
    resolution: Annotated[Text, option("The telescope's rms error of a deflection, like 5urad.", "ANGLE")] = None,
    table_formats: Tables = None,
) -> None:
    """Measure a crystal's efficiency, bend, reflection angle and torsion, and save them in vrjax-measure/.

    The beam sets the critical angle θ_c. The outline, the goniometer, the torsion and the bend are found unless their
    options give them. --window gives the incidences for the reflection angle. --length adds the dechanneling
    length and the figures of a perfect crystal. --divergence is for a screen, which sees no incoming track.
    """
    set_up.refuse((*POTENTIAL, "curvature_shape"), "to a data sheet, which needs no model")
    stated = set_up.stated
    length, radius = stated.value("length"), stated.value("radius")
    warn_of_unused("by a data sheet", radius=None if length else set_up.radius)
    folder = output.folder("measure", run)
    formats = folder.table_formats(table_formats)
    options: dict[str, Any] = files.keywords() | {"goniometer_sign": files.goniometer_sign}
    sheet = vr.measure(
        run,
        set_up.beam(),
        acceptance=value_of(acceptance, "acceptance", "incidence"),
        alignment=value_of(alignment, "alignment", "incidence"),
        material=stated._or_usual("material"),
        plane=stated._or_usual("plane"),
        length=length,
        bend=length / radius if length and radius else stated.bending_angle,
        incoming_error=value_of(incoming_error, "incoming_error", "incidence"),
        resolution=value_of(resolution, "resolution", "incidence"),
        progress=True,
        **options,
    )
    for setting in (sheet.setting, sheet.map.setting or {}):
        setting["defaults"] = set_up.notes()["defaults"]
    folder.save("map.npz", sheet.save_map)
    folder.save_result(sheet)
    folder.save_tables(sheet, formats)
    output.print(sheet)
