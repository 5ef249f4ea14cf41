"""`vrjax predict`."""

import math
from typing import Annotated, Any

from vrjax.cli.options import (
    Json,
    Method,
    Out,
    Refinement,
    Scattering,
    SetUp,
    Text,
    count_option,
    option,
    span_of,
    value_of,
    warn_of_unused,
    with_set_up,
)
from vrjax.cli.output import Folder, quantity_table, report
from vrjax.errors import InputError

_ORDER = ("mean_angle", "angle_spread", "critical_angle", "critical_radius", "depth", "max_force", "scattering_angle")


@with_set_up
def predict(
    set_up: SetUp,
    beyond: Annotated[Text, option("Also give the efficiency beyond this deflection, like 5urad.", "ANGLE")] = None,
    incidence: Annotated[
        Text, option("For the efficiency, or with --scattering. The default is L/2R.", "ANGLE")
    ] = None,
    smearing: Annotated[
        Text,
        option("Of the saved profile. The default is multiple scattering. With --scattering, a detector's.", "ANGLE"),
    ] = None,
    span: Annotated[Text, option("Of the saved profile, like -30urad:10urad.", "LOW:HIGH", "--range")] = None,
    bins: Annotated[int, count_option("Of the saved profile. The default is 300.")] = 300,
    scattering: Scattering = False,
    method: Method = None,
    refinement: Refinement = 1.0,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Predict the mean angle, the spread and the paper's criteria. --out also saves the profile.

    With --scattering or --method: the highest peak of the exit angle, and five shares of the beam. Of the particles
    that enter within 1.25 critical angles of the planes, the channeled ones leave within as much of them, and the
    dechanneled ones leave before that, but above a cut. Of those that enter from there up to L/R, the captured ones
    leave above a cut. A cut is 2 critical angles, or 3 rms of the scattered beam if that is more. The rest of both
    groups is reflected, and any other particle is amorphous.
    """
    import vrjax as vr
    from vrjax.cli.exact_values import exact_values
    from vrjax.cli.objects import beam_of, crystal_of, describe
    from vrjax.core.programs import kept_jit
    from vrjax.core.pytree import whole_number
    from vrjax.crystal import warn_if_thin
    from vrjax.io.files import plain
    from vrjax.io.records import versioned
    from vrjax.reflection.criteria import Criteria
    from vrjax.text.criteria import criteria_table

    scattering = scattering or method is not None
    whole_number("--bins", bins, 100_000)
    if incidence and not (beyond or scattering):
        raise InputError("--incidence applies to the efficiency, which needs --beyond")
    width = value_of(smearing, "smearing")
    ends = span_of(span, "--range")
    if not out:
        warn_of_unused(
            "without --out, which saves the profile",
            smearing=None if scattering else smearing,
            range=span,
            bins=bins != 300,
        )
    if scattering:
        from vrjax.cli.predict_scattering import predict_with_scattering

        angles = value_of(incidence, "incidence"), value_of(beyond, "beyond"), width or 0.0
        return predict_with_scattering(
            set_up, Folder(out, set_up.files), *angles, ends, bins, method, refinement, as_json
        )
    warn_of_unused("without --scattering", refinement=refinement != 1)
    if not beyond:
        warn_of_unused("without --beyond", divergence=set_up.divergence)
    folder = Folder(out, set_up.files)
    crystal = crystal_of(set_up)
    beam = beam_of(set_up)
    values, criteria = plain(kept_jit(exact_values, "least")(crystal, beam))
    values = {name: math.nan if values[name] is None else values[name] for name in _ORDER if name in values}
    criteria = {name: criteria[name] for name in Criteria._fields}
    warn_if_thin(criteria["thickness_ratio"] or 1.0)
    if beyond is not None:
        values["efficiency"] = float(
            vr.efficiency(crystal, beam, value_of(beyond, "beyond"), value_of(incidence, "incidence"))
        )
        values["capture_probability"] = float(vr.capture_probability(crystal, beam))
    title, settings = describe(set_up, crystal, beam, _selection(beyond, incidence))
    record = versioned("prediction", values | {"criteria": criteria} | settings)
    if folder:
        _save_profile(
            folder,
            crystal,
            beam,
            values,
            values.get("scattering_angle", 0.0) if width is None else width,
            ends,
            bins,
            settings["setting"],
        )
        folder.save_json("prediction.json", record)
    report(record, "\n\n".join([title, quantity_table(values), criteria_table(criteria)]), as_json)


def _selection(beyond: Text, incidence: Text) -> str:
    return (
        f"efficiency beyond {beyond} at an incidence of {incidence or 'L/2R [default]'}"
        if beyond
        else "any incidence that reflects"
    )


def _save_profile(
    folder: Folder,
    crystal: Any,
    beam: Any,
    values: dict[str, float],
    smearing: float,
    ends: Any,
    bins: int,
    setting: Any,
) -> None:
    import numpy as np

    import vrjax as vr
    from vrjax.text.quantities import show

    mean = values["mean_angle"]
    spread = values["angle_spread"]
    low, high = ends or (mean - 2.5 * spread - 4 * smearing, mean + 7 * spread + 4 * smearing)
    edges = np.linspace(low, high, bins + 1)
    sharp, smeared = np.asarray(vr.profile(crystal, beam, edges, np.array([0.0, smearing])))
    columns = {"low [rad]": edges[:-1], "high [rad]": edges[1:], "probability": smeared, "unsmeared probability": sharp}
    folder.save_columns("profile.csv", columns)
    curves = {"reflection alone": sharp} | ({f"smeared by {show('smearing', smearing)}": smeared} if smearing else {})
    folder.save_figure("profile.png", vr.plots.plot_profile(edges, curves, setting))
