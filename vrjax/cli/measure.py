"""`vrjax measure`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from vrjax.cli.options import (
    POTENTIAL_VALUES,
    Json,
    NoSave,
    Out,
    SetUp,
    Text,
    option,
    value_of,
    warn_of_unused,
    with_set_up,
)
from vrjax.cli.output import Folder, report, tell
from vrjax.cli.reading import FileOptions
from vrjax.text.setting import Default


@with_set_up
def measure(
    set_up: SetUp,
    files: FileOptions,
    run: Annotated[list[Path], typer.Argument(help="Events or a 2-D histogram. Several files are one run.")],
    acceptance: Annotated[
        Text, option("The efficiency is for incidences within ± this. The default is θ_c/2.", "ANGLE")
    ] = None,
    alignment: Annotated[Text, option("The incidence at which the crystal is aligned.", "ANGLE")] = None,
    out: Out = None,
    no_save: NoSave = False,
    as_json: Json = False,
) -> None:
    """Measure a crystal's efficiency, bend, reflection angle and torsion, and save them in vrjax-measure/.

    The beam sets the critical angle θ_c. The outline, the goniometer, the torsion and the bend are found unless their
    options give them. --window gives the incidences for the reflection angle.
    """
    set_up.refuse(
        (*POTENTIAL_VALUES, "model", "potential", "fit", "curvature_shape"), "to a data sheet, which needs no model"
    )
    length = set_up.value("length")
    radius = set_up.value("radius")
    warn_of_unused("by a data sheet", divergence=set_up.divergence, radius=None if length else set_up.radius)
    folder = Folder(None if no_save else out or Path("vrjax-measure"), run)

    import vrjax as vr
    from vrjax.cli.objects import beam_of

    options: dict[str, Any] = files.keywords() | {"goniometer_sign": files.goniometer_sign}
    sheet = vr.measure(
        run,
        beam_of(set_up),
        acceptance=value_of(acceptance, "acceptance", "incidence"),
        alignment=value_of(alignment, "alignment", "incidence"),
        material=set_up.material or Default("Si"),
        plane=set_up.plane or Default("110"),
        length=length,
        bend=length / radius if length and radius else set_up.value("bending_angle"),
        progress=True,
        **options,
    )
    if set_up.momentum_text is None:
        for setting in (sheet.setting, sheet.map.setting or {}):
            setting["defaults"] = [*setting["defaults"], "momentum"]
    if folder:
        sheet.save_map(folder.file("map.npz"))
        tell(f"saved {folder.file('map.npz')}")
        folder.save_json("measure.json", sheet.to_dict())
        folder.save_figure("measure.png", sheet.plot())
    report(sheet.to_dict(), sheet.describe(), as_json)
