"""The stiffness K of the zone: mᵢ dfᵢ/dt = −Σ Kᵢⱼ fⱼ, with the depth t running from 0 to 1.

f is a sum of hats φᵢ that are linear in the energy, and Kᵢⱼ = ∫ dx ∬ φᵢ′(θ) φⱼ′(θ′) Γ(x, θ − θ′) dθ dθ′. The outermost
hats run on as constants, so they also take the kicks that leave the zone.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.numerics import at_least, gauss_legendre, safe_divide, safe_sqrt
from vrjax.scattering.collisions import Collisions
from vrjax.transport.averaged.grid import OrbitGrid
from vrjax.transport.averaged.orbits import Cells, Orbits

_OVERSHOOT = 0.5826  # −ζ(1/2)/√(2π): a Gaussian walk's extrapolation length at an absorbing edge, in its steps
_MOLIERE_B = 10  # a collision belongs to an oscillation's Gaussian core up to this times the single-scattering scale
_LOOP = 4  # one oscillation near the separatrix, in d/θ_c
_SPREAD_WINDOW = 0.5  # θ_c: the rms of the turn over which a particle is reflected


def kernel(angle: Array, screening: Array) -> Array:
    """Γ₂, the second antiderivative of Γ = 1/(2 (r + |θ|)), for dP/dq² = 1/(q² + q₀²)² and q₀² = `screening`."""
    a = jnp.abs(angle)
    r = jnp.sqrt(a * a + screening)
    return (r * r + r * a + a * a) / (12 * (r + a)) + (a * (jnp.log(a + r) - jnp.log(screening) / 2) - r) / 4


def nuclear_screening(collisions: Collisions) -> Array:
    """The q₀² that keeps the logarithm of the true spectrum, less the softest part that vibration takes."""
    t, weights = gauss_legendre(32)
    span = np.log(30 / 1e-5)
    scaled = 1e-5 * np.exp(span * t)  # y times the vibration
    coherent = (
        span * weights @ (np.exp(-scaled) * (scaled / (scaled + collisions.screening * collisions.vibration)) ** 2)
    )
    return collisions.screening * jnp.exp(coherent)


def _segment_coupling(crossings: Array, strengths: Array, screenings: Array) -> Array:
    """∬ Γ over each pair of segments between `crossings`, (…, crossings), summed over nuclei and electrons."""
    distances = crossings[..., :, None] - crossings[..., None, :]
    table = sum(
        strength[..., None, None] * kernel(distances, screening[..., None, None])
        for strength, screening in zip(strengths, screenings, strict=True)
    )
    return -jnp.diff(jnp.diff(table, axis=-1), axis=-2)


def _segment_differences(pockets: int, grid: OrbitGrid) -> np.ndarray:
    """(pockets, segments, cells): f at each segment's outward end less f at its inward one."""
    zone = grid.zone_cells
    levels = grid.levels
    cells = np.eye(2 * zone + 1 + pockets * (levels + 1))
    free = np.diff(cells[: 2 * zone + 1], axis=0)
    bound = np.diff(cells[2 * zone + 1 :].reshape(pockets, levels + 1, -1), axis=1)
    return np.stack([np.concatenate([free[:zone], each, -each[::-1], free[zone:]]) for each in bound])


def stiffness(orbits: Orbits, cells: Cells, collisions: Collisions, grid: OrbitGrid) -> Array:
    """(cells, cells). The step from the junction to a pocket's top is left to `junction_conductances`."""
    pockets = orbits.depths.shape[0]
    roots = np.arange(grid.levels + 1) / grid.levels
    # |θ| and E where the nodes are crossed, from the outermost free one to the pocket's bottom.
    speeds = jnp.concatenate([orbits.speeds_of_free(cells.free_nodes[::-1]), orbits.speeds_of_bound(roots)], -1)
    energies = jnp.concatenate(
        [jnp.tile(cells.free_nodes[::-1], (pockets, 1)), -orbits.depths[:, None] * roots[None] ** 2], 1
    )
    slopes = (speeds[..., 1:] + speeds[..., :-1]) / -jnp.diff(energies)[:, None]  # 2θ/ΔE in each segment
    slopes = jnp.concatenate([slopes, slopes[..., ::-1]], -1)
    crossings = jnp.concatenate([-speeds, speeds[..., -2::-1]], -1)
    # The pocket's bottom is crossed at θ = 0 alone, so the two halves meet there.
    coupling = _segment_coupling(crossings, *_spectra(orbits, collisions))
    by_pocket = (coupling * slopes[..., :, None] * slopes[..., None, :]).sum(1)
    differences = _segment_differences(pockets, grid)
    return (differences.transpose(0, 2, 1) @ by_pocket @ differences).sum(0)


def _spectra(orbits: Orbits, collisions: Collisions) -> tuple[Array, Array]:
    """The strength S and the screening q₀², each (2, pockets, places), for nuclei and electrons."""
    strengths = jnp.stack(
        [collisions.nuclear_strength * orbits.nuclei, collisions.electron_strength * orbits.electrons]
    )
    nuclear = jnp.broadcast_to(nuclear_screening(collisions), orbits.shares.shape)
    return strengths, jnp.stack([nuclear, orbits.electron_starts / np.e])


def flat_stiffness(collisions: Collisions, grid: OrbitGrid) -> Array:
    """The same for the zone's free nodes in amorphous matter, which the line's own exponent already holds."""
    count = 2 * grid.zone_cells + 1
    strengths = jnp.stack([collisions.nuclear_strength, collisions.electron_strength])
    screenings = jnp.stack([nuclear_screening(collisions), collisions.electron_start / np.e])
    slopes = np.diff(np.eye(count), axis=0) / grid.cell
    return jnp.asarray(slopes.T) @ _segment_coupling(jnp.arange(count) * grid.cell, strengths, screenings) @ slopes


def junction_conductances(orbits: Orbits, collisions: Collisions, bend: Array, depth: Array) -> Array:
    """(pockets,). A particle is caught or freed only once in an oscillation, which slows the exchange.

    The energy walks by σ in each, so the resistance is the extrapolation length over the conductivity σ²/4. The turn
    of the planes is a resistance in series, and counts towards it.
    """
    strengths, screenings = _spectra(orbits, collisions)
    cut = _MOLIERE_B * (collisions.nuclear_strength + collisions.electron_strength) * _LOOP / depth
    variances = (strengths * (jnp.log1p(cut / screenings) - cut / (cut + screenings))).sum(0) / (2 * depth)
    step = safe_sqrt(8 * (variances * orbits.speeds_of_bound(np.zeros(1))[..., 0]).sum(1), 1e-20)
    walk = step * depth / (4 * _OVERSHOOT)
    # 1/conductance = √(1/walk² + 1/bend²) − 1/bend, without dividing by either.
    return walk * (jnp.sqrt(walk**2 + bend**2 + 1e-20) + walk) / (bend + 1e-3 * walk + 1e-10)


def spread_stiffness(orbits: Orbits, bend: Array, grid: OrbitGrid) -> Array:
    """For the free nodes. Averaging loses the spread of the reflection over ν, and this puts it back.

    It is a random walk about the junction with the spread's variance, and with one-sided jumps for its skew.
    """
    offsets = orbits.reflections - orbits.reflections.mean()
    variance = (offsets**2).mean()
    jump = at_least(safe_divide((offsets**3).mean(), 3 * variance, 1e-10), 0.0) / grid.cell  # the mean, in cells
    links = np.arange(2 * grid.zone_cells) - grid.zone_cells + 0.5
    window = np.exp(-((links * grid.cell / _SPREAD_WINDOW) ** 2) / 4)
    lags = links[None] - links[:, None]
    ratio = jump / (1 + jump) + 1e-6
    couplings = np.outer(window, window) * (lags >= 0) * ratio ** np.maximum(lags, 0)
    differences = np.diff(np.eye(links.size + 1), axis=0)
    return variance * bend / (2 * grid.cell**2) * differences.T @ (couplings / couplings.sum()) @ differences
