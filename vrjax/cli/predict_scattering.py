"""`vrjax predict --scattering`."""

import warnings
from typing import Any

import jax
import numpy as np

import vrjax as vr
from vrjax.cli.exact_values import exact_values
from vrjax.cli.objects import beam_of, crystal_of, describe, solving
from vrjax.cli.options import SetUp
from vrjax.cli.output import Folder, quantity_table, report
from vrjax.core.devices import meanwhile
from vrjax.core.programs import kept_jit
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, check_edges
from vrjax.errors import ModelWarning
from vrjax.io.records import versioned
from vrjax.text.quantities import show
from vrjax.text.tables import text_table
from vrjax.transport.deflections import share_beyond
from vrjax.transport.grid import Needs
from vrjax.transport.methods import check_grid, grid_kind
from vrjax.transport.outcomes import ALIGNED, BLURRED, highest_peak, outcomes
from vrjax.transport.scales import scales_of

_SCALES = ("critical_angle", "critical_radius", "scattering_angle", "depth", "max_force")
_BRIEF = 0.5  # seconds: a solve shorter than this is not worth optimising


def _solve(crystal: Any, beam: Any, incidence: float, grid: Any, smearing: float, edges: np.ndarray) -> Any:
    shares, cuts, distribution = outcomes(crystal, beam, incidence, grid)
    seen = distribution.blurred(smearing)
    peak = highest_peak(seen, crystal.length / crystal.radius - incidence, smearing)
    return shares, cuts, peak, distribution.mean(), seen.shares(edges), distribution.shares(edges)


def _efficiency(crystal: Any, beam: Any, incidence: float, beyond: float, grid: Any) -> float:
    if not beam.divergence:
        return float(vr.exit_profile(crystal, beam, incidence, [-np.inf, -beyond], grid, absorption=True)[0])
    scales = scales_of(crystal, beam.replace(divergence=0.0))
    ends = incidence + np.array([-1, 1]) * (4 * beam.divergence + scales.unit)
    rows = type(grid).meeting(
        Needs(scales, beam.charge > 0, ends, grid.refinement, 2 * beam.divergence, beam.divergence)
    )
    with solving(rows, crystal):
        return float(kept_jit(share_beyond)(crystal, beam, incidence, beyond, rows))


def _share_table(shares: Any, cuts: dict[str, float], theta_c: float, bend: float) -> str:
    def angle(value: float) -> str:
        return show("incidence", float(f"{value:.3g}"))

    aligned = f"within ±{angle(ALIGNED * theta_c)}"
    meanings = {
        "reflected": [f"from {angle(-ALIGNED * theta_c)} to L/R", "below the cuts that follow"],
        "channeled": [aligned, f"above {angle(cuts['channeled'])}"],
        "dechanneled": [aligned, f"from {angle(cuts['dechanneled'])} to {angle(cuts['channeled'])}"],
        "captured": [f"from {angle(ALIGNED * theta_c)} to {angle(bend)}", f"above {angle(cuts['captured'])}"],
        "amorphous": ["any other", "any"],
    }
    rows = [[name, f"{share:.2%}", *meanings[name]] for name, share in shares._asdict().items()]
    return text_table(["share", "of the beam", "incidence", "exit angle"], rows)


def predict_with_scattering(
    set_up: SetUp,
    folder: Folder,
    incidence: Any,
    beyond: Any,
    smearing: float,
    ends: Any,
    bins: int,
    method: str | None,
    refinement: float,
    as_json: bool,
) -> None:
    set_up.require("length", "2mm")
    kind = grid_kind(method)
    crystal = crystal_of(set_up, "doyle-turner")
    beam = beam_of(set_up)
    bend = crystal.length / crystal.radius
    is_default = incidence is None
    incidence = bend / 2 if is_default else ANGLE.check("--incidence", incidence)
    smearing = ANGULAR_WIDTH.check("--smearing", smearing)
    pending = meanwhile(kept_jit(exact_values, "least"), crystal.replace(curvature_shape=None), beam)
    reduced = scales_of(crystal, beam)
    theta_c = float(reduced.unit)
    grid = kind.covering(crystal, beam, incidence, refinement, blur=max(2 * smearing - theta_c, 0.0))
    check_grid(grid, crystal, beam)
    width = 2 * theta_c + 4 * np.linalg.norm([reduced.scattering * theta_c, beam.divergence, smearing])
    ends = ends or (-width, np.clip(bend - incidence, 0, bend) + width)
    edges = check_edges("range", np.linspace(ends[0], ends[1], bins + 1))
    solve = kept_jit(_solve, "least" if grid.method == "averaged" and grid.seconds(3) < _BRIEF else "moderate")
    with solving(grid):
        found = jax.device_get(solve(crystal, beam, incidence, grid, smearing, edges))
    exact, criteria = jax.device_get(pending.result())
    shares, cuts, (peak, is_channeled), mean, seen, sharp = found
    cuts = {name: float(cut) * theta_c for name, cut in cuts._asdict().items()}
    scales = {name: float(exact[name]) for name in _SCALES}
    peak_kind = "channeled" if is_channeled else "gaussian" if np.isfinite(peak.centre) else None
    values = {"peak_angle": peak.centre, "peak_width": peak.sigma, "mean_deflection": mean, **shares._asdict()}
    if beyond is not None:
        values["efficiency"] = _efficiency(crystal, beam, incidence, ANGULAR_WIDTH.check("--beyond", beyond), grid)
        values["capture_probability"] = shares.captured
    if reduced.scattering > BLURRED:
        warnings.warn(
            f"scattering ({show('incidence', scales['scattering_angle'])}) is not small beside θ_c "
            f"({show('incidence', theta_c)}), so the cuts lie far out, and particles that were carried for a short way "
            "count as reflected. Read the profile, which --out saves",
            ModelWarning,
            stacklevel=1,
        )
    selection = (
        f"incidence {show('incidence', incidence)}"
        + " [default]" * is_default
        + f", smeared by {show('smearing', smearing)}" * bool(smearing)
    )
    title, settings = describe(set_up, crystal, beam, selection)
    # The keys of a prediction without scattering stay. They are for even curvature, and are left empty otherwise.
    thick = {"mean_angle": exact["mean_angle"], "angle_spread": exact["angle_spread"], "criteria": criteria}
    thick = thick if crystal.curvature_shape is None else dict.fromkeys(thick)
    asked = {"incidence": incidence, "smearing": smearing, "scattering": True, "refinement": refinement}
    asked |= {"method": grid.method, "peak_kind": peak_kind, "cuts": cuts}
    record = versioned("prediction", values | scales | thick | asked | settings)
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
    labels = {
        "channeled": "channeled peak, its mean and rms",
        "gaussian": "highest peak, a Gaussian's centre and sigma",
    }
    shown: dict[str, Any] = {
        labels.get(peak_kind or "", "highest peak"): (
            f"{show('peak_angle', peak.centre)}, {show('peak_width', peak.sigma)}"
            if peak_kind
            else "no Gaussian fits it"
        ),
        "mean_deflection": float(mean),
        "efficiency": None if beyond is None else f"{values['efficiency']:.2%}",
        "mean angle without scattering": record["mean_angle"] and show("mean_angle", record["mean_angle"]),
    }
    tables = [quantity_table(shown | scales), _share_table(shares, cuts, theta_c, bend)]
    report(record, "\n\n".join([f"{title}, with scattering, {grid.method}", *tables]), as_json)
