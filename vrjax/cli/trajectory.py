"""`vrjax trajectory`."""

from pathlib import Path
from typing import Annotated

from vrjax.cli.options import (
    Json,
    NoSave,
    Out,
    SetUp,
    Text,
    count_option,
    option,
    value_of,
    warn_of_unused,
    with_set_up,
)
from vrjax.cli.output import Folder, quantity_table, report
from vrjax.text.quantities import show


@with_set_up
def trajectory(
    set_up: SetUp,
    impact: Annotated[
        str, option("b, from the middle of an interval, like 0.3angstrom. The default is 0.", "LENGTH")
    ] = "0m",
    incidence: Annotated[
        Text, option("The angle to the planes. The default is L/2R, or 4 critical angles.", "ANGLE")
    ] = None,
    points: Annotated[int, count_option("How many depths to save. The default is 4000.")] = 4000,
    out: Out = None,
    no_save: NoSave = False,
    as_json: Json = False,
) -> None:
    """Follow one particle without scattering, and save its path and phase-space plot in vrjax-trajectory/.

    The path is exact for the parabola, and integrated numerically for any other potential.
    """
    import warnings

    import numpy as np

    import vrjax as vr
    from vrjax.cli.objects import beam_of, crystal_of, describe
    from vrjax.core.pytree import ANGLE, whole_number
    from vrjax.io.records import versioned
    from vrjax.reflection.trajectory import across_the_planes
    from vrjax.tracking.path import integrate_path

    warn_of_unused("for one particle", divergence=set_up.divergence)
    set_up.refuse(("curvature_shape",), "to a single path, which assumes even curvature")
    whole_number("--points", points, 1_000_000, 2)
    folder = Folder(None if no_save else out or Path("vrjax-trajectory"), set_up.files)
    crystal = crystal_of(set_up)
    beam = beam_of(set_up)
    b = value_of(impact, "impact")
    angle = value_of(incidence, "incidence")
    radius = crystal.radius
    spacing = float(crystal.potential.spacing)
    theta_c = float(vr.critical_angle(crystal, beam))
    if angle is None:
        angle = crystal.length / (2 * radius) if crystal.length else 4 * theta_c
    ANGLE.check("--incidence", angle)
    z = np.linspace(0, crystal.length or max(2 * radius * max(abs(angle), theta_c), 4 * spacing / theta_c), points)
    exact = crystal.potential.has_closed_forms
    x, slope = map(np.asarray, (vr.trajectory if exact else integrate_path)(crystal, beam, b, angle, z))
    values = {"impact": b, "incidence": angle, "exit_depth": z[-1], "deflection": slope[-1]}
    values |= dict.fromkeys(("reflection_angle", "turning_depth", "planes", "nu"))
    if exact and angle >= 0:
        with warnings.catch_warnings(action="ignore"):
            turn = np.array(vr.turning_point(crystal, beam, b, angle))
        if turn[1] <= z[-1]:
            values |= dict(zip(("reflection_angle", "turning_depth", "planes", "nu"), turn.tolist(), strict=True))
    title, settings = describe(set_up, crystal, beam, f"incidence {show('incidence', angle)}")
    record = versioned("trajectory", values | settings)
    if folder:
        r, radial_angle = across_the_planes(radius, angle, z, x, slope)
        path = {"z": z, "x": x, "angle": slope, "r": r, "radial_angle": radial_angle}
        folder.save_columns(
            "trajectory.csv", {f"{name} [{'rad' if 'angle' in name else 'm'}]": each for name, each in path.items()}
        )
        folder.save_json("trajectory.json", record)
        folder.save_figure(
            "trajectory.png", vr.plots.plot_trajectory(crystal, beam, angle, z, (x, slope), setting=settings["setting"])
        )
    report(record, f"{title}\n\n{quantity_table(values)}", as_json)
