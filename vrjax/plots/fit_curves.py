"""The fitted mean angle against curvature, with its error band."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.core.pytree import any_magnitude
from vrjax.crystal import Crystal
from vrjax.errors import InputError
from vrjax.fitting.costs.tables import MOST_COMBINATIONS
from vrjax.fitting.result import FitResult
from vrjax.potentials.base import Potential
from vrjax.potentials.parabolic import Parabolic
from vrjax.reflection.angles import mean_angle
from vrjax.text.quantities import show

_STEP = 1e-3  # of a central difference, in errors


class Curve(NamedTuple):
    setting: str
    curvature: np.ndarray
    angle: np.ndarray
    error: np.ndarray | None
    linear: np.ndarray | None  # the paper's Eq. (72), for a positive charge
    paper: np.ndarray | None  # the parabola's own fit


def mean_angle_curves(result: FitResult, largest_curvature: float) -> list[Curve]:
    """One for each plane, particle and momentum in the data, and none for a saved potential of the user's.

    Scattering's shift depends on each crystal's length, so it is interpolated between the points of one beam.
    """
    curvature = largest_curvature * np.linspace(0.02, 1, 60) ** 2
    curves = []
    for particle, momentum, material, plane in _combinations(result):
        try:
            potential = (
                result.for_crystal(material, plane) if len(result.planes) > 1 else result
            ).unchecked_potential()
        except InputError:
            continue
        beam = Beam(momentum, particle)
        with jax.enable_x64(True), any_magnitude():
            angle, error = _angle_and_error(result, potential, beam, 1 / curvature)
            paper = _papers_angles(result, beam, 1 / curvature)
            if result.options.get("scattering"):
                angle = angle + _shift(result, angle, curvature)
        depth, force = (
            result.values.get(name) or result.values[f"{material}{plane}.{name}"] for name in ("depth", "max_force")
        )
        rigidity = beam.pv / abs(beam.charge)
        linear = -np.pi / 2 * np.sqrt(2 * depth / rigidity) * (1 - 2 * curvature * rigidity / force)
        setting = f"{material} ({plane}), {show('momentum', momentum)} {particle}"
        curves.append(Curve(setting, curvature, angle, error, linear if beam.charge > 0 else None, paper))
    return curves


def _combinations(result: FitResult) -> list[tuple[str, float, str, str]]:
    found = []
    for each in result.inputs:
        if each["use"] == "angles":
            # Release 0.1 saved each list apart.
            lists = (each[key] for key in ("particle", "momentum", "material", "plane"))
            found += [tuple(row) for row in each.get("combinations") or itertools.product(*lists)]
    found = list(dict.fromkeys(found))
    return [] if result.options.get("scattering") and len(found) > 1 else found[:MOST_COMBINATIONS]


def _shift(result: FitResult, exact: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    points = sorted((1 / each["position"], each["expected"]) for each in result.points if each["kind"] == "angle")
    places, expected = np.array(points, float).T
    return np.interp(curvature, places, expected - np.interp(places, curvature, exact))


def _papers_angles(result: FitResult, beam: Beam, radii: np.ndarray) -> np.ndarray | None:
    if not (result.paper and result.paper["converged"]):
        return None
    values = {name: each["value"] for name, each in result.paper["parameters"].items()}
    angles = np.asarray(mean_angle(Crystal(Parabolic(values["depth"], values["max_force"]), radii), beam))
    return angles * (1 + values.get("common_scale", 0.0)) + values.get("common_offset", 0.0)


def _angle_and_error(
    result: FitResult, potential: Potential, beam: Beam, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    values = result.values
    errors = result.errors
    names = result._own_names(potential)
    independent = {name: values[name] for name in names}

    def angles(name: str = "", change: float = 0.0) -> np.ndarray:
        changed = {other: value + change * (other == name) for other, value in independent.items()}
        bare = np.asarray(mean_angle(Crystal(potential.with_parameters(**changed), radii), beam))
        return bare * (1 + values.get("common_scale", 0.0)) + values.get("common_offset", 0.0)

    steps = {name: _STEP * error for name in independent if name in result.free and (error := errors[name])}
    if result.covariance is None or not steps:
        return angles(), None
    slopes = np.array([(angles(name, step) - angles(name, -step)) / (2 * step) for name, step in steps.items()])
    at = [result.free.index(name) for name in steps]
    return angles(), np.sqrt(np.einsum("in,ij,jn->n", slopes, result.covariance[np.ix_(at, at)], slopes))
