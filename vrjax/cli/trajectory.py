"""`vrjax trajectory`."""

from typing import Annotated

import vrjax as vr
from vrjax.cli.command import command
from vrjax.cli.options import Text, count_option, option, value_of, warn_of_unused
from vrjax.cli.output import Output
from vrjax.cli.set_up import SetUpOptions


@command("divergence", "curvature_shape")
def trajectory(
    set_up: SetUpOptions,
    output: Output,
    impact: Annotated[
        str, option("b, from the middle of an interval, like 0.3angstrom. The default is 0.", "LENGTH")
    ] = "0m",
    incidence: Annotated[
        Text, option("The angle to the planes. The default is L/2R, or 4 critical angles.", "ANGLE")
    ] = None,
    points: Annotated[int, count_option("How many depths to save. The default is 4000.")] = 4000,
) -> None:
    """Follow one particle without scattering, and save its path and phase-space plot in vrjax-trajectory/.

    The path is exact for the parabola, and integrated numerically for any other potential.
    """
    warn_of_unused("for one particle", divergence=set_up.divergence)
    set_up.refuse(("curvature_shape",), "to a single path, which assumes even curvature")
    folder = output.folder("trajectory", set_up.files)
    start = value_of(impact, "impact"), value_of(incidence, "incidence")
    result = vr.follow_particle(set_up.crystal(usual_model="parabolic"), set_up.beam(), *start, points)
    result.setting |= set_up.notes()
    folder.save_columns("trajectory", result.columns)
    folder.save_result(result)
    output.print(result)
