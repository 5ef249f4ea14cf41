"""From a minimum to a result: errors, pulls, and flags for what is doubtful."""

from typing import Any

import numpy as np

from vrjax.core.pytree import SPACING
from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.costs import MeanAngleCost, ProfileCost, WidthCost
from vrjax.fitting.curves import MOST_CURVES
from vrjax.fitting.map_cost import MapCost
from vrjax.fitting.map_errors import POOR_FIT, counted, normalisations, rows_of, widen
from vrjax.fitting.minimum import Inspection
from vrjax.fitting.own_fits import following, potential_estimates, scatter_of_the_joint_value
from vrjax.fitting.result import FitResult
from vrjax.fitting.result_fields import Estimate
from vrjax.fitting.uncertainties import Neighbourhood
from vrjax.io.files import plain
from vrjax.matter.particles import species
from vrjax.potentials.catalogue import to_record
from vrjax.text.quantities import base_unit, show
from vrjax.version import __version__


def summarise(problem: Problem, best: Inspection, options: dict[str, Any], settled: bool = True) -> FitResult:
    from scipy.special import chdtrc

    likelihood, free = problem.likelihood, [each.name for each in problem.free]
    family, free_at, near = likelihood.family, likelihood.free_at, Neighbourhood(problem, best)
    names = problem.names
    at_limit = np.logical_or(*likelihood.coordinates.at_bounds(near.quantities[free_at], 1e-6))
    limited = [name for name, stuck in zip(free, at_limit, strict=True) if stuck]
    maps, used = problem.maps, counted(problem, best)
    chi2 = float(best.deviances[used].sum()) if maps else best.cost
    ndof = int(used.sum()) - len(free) - sum(normalisations(problem, best, term) for term in maps)
    p_value = float(chdtrc(ndof, chi2)) if ndof > 0 else None

    covariance, flags = _covariance(near, ndof)
    if not settled:
        covariance, flags = (
            None,
            {"not_converged": "the rounds of the transport solver did not settle. No errors are given"},
        )
    own_values = {name: each and each.estimates for name, each in problem.own_fits.items()}
    if maps and covariance is not None:
        covariance, method = _map_covariance(near, covariance)
        own_values = own_values or {maps[0].name: potential_estimates(problem, near.quantities, covariance)}
        options = options | {"errors": method}
        if method["crystals_disagree"]:
            flags["crystals_disagree"] = (
                "the maps disagree on the potential, so its errors include the scatter between them"
            )
    converged = not flags.keys() - {"unconstrained", "crystals_disagree"}
    if limited:
        flags["at_limit"] = (
            f"at a limit: {', '.join(limited)}. The other errors take that as fixed; profile intervals do not"
        )
    if p_value is not None and p_value < POOR_FIT and converged:
        flags["poor_fit"] = f"the model does not describe the data within their errors (p = {p_value:.2g}), so " + (
            "the errors are widened by √(χ²/ndof)" if maps else "the errors are too small"
        )
    for term in problem.terms:
        if isinstance(term, ProfileCost) and (doubt := term.doubt_of_sign()):
            flags["flipped"] = doubt
    values = dict(zip(names, near.quantities, strict=True))
    flags |= _thin_crystals(problem, values) | _stretched(problem, values)

    parameters = {}
    for index, (name, value) in enumerate(zip(names, near.quantities.tolist(), strict=True)):
        status = "free" if name in free else "fixed" if index < len(problem.parameters) else "derived"
        status = "at limit" if name in limited else status
        error = 0.0 if covariance is None else float(np.sqrt(covariance[index, index]))
        parameters[name] = Estimate(
            value, error if error > 1e-7 * abs(value) and name not in limited else None, base_unit(name), status
        )
    correlation = None
    if covariance is not None:
        covariance = np.where(at_limit[:, None] | at_limit[None], np.nan, covariance[np.ix_(free_at, free_at)])
        correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))

    potentials = [to_record(family.potential(near.quantities, index)) for index in range(len(family.setups))]
    width = values.get("spacing", SPACING.usual[0])
    if converged and not SPACING.usual[0] <= width <= SPACING.usual[1]:
        flags["implausible"] = (
            f"the fitted well is {show('spacing', width)} wide, unlike any crystal's. Check the units and the beam"
        )
    return FitResult(
        parameters=parameters,
        free=free,
        correlation=correlation,
        covariance=covariance,
        chi2=chi2,
        ndof=ndof,
        p_value=p_value,
        converged=converged,
        flags=flags,
        points=_points(problem, best),
        model=potentials[0]["model"],
        potentials=potentials,
        planes=plain(family.setups),
        inputs=plain(_inputs(problem) + [_map_input(problem, best, term, own_values.get(term.name)) for term in maps]),
        options=plain(options),
        version=__version__,
        _neighbourhood=near,
    )


def _covariance(near: Neighbourhood, ndof: int) -> tuple[np.ndarray | None, dict[str, str]]:
    """Of the parameters and the derived quantities, or the reason why there is none to trust."""
    problem, best = near.problem, near.best
    covariance, advice = best.covariance(), "No errors are given. Fix or constrain a parameter, or add data"
    if ndof < 0:
        counts = f"{len(problem.free)} free parameters and only {best.expected.size} point(s)"
        return None, {"underdetermined": f"the fit is under-determined, with {counts}. {advice}"}
    if not (np.isfinite(best.cost) and np.isfinite(best.hessian).all()):
        return None, {"not_converged": "the model is not finite at these parameters"}
    if covariance is None:
        return None, {"degenerate": f"the fit is degenerate: the data do not tell its parameters apart. {advice}"}
    if not best.is_minimum():
        return None, {"not_converged": "the minimiser stopped short of a minimum. No errors are given"}
    covariance = near.jacobian @ covariance @ near.jacobian.T
    vague = [
        each.name
        for i, each in enumerate(problem.parameters)
        if each.size is None and covariance[i, i] > near.quantities[i] ** 2
    ]
    if vague:
        reason = f"the data leave {', '.join(vague)} undetermined: the error would exceed the value"
        return None, {"unconstrained": f"{reason}. {advice}"}
    return covariance, {}


def _map_covariance(near: Neighbourhood, statistical: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """With all that widens a map fit's errors, and the record of how."""
    problem, (covariance, factors, worst_case) = near.problem, widen(near, statistical)
    steps = ["statistical"] + ["each map's part times √(χ²/ndof)"] * (max(factors.values()) > 1)
    steps.append("plus the shift between the solver's two grids")
    between = scatter_of_the_joint_value([each for each in problem.own_fits.values() if each])
    if between is not None:
        follow = following(statistical, problem.common_at)
        covariance = covariance + follow @ between @ follow.T
        steps.append("plus the scatter between the maps' own values, by their weights in the joint value")
    if unsettled := [name for name, each in problem.own_fits.items() if each and not each.settled]:
        steps.append(f"with the last values of {', '.join(unsettled)}, whose fit alone did not settle")
    if without := [name for name, each in problem.own_fits.items() if not each]:
        steps.append(
            f"with no own value from {', '.join(without)}, whose fit alone has no single minimum within the bounds"
        )
    return covariance, {
        "method": ", ".join(steps),
        "factors": factors,
        "statistical": {
            name: each**0.5 for name, each in zip(problem.names, np.diag(statistical), strict=True) if each > 0
        },
        "worst_case": {name: each for name, each in zip(problem.names, worst_case, strict=True) if each > 0},
        "crystals_disagree": between is not None,
    }


def _stretched(problem: Problem, values: dict[str, float]) -> dict[str, str]:
    """A stretch is there to free the phase. One of over three of its errors is making up for something else."""
    stretches = {f"{term.name}.stretch" for term in problem.maps} & {each.name for each in problem.free}
    far = [
        f"{label.name.removesuffix('.stretch')} by {values[label.name] - 1:+.0%}"
        for label, value, error in zip(
            problem.labels, problem.likelihood.observed, problem.likelihood.errors, strict=True
        )
        if label.kind == "constraint" and label.name in stretches and abs(values[label.name] - value) > 3 * error
    ]
    reason = "The stated length or the model is wrong, and the potential is not to be trusted"
    return {"stretched": f"the fit stretches {', '.join(far)}. {reason}"} if far else {}


def _thin_crystals(problem: Problem, values: dict[str, float]) -> dict[str, str]:
    crystals: list[tuple[Any, ...]] = []
    for term in problem.terms:
        if isinstance(term, MeanAngleCost | WidthCost) and not problem.scattering:
            t = term.data
            crystals += zip(t.name, t.length, t.radius, t.momentum, t.particle, t.material, t.plane, strict=True)
        elif isinstance(term, ProfileCost) and term.length:
            crystals.append(
                (term.name, term.length, term.radius, term.beam.momentum, term.beam.particle, term.material, term.plane)
            )
    thin = []
    for name, length, radius, momentum, particle, material, plane in crystals:
        depth, kind = values.get("depth") or values[f"{material}{plane}.depth"], species(particle)
        if length < 2 * radius * np.sqrt(2 * abs(kind.charge) * depth * np.hypot(momentum, kind.mass)) / momentum:
            thin.append(name)
    listed = ", ".join(list(dict.fromkeys(thin))[:10])
    return {"thin_crystal": f"thinner than 2Rθ_c, where the model does not apply: {listed}"} if thin else {}


def _points(problem: Problem, best: Inspection) -> list[dict[str, Any]]:
    observed, errors = problem.likelihood.observed, problem.likelihood.errors
    pulls = np.sign(observed - best.expected) * np.sqrt(np.maximum(best.deviances, 0))
    columns = zip(problem.labels, plain(observed), plain(errors), plain(best.expected), plain(pulls), strict=True)
    return [
        label._asdict() | {"observed": seen, "error": error or None, "expected": expected, "pull": pull}
        for label, seen, error, expected, pull in columns
    ]


def _map_input(problem: Problem, best: Inspection, term: MapCost, own_values: Any) -> dict[str, Any]:
    data, rows = term.data, rows_of(problem, term) & counted(problem, best)
    keys = (
        "name",
        "radius",
        "length",
        "window",
        "span",
        "bins",
        "comb",
        "start",
        "shape_terms",
        "material",
        "plane",
        "defaults",
    )
    return (
        {"source": data.source, "sha256": data.sha256, "use": "map", **data.selection}
        | {key: getattr(term, key) for key in keys}
        | {"momentum": term.beam.momentum, "particle": term.beam.particle}
        | {"incidence_edges": data.incidence_edges, "deflection_edges": data.deflection_edges}
        | {"chi2": best.deviances[rows].sum(), "counted_bins": rows.sum(), "own_values": own_values}
        | {"alignment": term.regions.alignment, "reflection_window": term.regions.reflection}
    )


def _inputs(problem: Problem) -> list[dict[str, Any]]:
    inputs: list[dict[str, Any]] = []
    for term in problem.terms:
        if isinstance(term, MeanAngleCost | WidthCost):
            table = term.data
            use = {"use": "widths", "systematic": term.systematic} if isinstance(term, WidthCost) else {"use": "angles"}
            setup: dict[str, Any] = {
                key: list(dict.fromkeys(plain(getattr(table, key))))
                for key in ("momentum", "particle", "material", "plane")
            }
            rows = zip(table.particle, table.momentum.tolist(), table.material, table.plane, strict=True)
            setup["combinations"] = list(dict.fromkeys(rows))[:MOST_CURVES]
            inputs.append(
                {
                    "source": table.source,
                    "sha256": table.sha256,
                    "note": table.note,
                    "defaults": table.defaults,
                    "selection": table.selection,
                }
                | use
                | setup
            )
        elif isinstance(term, ProfileCost):
            keys = ("name", "radius", "radius_error", "length", "span", "background", "material", "plane", "defaults")
            setup = {key: getattr(term, key) for key in keys} | {
                "momentum": term.beam.momentum,
                "particle": term.beam.particle,
            }
            for use_as, histogram in (("profile", term.histogram), ("amorphous", term.amorphous)):
                if histogram is not None:
                    inputs.append(
                        {"source": histogram.source, "sha256": histogram.sha256, "use": use_as}
                        | histogram.selection
                        | setup
                    )
    return inputs
