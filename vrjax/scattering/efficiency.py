"""The share of a beam that one crystal, or a row of like ones, deflects beyond a given angle.

The deflection so far is held as probabilities on a grid that has an edge at the cut and moves smoothly with the
parameters. docs/quick.md states each approximation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.fourier import irfft
from vrjax.core.numerics import clamp, normal_cdf
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, Real
from vrjax.crystal import Crystal, check_applies, critical_angle, require_length
from vrjax.errors import InputError
from vrjax.reflection.reduced import Indicatrix
from vrjax.reflection.smearing import smeared_shares_below
from vrjax.scattering.amorphous import scattering_angle, survival, warn_if_radiating
from vrjax.scattering.capture import Pockets

MOST_CRYSTALS = 20
EDGE_WIDTH = 1 / 3  # of the acceptance, in θ_c
_BEAM_NODES = np.linspace(-4.5, 4.5, 41).tolist()
_UNRESOLVED_DIVERGENCE = 0.15  # the part that is finer than those nodes


class Losses(NamedTuple):
    """1 where a loss is counted and 0 where it is left out, for the report's budget."""

    scattering: Real = 1.0
    acceptance: Real = 1.0
    capture: Real = 1.0
    nuclear: Real = 1.0


class Deflections(NamedTuple):
    """The surviving beam. The first bin is open below, and what lies above the last is left out."""

    edges: Array  # the cut is the middle one
    shares: Array

    def efficiency(self) -> Array:
        return clamp(self.shares[: self.shares.size // 2].sum(), 0.0, 1.0)


@checks_objects
def efficiency(crystal: Crystal, beam: Beam, beyond: Real, incidence: Real = None) -> Array:
    """The share of the beam deflected to angles below −`beyond`.

    It counts the reflected profile, multiple scattering, the acceptance, volume capture and nuclear collisions.

    Args:
        beyond: the cut, in radians, as a positive number.
        incidence: θ₀ of the beam's axis. The default is L/2R.

    >>> import vrjax as vr
    >>> crystal = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=5.5, length=0.5e-3)
    >>> beam = vr.Beam(400e9, divergence=10e-6)
    >>> round(float(efficiency(crystal, beam, beyond=5e-6)), 2)
    0.97
    """
    require_length(crystal, "efficiency")
    incidence = crystal.length / (2 * crystal.radius) if incidence is None else ANGLE.check("incidence", incidence)
    return row_efficiency(
        crystal, beam, beyond, (jnp if isinstance(incidence, jax.Array) else np).expand_dims(incidence, -1)
    )


@checks_objects
def row_efficiency(crystal: Crystal, beam: Beam, beyond: Real, incidences: Real, alignment_error: Real = 0.0) -> Array:
    """`efficiency` of like crystals in a row, each of which sees the beam that the last one left.

    Args:
        incidences: along the last axis, each crystal's tilt: θ₀ on it of the beam's undeflected axis.
        alignment_error: the rms error of each tilt, independent from crystal to crystal. It is averaged over.

    >>> import vrjax as vr
    >>> crystal = vr.Crystal(vr.Parabolic(22.7, 6e11), radius=5.5, length=0.5e-3)
    >>> beam = vr.Beam(400e9, divergence=10e-6)
    >>> float(row_efficiency(crystal, beam, beyond=15e-6, incidences=jnp.array([45e-6, 58e-6]))) > 0.9
    True
    """
    require_length(crystal, "efficiency")
    check_applies(crystal, beam)
    warn_if_radiating(crystal, beam)
    incidences = ANGLE.check("incidences", incidences)
    if not (jnp.ndim(incidences) and 1 <= jnp.shape(incidences)[-1] <= MOST_CRYSTALS):
        raise InputError(f"incidences must list one angle for each of 1 to {MOST_CRYSTALS} crystals")
    beyond = ANGULAR_WIDTH.check("beyond", beyond)
    alignment_error = ANGULAR_WIDTH.check("alignment_error", alignment_error)
    return _row_efficiency(crystal, beam, beyond, incidences, alignment_error)


def _one_row(crystal: Crystal, beam: Beam, beyond: Array, incidences: Array, alignment_error: Array) -> Array:
    valid = ANGULAR_WIDTH.holds(beyond) & ANGULAR_WIDTH.holds(alignment_error) & ANGLE.holds(incidences).all()
    return nan_unless(valid, deflections(crystal, beam, beyond, incidences, alignment_error, Losses()).efficiency())


_row_efficiency = pointwise(_one_row, vectors=(3,))


def acceptance(incidence: Array, bend: Array, blur: Array) -> Array:
    """The chance of a full reflection: θ_c < θ₀ < L/R − θ_c, with soft edges. Angles are in θ_c."""
    window = jax.nn.softplus((bend - 2) * (3 / EDGE_WIDTH)) * (EDGE_WIDTH / 3)
    width = jnp.sqrt(EDGE_WIDTH**2 + blur)
    return normal_cdf((incidence - 1) / width) - normal_cdf((incidence - 1 - window) / width)


class _Bins(NamedTuple):
    """2·half bins of one width, in θ_c, with the cut in the middle."""

    half: int
    step: Array
    edges: Array

    @classmethod
    def around(cls, cut: Array, count: int, scattering: Array) -> "_Bins":
        """They span every crystal's reflection, at most 2θ_c, and five rms of the scattering."""
        half = 64 if count == 1 else min(128 * -(-count // 3), 512)
        step = (2 * count + 5 * count**0.5 * scattering) / half
        return cls(half, step, step * np.arange(-half, half + 1) + cut)

    def transform(self, shares: Array) -> Array:
        """Padded, so that a product of two is a convolution that does not wrap."""
        return jnp.fft.rfft(shares, 4 * self.half)


class _Passage(NamedTuple):
    """What one crystal does to a particle, in θ_c."""

    indicatrix: Indicatrix
    scattering: Array
    capture: Array  # the chance of being carried through each whole number of bins
    bins: _Bins

    def outcomes(self, edges: Array, width: Array) -> tuple[Array, Array]:
        """The bins' shares of a particle that is reflected, and of one that is only scattered."""
        below = smeared_shares_below(self.indicatrix, edges[1:], width)
        spectrum = self.bins.transform(jnp.diff(below, prepend=0.0)) * self.bins.transform(self.capture)
        reflected = irfft(spectrum, 4 * self.bins.half)[: 2 * self.bins.half]
        return reflected, jnp.diff(normal_cdf(edges[1:] / width), prepend=0.0)


def _capture(crystal: Crystal, beam: Beam, bins: _Bins, theta_c: Array, counted: Real) -> Array:
    # The share carried further falls smoothly with the logarithm of the angle, so a few values fix it.
    pockets = Pockets.of(crystal, beam)
    distances = np.arange(2 * bins.half) + 0.5
    carried = _through_logarithms(lambda cells: pockets.share_carried(cells * bins.step * theta_c), distances)
    return -jnp.diff(counted * carried, prepend=1.0)


def _beam_nodes(divergence: Array, count: int) -> tuple[np.ndarray, Array, Array]:
    """Weights and angles of a quadrature over the beam, and the variance that is left to blur the acceptance.

    One crystal needs no nodes. In a row, every crystal sees the same particle at the same angle.
    """
    unresolved = 1.0 if count == 1 else _UNRESOLVED_DIVERGENCE
    nodes = np.array([0.0] if count == 1 else _BEAM_NODES)
    weights = np.exp(-(nodes**2) / 2)
    return (
        weights / weights.sum(),
        nodes[:, None] * divergence * (1 - unresolved**2) ** 0.5,
        (unresolved * divergence) ** 2,
    )


def _through_the_row(shares: Array, passage: _Passage, accepted: Callable[[Array], Array], tilts: Array) -> Array:
    """Convolve with each further crystal, whose acceptance depends on the deflection so far."""
    bins = passage.bins
    scattering = passage.scattering
    half = bins.half
    step = bins.step
    # Binning widens each step by step²/12, which is taken out of the scattering as far as that goes.
    width = scattering**2 / jnp.sqrt(scattering**2 + step**2 / 12)
    reflect, scatter = (
        bins.transform(each)[None] for each in passage.outcomes(step * (np.arange(-half, half + 1) - 0.5), width)
    )

    def next_crystal(shares: Array, tilt: Array) -> tuple[Array, None]:
        taken = shares * accepted(tilt + (bins.edges[None, 1:] - step / 2))
        moved = irfft(bins.transform(taken) * reflect + bins.transform(shares - taken) * scatter, 4 * half)
        return moved[:, half : 3 * half].at[:, 0].add(moved[:, :half].sum(1)), None

    return jax.lax.scan(next_crystal, shares, tilts)[0]


def deflections(
    crystal: Crystal, beam: Beam, beyond: Array, incidences: Array, alignment_error: Array, losses: Losses
) -> Deflections:
    count = incidences.shape[0]
    theta_c = critical_angle(crystal, beam)
    per_unit = jax.lax.rsqrt(theta_c * 1e6) ** 2 * 1e6  # 1/θ_c, with derivatives that fit in float32
    scattering = scattering_angle(crystal, beam) * per_unit * (1e-3 + (1 - 1e-3) * losses.scattering)
    bins = _Bins.around(-beyond * per_unit, count, scattering)
    indicatrix = Indicatrix.sample(crystal, beam, 129)
    indicatrix = indicatrix._replace(angles=indicatrix.angles * (indicatrix.unit * per_unit))
    passage = _Passage(indicatrix, scattering, _capture(crystal, beam, bins, theta_c, losses.capture), bins)

    weights, angles, blur = _beam_nodes(beam.divergence * per_unit, count)
    bend = crystal.length / crystal.radius * per_unit
    blur = blur + (alignment_error * per_unit) ** 2

    def accepted(incidence: Array) -> Array:
        return 1 - losses.acceptance * (1 - acceptance(incidence + angles, bend, blur))

    reflected, missed = passage.outcomes(bins.edges, scattering)
    shares = missed[None] + accepted(incidences[0] * per_unit) * (reflected - missed)[None]
    if count > 1:
        shares = _through_the_row(shares, passage, accepted, incidences[1:] * per_unit)
    alive = survival(crystal, beam) ** (count * losses.nuclear)
    return Deflections(bins.edges * theta_c, alive * weights @ shares)


def _through_logarithms(function: Any, points: np.ndarray, nodes: int = 12) -> Array:
    """A function at many points, from a Chebyshev series in their logarithm."""
    logarithms = np.log(points / points[0]) / np.log(points[-1] / points[0]) * 2 - 1
    chebyshev = np.polynomial.chebyshev
    known = chebyshev.chebpts2(nodes)
    interpolate = chebyshev.chebvander(logarithms, nodes - 1) @ np.linalg.inv(chebyshev.chebvander(known, nodes - 1))
    return interpolate @ jax.vmap(function)(points[0] * (points[-1] / points[0]) ** ((known + 1) / 2))
