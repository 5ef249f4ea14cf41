"""`deflection_map`: what a detector sees of a crystal's response."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.numerics import at_least, clamp
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import ANGLE, Real, check_edges, is_concrete
from vrjax.crystal import Crystal
from vrjax.errors import InputError, warn_of_data
from vrjax.transport.detector import BLUR_TAIL_RATIO, Detector
from vrjax.transport.distribution import Distribution, never_falling
from vrjax.transport.grid import PhaseGrid, known_values, scales_of, settle_grid
from vrjax.transport.response import MARGIN, Response, Rows
from vrjax.transport.solver import Effects, shift

_LEAST_PROFILE, _DEBLURRING = 1e-3, 12  # of the profile's top, and iterations
_BEND_NODES = 7
_EVERY_INCIDENCE = (-0.05, 0.05)
ROW_SHARE = 0.6  # of the incoming track's error, that the rows' own width may take


@checks_objects
def deflection_map(
    crystal: Crystal, beam: Beam, incidences: Real, edges: Real, detector: Detector, grid: PhaseGrid | None = None
) -> Array:
    """The probability of each measured deflection, given the measured incidence.

    With even curvature it costs about twenty exit profiles, however many incidences are asked for. With a
    `curvature_shape` it costs three for each θ_c of incidence. Detail finer than `grid.row_spacing` in the incidence
    is averaged: 0.1 to 0.25 θ_c by default, as the detector needs.

    Args:
        crystal: with a length.
        beam: its divergence plays no part, since the incidence is given. `Detector.beam_width` has its remaining
            effect.
        incidences: measured ones, in radians, along the last axis.
        edges: of the measured deflection, increasing, in radians. The outer ones may be infinite.
        detector: the errors of the measurement.
        grid: from `PhaseGrid.covering`. It is needed under `jit` and `vmap`.

    Returns:
        An array of shape (incidences, bins). NaN where the grid does not cover traced values.

    >>> import vrjax as vr
    >>> crystal = vr.Crystal(vr.DoyleTurner("Si", "110"), radius=3.0, length=0.2e-3)
    >>> found = deflection_map(crystal, vr.Beam(400e9), [-40e-6, 0.0], [40e-6, 90e-6], Detector(2e-6, 2e-6))
    >>> [round(float(share), 1) for share in found[:, 0]]  # channeled
    [0.0, 0.7]
    """
    incidences, edges = ANGLE.check("incidences", incidences), check_edges("edges", edges)
    incidences = incidences if np.ndim(incidences) else jnp.reshape(incidences, 1)
    if not isinstance(detector, Detector):
        raise InputError(f"detector must be a Detector, such as Detector(4e-6, 4e-6), not {detector!r}")
    if is_concrete(beam.divergence) and np.any(np.asarray(beam.divergence) > 0):
        warn_of_data(
            "a map is for given incidences, so the beam's divergence is unused. Detector has beam_width and blur"
        )
    is_even = crystal.curvature_shape is None
    if grid is None:
        # The table is periodic, and needs room for the blur as it would for a divergence.
        detector_now = known_values(detector)
        asked = _EVERY_INCIDENCE if is_even else _reach(known_values(incidences), detector_now)
        grid = PhaseGrid.covering(crystal, beam.replace(divergence=0.0), asked, blur=np.max(detector_now.blur))
        theta_c = scales_of(*known_values((crystal, beam))).unit
        grid = grid.for_spread(np.min(spread_of(detector_now)) / np.max(theta_c))
    grid = settle_grid(grid, crystal, beam.replace(divergence=0.0), incidences)
    Rows.of(grid, is_even)
    found = _deflection_map(crystal, beam, incidences, edges, detector, grid=grid)
    if is_concrete(found) and np.isnan(found).any():
        raise InputError(
            "the grid does not cover these incidences with this detector. Make it for a wider range of "
            "them, and for the blur"
        )
    return found


def spread_of(detector: Detector) -> Real:
    """The rms of the true incidence, given the measured one."""
    return (
        detector.incoming**2 * detector.variance_factor()
        + detector.blur**2 * (1 + detector.blur_tail_share * (BLUR_TAIL_RATIO**2 - 1))
        + 1e-24
    ) ** 0.5


def _reach(incidences: Real, detector: Detector) -> list[float]:
    low, high = (
        (end(np.asarray(incidences)) - detector.incidence_zero) / detector.incidence_scale for end in (np.min, np.max)
    )
    return [np.min(low - 3 * spread_of(detector)), np.max(high + 3 * spread_of(detector))]


def observe(
    response: Response, detector: Detector, incidences: Real, slopes: Real, widths: Real = 0.0, profile: Real = None
) -> Distribution:
    """The measured deflection in each column. Every term is a factor on the table's transform along both axes.

    A column spans `widths` about its measured incidence, where the beam's profile has the logarithmic slope `slopes`.
    `profile` is that profile as (measured incidences, density), which a wide blur needs in place of the slope.
    """
    table, grid, rows = response.table, response.table.grid, response.rows
    per_unit = 1e6 / (table.unit * 1e6)
    incoming = detector.incoming * per_unit
    q, kappa = rows.wavenumbers(grid)[:, None], table.kappa[None]
    # e₁ is in the incidence and in the deflection, so it acts on q − κ.
    errors = detector.transform(q - kappa, incoming, response.width) * detector.transform(
        kappa, detector.outgoing * per_unit
    )
    undeflected = jnp.exp(-((kappa * response.width) ** 2) / 2)
    mixed = table.spectrum + detector.missed_share * (undeflected - table.spectrum)
    seen = jnp.fft.fft(mixed, axis=0) / rows.size * errors
    blurring = detector.blur_transform(q * per_unit)
    if profile is not None:
        measured = rows.incidences(grid) * table.unit * detector.incidence_scale + detector.incidence_zero
        # A straight interpolation would put corners into a fit's cost.
        spacing = jnp.asarray(jnp.gradient(profile[0]))
        nearness = jax.nn.softmax(-(((measured[:, None] - profile[0][None]) / spacing[None]) ** 2))
        before = _without_blur(nearness @ profile[1], blurring[: rows.size // 2 + 1, 0])
        seen = jnp.fft.fft(jnp.fft.ifft(seen, axis=0) * before[:, None], axis=0)
    # Fading out the finest wavenumbers keeps the interpolation between rows local.
    seen *= blurring * np.exp(-6 * (q / np.abs(q).max()) ** 8)

    # Tweedie's formula: on a slope of the beam's profile, the mean error is minus its variance times that slope.
    slopes = slopes * detector.incidence_scale / per_unit
    mean_error = -slopes * incoming**2 * detector.variance_factor()
    blur_shift = slopes * (detector.blur * per_unit) ** 2 if profile is None else 0.0
    centres = (incidences - detector.incidence_zero) / detector.incidence_scale * per_unit - mean_error + blur_shift
    first, last = rows.incidences(grid)[[0, -1]].tolist()
    waves = shift(q.T, (first - clamp(centres, first, last))[:, None])
    waves *= jnp.sinc(q.T * jnp.reshape(widths / detector.incidence_scale * per_unit, (-1, 1)) / (2 * np.pi))
    spectra = (waves @ seen) * shift(kappa, (detector.deflection_zero * per_unit - mean_error)[:, None])
    return table.replace(spectrum=spectra if profile is None else spectra / spectra[:, :1].real)


def measured_below(seen: Distribution, detector: Detector, edges: Real) -> Array:
    """The share of each column below each edge, averaged over the spread of the bend."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_BEND_NODES)
    zero = detector.deflection_zero
    scaled = zero + (clamp(edges, -1.0, 1.0) - zero)[:, None] / (1 + detector.bend_spread * nodes)[None]
    return seen.below(scaled.ravel()).reshape(-1, *scaled.shape) @ (weights / weights.sum())


def _without_blur(profile: Array, blurring: Array) -> Array:
    """The beam's profile before the blur, by Richardson and Lucy's iteration."""

    def blurred(values: Array) -> Array:
        return at_least(jnp.fft.irfft(jnp.fft.rfft(values) * blurring, values.size), _LEAST_PROFILE / 10)

    profile = profile / profile.max() + _LEAST_PROFILE
    return jax.lax.scan(
        lambda guess, _: (guess * blurred(profile / blurred(guess)), None), profile, length=_DEBLURRING
    )[0]


def _covers(response: Response, detector: Detector, incidences: Array) -> Array:
    grid, unit = response.table.grid, response.table.unit
    # The table is periodic, so a blur must not reach from one end of its structure round to the other.
    has_room = 4 * detector.blur / unit < -2 * grid.first_far_cell * grid.cell - grid.near_zone
    true, spread = (incidences - detector.incidence_zero) / detector.incidence_scale / unit, spread_of(detector) / unit
    return (
        has_room
        & (true - 2.5 * spread >= grid.incidences[0] - MARGIN)
        & (true + 2.5 * spread <= grid.incidences[1] + MARGIN)
    )


def _map(
    crystal: Crystal, beam: Beam, incidences: Array, edges: Array, detector: Detector, *, grid: PhaseGrid
) -> Array:
    response = Response.of(crystal, beam, grid, ROW_SHARE * detector.incoming, Effects())
    seen = observe(response, detector, incidences, detector.slopes(incidences))
    shares = jnp.diff(never_falling(measured_below(seen, detector, edges)))
    return nan_unless(
        (ANGLE.holds(incidences) & _covers(response, detector, incidences))[:, None] & (edges[1:] > edges[:-1])[None],
        shares,
    )


_deflection_map = pointwise(_map, vectors=(2, 3))
