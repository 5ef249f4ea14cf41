"""`design`: the crystal to order for a beam and a deflection."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.core.arguments import check_by_name, check_pair, checks_objects
from vrjax.core.compiling import solver_jit
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, LENGTH, NON_NEGATIVE, POSITIVE, UNIT_INTERVAL, Range, whole_number
from vrjax.crystal import Crystal, critical_angle, critical_radius, require_single
from vrjax.designing.demand import Demand
from vrjax.designing.job import Goal, Job
from vrjax.designing.other_results import design_for_photons, design_for_ring
from vrjax.designing.report import summarise
from vrjax.designing.result import DesignResult
from vrjax.designing.scattering import search
from vrjax.errors import InputError
from vrjax.fitting.result import FitResult
from vrjax.io.files import PathLike, plain
from vrjax.potentials.atomic import DoyleTurner
from vrjax.potentials.base import Potential
from vrjax.radiation.spectra import radiated_share
from vrjax.ring.ring import Ring
from vrjax.scattering.amorphous import warn_if_radiating
from vrjax.text.progress import reporter
from vrjax.text.quantities import flag, show
from vrjax.text.setting import setting_of
from vrjax.transport.efficiency import MOST_CRYSTALS
from vrjax.transport.methods import check_method
from vrjax.units import mm, mrad, um

# From a bent membrane to a long strip. docs/design.md gives the reasons.
DEFAULT_BOUNDS = {"radius": (0.02, 500.0), "length": (30 * um, 50 * mm), "incidence": (-math.inf, math.inf)}
_NO_BOUNDS = {"radius": (0.0, math.inf), "length": (0.0, math.inf), "incidence": (-math.inf, math.inf)}
_MOST_STARTS = 256
USUAL_SHAPE_VALUES = 16
_USUAL_SHAPE_BOUNDS = (0.4, 1.6)
_ROOMY_RADIUS = 60  # R_c: the default bounds allow at least this
_LONG_RADIUS = 20  # R_c: and the length that channels into the window at this radius
_LONGEST = 1.0  # m
_MOMENTUM_SPREAD = Range("a share from 0 to 0.25", 0.0, 0.25)
Bounds = Mapping[str, tuple[float | None, float | None]]


@checks_objects
def design(
    potential: Potential | FitResult | PathLike,
    beam: Beam,
    beyond: float | None = None,
    *,
    crystals: int = 1,
    alignment_error: float = 0.0,
    bounds: Bounds | None = None,
    least_efficiency: float | None = None,
    objective: Goal | None = None,
    constraints: Iterable[Goal] = (),
    starts: int = 4,
    scattering: bool = True,
    between: tuple[float | None, float | None] | None = None,
    curvature_shape: bool | int = False,
    blur: float = 0.0,
    momentum_spread: float = 0.0,
    thickness: float | None = None,
    method: str | None = None,
    from_axis: bool = False,
    ring: Ring | None = None,
    least_impact: float | None = None,
    photons: tuple[float, float] | None = None,
    plane: str | None = None,
    progress: bool = False,
) -> DesignResult:
    """Find the radius, length and incidence that deflect the most of a beam in one pass, or meet another aim.

    Args:
        potential: a potential, or a fit result or its file, whose errors then carry through to the efficiency.
        beam: with its divergence.
        beyond: the deflection to exceed, in radians, as a positive number.
        crystals: how many like crystals stand in a row. Each has its own tilt.
        alignment_error: the rms error of each tilt.
        bounds: (low, high) for "radius", "length", "incidence" or "curvature_shape". None keeps the default, and
            equal ends fix it.
        least_efficiency: below this the demand counts as not met. The default is 1/2. It is 1/10 for channeling by
            over 1 mrad, which loses more, and 0 with an `objective`.
        objective: a differentiable function of (crystal, beam, incidence) to maximise instead.
        constraints: functions of the same arguments that must be zero or more.
        starts: how many searches run side by side.
        scattering: must be true, since it is what limits a design.
        between: in place of `beyond`, a window of deflection in radians. A positive one designs for channeling.
        curvature_shape: how many values of a free, smooth shape. True is 16. Its default bounds are 0.4 and 1.6.
        blur: the rms change of the incidence across the beam, as from torsion, in radians.
        momentum_spread: the rms over the momentum.
        thickness: of the crystal across the beam, in metres, for the largest strain.
        method: the search is on the averaged model. "resolved", the default, then corrects that by
            the resolved solver, and "averaged" leaves the correction out.
        from_axis: whether the cut is on the exit angle from the beam's axis, as a septum's is, and not on each
            particle's own kick.
        ring: minimise the loss in the crystal over many turns of this ring instead. `between` then bounds the bend,
            and `beyond` is its least.
        least_impact: with a ring, the least mean depth at which the halo hits the absorber, in metres.
        photons: maximise the photons of e+ or e- in this band instead, in eV.
        plane: that a parabola stands for, to state its design's efficiency in the atomic potential. The default is
            the fit's, or "110".
        progress: whether to report such a search on standard error.

    Returns:
        The optimum, with its losses and tolerances.

    >>> import vrjax as vr
    >>> found = design(vr.DoyleTurner("Si", "110"), vr.Beam(400e9, divergence=10e-6), beyond=5e-6)  # doctest: +SKIP
    >>> round(found.efficiency, 2)  # doctest: +SKIP
    0.96
    """
    loaded = FitResult.load(potential) if isinstance(potential, str | os.PathLike) else potential
    fit = loaded if isinstance(loaded, FitResult) else None
    potential = loaded.trusted().potential if isinstance(loaded, FitResult) else loaded
    if not scattering:
        raise InputError("a design always includes scattering, which is what limits its efficiency")
    require_single(Crystal(potential, 1.0), beam, "design")
    crystals = whole_number("crystals", crystals, MOST_CRYSTALS)
    starts = whole_number("starts", starts, _MOST_STARTS)
    if least_impact is not None and ring is None:
        raise InputError("least_impact applies to a ring")
    if ring is not None or photons is not None:
        unused: dict[str, Any] = {
            "crystals": crystals > 1,
            "least_efficiency": least_efficiency,
            "objective": objective,
        }
        unused |= {"constraints": tuple(constraints), "curvature_shape": curvature_shape, "from_axis": from_axis}
        unused |= {"momentum_spread": momentum_spread, "thickness": thickness, "starts": starts != 4}
        shared: dict[str, Any] = {
            "beyond": beyond,
            "between": between,
            "alignment_error": alignment_error,
            "blur": blur,
        }
        unused |= shared | {"ring": ring, "method": method == "resolved"} if photons is not None else {}
        if names := [name for name, value in unused.items() if value]:
            raise InputError(
                f"{flag(names[0])} does not apply to a design for {'a ring' if photons is None else 'photons'}"
            )
        for name in ("alignment_error", "blur"):
            ANGULAR_WIDTH.check(name, shared[name])
        given_bounds = check_by_name("bounds", bounds)
        _checked_bounds(given_bounds, _NO_BOUNDS, False)
        shared |= {"least_impact": least_impact, "method": check_method(method or "resolved")}
        shared["setting"] = setting_of(potential, beam) | (fit.origin() if fit else {})
        designed = design_for_ring if photons is None else design_for_photons
        result = designed(potential, beam, ring or photons, shared, given_bounds, reporter(progress))  # type: ignore[arg-type]
        return _with_radiation(result, beam)
    window = _checked_window(beyond, between)
    usual_least = 0.0 if objective else 0.1 if window[0] > mrad else 0.5
    least = UNIT_INTERVAL.check("least_efficiency", usual_least if least_efficiency is None else least_efficiency)
    error = math.hypot(ANGULAR_WIDTH.check("alignment_error", alignment_error), ANGULAR_WIDTH.check("blur", blur))
    shape_values = (
        USUAL_SHAPE_VALUES if curvature_shape is True else whole_number("curvature_shape", curvature_shape or 0, 256, 0)
    )
    if shape_values == 1:
        raise InputError("a curvature_shape needs two values or more")
    spread = _MOMENTUM_SPREAD.check("momentum_spread", momentum_spread)
    method = check_method("resolved" if method is None else method)
    with jax.enable_x64(True):
        theta_c, r_c = map(float, _critical_values(Crystal(potential, 1.0), beam))
    usual = _bounds_for_aim(r_c, window[0] / crystals)
    limits = _checked_bounds(check_by_name("bounds", bounds), usual, bool(shape_values))
    options = {
        "beyond": beyond,
        "alignment_error": alignment_error,
        "bounds": limits,
        "least_efficiency": least,
        "starts": starts,
    }
    given = {
        "scattering": True,
        "between": between,
        "blur": blur,
        "momentum_spread": spread,
        "thickness": thickness,
        "method": method,
        "from_axis": bool(from_axis),
    }
    options |= {name: value for name, value in given.items() if value}
    options["setting"] = setting_of(potential, beam) | (fit.origin() if fit else {})
    thickness = thickness if thickness is None else LENGTH.check("thickness", thickness)

    momentum_nodes = 1 if not spread else 2 if spread <= 0.1 else 3
    shape_limits = np.array(limits.get("curvature_shape", _USUAL_SHAPE_BOUNDS))
    demand = Demand(
        beam, np.clip(window, -1, 1), error, spread, momentum_nodes, crystals, shape_limits, bool(from_axis)
    )
    job = Job(potential, demand, shape_values, limits, starts, objective, tuple(constraints), theta_c, r_c)
    with jax.enable_x64(True):
        found = search(job, method == "resolved", reporter(progress))
        result = summarise(job, found, fit, least)
        if potential.has_closed_forms:
            atomic = DoyleTurner(potential.material, plane or options["setting"].get("plane") or "110")
            share = float(job._replace(potential=atomic).evaluate(found.optimum.point, found.grid)[0])
            result.options["atomic"] = {"plane": atomic.plane, "efficiency": share}
    warn_if_radiating(result.crystal, beam)
    result.options = plain(options | result.options)
    if thickness is not None:
        result.strain = thickness / 2 / result.radius * max(result.curvature_shape or [1.0])
    return _with_radiation(result, beam)


@solver_jit
def _critical_values(crystal: Crystal, beam: Beam) -> tuple[jax.Array, jax.Array]:
    return critical_angle(crystal, beam), critical_radius(crystal, beam)


def _with_radiation(result: DesignResult, beam: Beam) -> DesignResult:
    """A row's crystals each radiate about as much as the first."""
    with jax.enable_x64(True):
        if (share := radiated_share(result.crystal, beam, result.incidence)) is not None:
            result.options["radiated_share"] = 1 - (1 - share) ** len(result.incidences)
    return result


def _checked_window(beyond: float | None, between: tuple[float | None, float | None] | None) -> tuple[float, float]:
    if (beyond is None) == (between is None):
        raise InputError("give one of beyond, like --beyond 5urad, and between, like --between 130:170urad")
    if between is None:
        return -math.inf, -ANGULAR_WIDTH.check("beyond", beyond)
    low, high = (
        sign * math.inf if end is None or math.isinf(end) else ANGLE.check("an end of between", end)
        for sign, end in zip((-1, 1), check_pair("between", between, open_ends=True), strict=True)
    )
    if not low < high or low <= 0 < high:
        raise InputError(
            "between must run from low to high on one side of zero. A window that holds zero needs no crystal"
        )
    return low, high


def _bounds_for_aim(r_c: float, least_bend: float) -> dict[str, tuple[float, float]]:
    """The defaults, widened for a stiff beam or a large deflection."""
    least_radius, most_radius = DEFAULT_BOUNDS["radius"]
    least_length, most_length = DEFAULT_BOUNDS["length"]
    radii = least_radius, max(most_radius, float(f"{_ROOMY_RADIUS * r_c:.2g}"))
    lengths = least_length, float(f"{np.clip(_LONG_RADIUS * r_c * least_bend, most_length, _LONGEST):.2g}")
    return DEFAULT_BOUNDS | {"radius": radii, "length": lengths}


def _checked_bounds(
    bounds: Bounds, defaults: dict[str, tuple[float, float]], has_shape: bool
) -> dict[str, tuple[float, float]]:
    limits = defaults | ({"curvature_shape": _USUAL_SHAPE_BOUNDS} if has_shape else {})
    for name, given in bounds.items():
        if name not in limits:
            raise InputError(f"bounds apply to radius, length, incidence and a free curvature_shape, not {name!r}")
        allowed = {"incidence": ANGLE, "length": LENGTH, "radius": POSITIVE, "curvature_shape": NON_NEGATIVE}[name]
        low, high = (
            usual if end is None else allowed.check(f"a bound on {name}", end)
            for usual, end in zip(limits[name], check_pair(f"the bounds on {name}", given, open_ends=True), strict=True)
        )
        if low > high:
            raise InputError(f"the bounds on {name} leave it no room: from {show(name, low)} to {show(name, high)}")
        if name == "curvature_shape" and not low < 1 < high:
            raise InputError(
                "the bounds on curvature_shape are shares of its mean, so they must lie on either side of 1"
            )
        limits[name] = low, high
    return limits
