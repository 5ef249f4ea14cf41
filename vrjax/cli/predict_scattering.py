"""`vrjax predict --scattering`."""

from typing import Any

import jax
import numpy as np

import vrjax as vr
from vrjax.cli.objects import beam_of, crystal_of, describe
from vrjax.cli.options import SetUp
from vrjax.cli.output import Folder, quantity_table, report
from vrjax.core.programs import kept_jit
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, check_edges
from vrjax.io.records import versioned
from vrjax.text.progress import waiting
from vrjax.text.quantities import show
from vrjax.transport.deflections import share_beyond
from vrjax.transport.outcomes import outcomes


@kept_jit
def _solve(crystal: Any, beam: Any, incidence: float, grid: Any, smearing: float, edges: np.ndarray) -> Any:
    shares, distribution = outcomes(crystal, beam, incidence, grid)
    seen = distribution.blurred(smearing)
    return shares, seen.peak(), distribution.mean(), seen.shares(edges), distribution.shares(edges)


def predict_with_scattering(
    set_up: SetUp,
    folder: Folder,
    incidence: Any,
    beyond: Any,
    smearing: float,
    ends: Any,
    bins: int,
    refinement: float,
    as_json: bool,
) -> None:
    set_up.require("length", "2mm")
    crystal, beam = crystal_of(set_up, "doyle-turner"), beam_of(set_up)
    bend, is_default = crystal.length / crystal.radius, incidence is None
    incidence = bend / 2 if is_default else ANGLE.check("--incidence", incidence)
    grid, even = vr.PhaseGrid.covering(crystal, beam, incidence, refinement), crystal.replace(curvature_shape=None)
    functions: list[Any] = [vr.critical_angle, vr.critical_radius, vr.scattering_angle]
    scales = {function.__name__: float(function(even, beam)) for function in functions}
    scales |= {"depth": float(crystal.potential.depth), "max_force": float(crystal.potential.max_force)}
    width = 2 * scales["critical_angle"] + 4 * np.linalg.norm([scales["scattering_angle"], beam.divergence, smearing])
    ends = ends or (-width, np.clip(bend - incidence, 0, bend) + width)
    edges = check_edges("range", np.linspace(ends[0], ends[1], bins + 1))
    with waiting(f"Solving {grid.describe(3)}"):
        shares, peak, mean, seen, sharp = jax.device_get(
            _solve(crystal, beam, incidence, grid, ANGULAR_WIDTH.check("--smearing", smearing), edges)
        )
        values = {"peak_angle": peak.centre, "peak_width": peak.sigma, "mean_deflection": mean, **shares._asdict()}
        if beyond is not None:
            cut = ANGULAR_WIDTH.check("--beyond", beyond)
            if beam.divergence:
                reach = 4 * beam.divergence + scales["critical_angle"]
                rows = vr.PhaseGrid.covering(
                    crystal,
                    beam.replace(divergence=0.0),
                    [incidence - reach, incidence + reach],
                    refinement,
                    blur=2 * beam.divergence,
                ).for_spread(beam.divergence / scales["critical_angle"])
                values["efficiency"] = float(kept_jit(share_beyond)(crystal, beam, incidence, cut, rows))
            else:
                values["efficiency"] = float(
                    vr.exit_profile(crystal, beam, incidence, [-np.inf, -cut], grid, absorption=True)[0]
                )
            values["capture_probability"] = shares.captured
    selection = (
        f"incidence {show('incidence', incidence)}"
        + " [default]" * is_default
        + f", smeared by {show('smearing', smearing)}" * bool(smearing)
    )
    title, settings = describe(set_up, crystal, beam, selection)
    # The keys of a prediction without scattering stay. They are for even curvature, and are left empty otherwise.
    exact: dict[str, Any] = dict.fromkeys(("mean_angle", "angle_spread", "criteria"))
    if crystal.curvature_shape is None:
        thick = crystal.replace(length=None)
        exact = {
            "mean_angle": vr.mean_angle(thick, beam),
            "angle_spread": vr.angle_spread(thick, beam),
            "criteria": vr.criteria(crystal, beam)._asdict(),
        }
    asked = {"incidence": incidence, "smearing": smearing, "scattering": True, "refinement": refinement}
    record = versioned("prediction", values | scales | exact | asked | settings)
    if folder:
        folder.save_json("prediction.json", record)
        folder.clear("profile.png")
        folder.save_columns(
            "profile.csv",
            {"low [rad]": edges[:-1], "high [rad]": edges[1:], "probability": seen, "unsmeared probability": sharp},
        )
        figure = vr.plots.plot_profile(edges, {"with scattering": seen}, settings["setting"])
        figure.axes[0].set(
            yscale="log",
            ylim=np.array([1e-4, 2]) * max(seen.max(), 1e-9) / (edges[1] - edges[0]) * 1e-6,
            xlabel="angle from the beam's axis [µrad]",
        )
        folder.save_figure("profile.png", figure)
    shown: dict[str, Any] = {
        name: f"{value:.2%}" if name in (*shares._fields, "efficiency") else float(value)
        for name, value in values.items()
        if name != "capture_probability"
    }
    shown["mean angle without scattering"] = (
        None if record["mean_angle"] is None else show("mean_angle", record["mean_angle"])
    )
    report(record, f"{title}, with scattering\n\n{quantity_table(shown | scales)}", as_json)
