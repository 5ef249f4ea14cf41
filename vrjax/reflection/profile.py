"""The reflected beam's profile, from the distribution function of θ(ν)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.lean import fenced
from vrjax.core.numerics import (
    at_least,
    clamp,
    normal_shares,
    safe_divide,
    safe_sqrt,
)
from vrjax.core.pointwise import nan_unless, pointwise
from vrjax.core.pytree import ANGULAR_WIDTH, Real, check_edges, is_concrete
from vrjax.crystal import Crystal, check_applies
from vrjax.reflection.reduced import Indicatrix
from vrjax.reflection.smearing import smeared_shares_below
from vrjax.units import urad

_EXACT_NODES = 129
_FINE_NODES = 1025
_EDGES_AT_ONCE = 256
# Below this share of the spread, smearing changes a bin by less than its own discretisation would.
_NEGLIGIBLE_SMEARING = 1e-5


@checks_objects
def profile(crystal: Crystal, beam: Beam, edges: Real, smearing: Real = 0.0) -> Array:
    """The probability of a reflection angle in each bin, after a Gaussian of rms `smearing`.

    Args:
        edges: increasing bin edges in radians, along the last axis. The outer ones may be infinite.
        smearing: in radians. Multiple scattering is not included unless it is passed here.

    >>> import vrjax as vr
    >>> crystal = vr.Crystal(vr.Parabolic(depth=22.7, max_force=6e11), radius=10.0)
    >>> round(float(profile(crystal, vr.Beam(400e9), [-20e-6, -15e-6, 0.0]).sum()), 4)
    1.0
    """
    check_applies(crystal, beam)
    edges = check_edges("edges", edges)
    smearing = ANGULAR_WIDTH.check("smearing", smearing)
    # What is known of the smearing here spares the compiler one of the two formulas.
    is_zero = np.asarray(smearing) == 0 if is_concrete(smearing) else np.array([True, False])
    return _profile(crystal, beam, edges, smearing, never_smeared=bool(is_zero.all()), never_sharp=not is_zero.any())


def _bin_probabilities(
    crystal: Crystal, beam: Beam, edges: Array, smearing: Array, *, never_smeared: bool, never_sharp: bool
) -> Array:
    found = Indicatrix.sample(crystal, beam, _EXACT_NODES)
    # In µrad, so that the edges need no unit that a gradient would follow.
    coarse = Indicatrix(found.angles * (found.unit / urad), found.shares, jnp.asarray(urad))
    fine, width = refine(coarse), smearing / urad
    rough = jax.lax.stop_gradient(coarse._replace(angles=coarse.angles[:, ::8]))
    least, centre = _NEGLIGIBLE_SMEARING * rough.spread(), rough.mean()
    is_sharp = False if never_sharp else width <= least

    def shares_below(edges: Array) -> tuple[Array, Array]:
        """As whole numbers and remainders, so that the upper tail keeps as many digits as the lower."""
        sharp = jnp.zeros_like(edges) if never_sharp else jax.vmap(_sharp_share_below, (None, 0))(fine, edges)
        if never_smeared:
            return jnp.zeros_like(sharp), sharp
        sides = jnp.where(edges > centre, -1.0, 1.0)
        tails = smeared_shares_below(fine, edges, jnp.where(is_sharp, 1.0, at_least(width, least)), sides)
        return jnp.where(is_sharp, 0.0, (1 - sides) / 2), jnp.where(is_sharp, sharp, sides * tails)

    count, finite_edges = edges.shape[0], clamp(edges, -1.0, 1.0) / urad
    if count <= _EDGES_AT_ONCE:
        shares = shares_below(finite_edges)
    else:
        batches = jnp.pad(finite_edges, (0, -count % _EDGES_AT_ONCE)).reshape(-1, _EDGES_AT_ONCE)
        shares = jax.tree.map(lambda each: each.ravel()[:count], jax.lax.map(jax.checkpoint(shares_below), batches))
    valid = ANGULAR_WIDTH.holds(smearing) & (jnp.diff(edges) > 0) & jnp.isfinite(found.unit)
    return nan_unless(valid, at_least(jnp.diff(shares[0]) + jnp.diff(shares[1]), 0.0))


_profile = pointwise(_bin_probabilities, vectors=(2,))


def refine(coarse: Indicatrix) -> Indicatrix:
    """Interpolate to many more nodes. θ is smooth in the tanh-sinh variable, even at its singular points."""
    count = coarse.angles.shape[1]
    order = 8
    position = np.linspace(0, count - 1, _FINE_NODES)
    stencil = np.clip(position.astype(int) - order // 2 + 1, 0, count - order)[:, None] + np.arange(order)
    lagrange = np.stack(
        [np.prod([(position - stencil[:, m]) / (j - m) for m in range(order) if m != j], 0) for j in range(order)], 1
    )
    matrix = np.zeros((_FINE_NODES, count))
    np.put_along_axis(matrix, stencil, lagrange, 1)
    return coarse._replace(angles=fenced(jnp.inner(fenced(coarse.angles), matrix)))


def _sharp_share_below(indicatrix: Indicatrix, edge: Array) -> Array:
    """The length in ν over which θ < edge, with θ a parabola in each cell, so that a rainbow is resolved."""
    nu = indicatrix.positions()
    lengths = np.diff(nu[::2])[None]
    middle = (nu[1::2] - nu[:-1:2])[None] / lengths
    start = indicatrix.angles[:, :-1:2]
    centre = indicatrix.angles[:, 1::2]
    end = indicatrix.angles[:, 2::2]
    a = ((end - start) - (centre - start) / middle) / (1 - middle)
    b = end - start - a
    c = start - edge

    # a t² + b t + c changes sign at its roots. Each root inside the cell adds or removes what lies beyond it.
    discriminant = b * b - 4 * a * c
    q = -(b + jnp.where(b < 0, -1, 1) * safe_sqrt(discriminant)) / 2
    falling = jnp.where(b < 0, 1.0, -1.0)

    def beyond(numerator: Array, denominator: Array) -> Array:
        inside = (discriminant > 0) & (numerator * jnp.sign(denominator) > 0) & (abs(numerator) < abs(denominator))
        return jnp.where(inside, 1 - safe_divide(numerator, jnp.where(inside, denominator, 0.0), 1e-18), 0.0)

    starts_below = (c < 0) | ((c == 0) & (b < 0))
    below = starts_below + falling * (beyond(c, q) - beyond(q, a))
    return (indicatrix.shares[:, None] * lengths * below).sum()


def broad_profile(crystal: Crystal, beam: Beam, edges: Array, smearing: Array) -> Array:
    """`profile` of one crystal by plain quadrature: far cheaper, and as good if smearing ≥ spread/2."""
    indicatrix = Indicatrix.sample(crystal, beam, 49)
    z = (edges[:, None] / indicatrix.unit - indicatrix.angles.ravel()[None]) / (smearing / indicatrix.unit)
    return indicatrix.weights().ravel() @ normal_shares(z.T)
