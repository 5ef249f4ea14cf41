"""The stiffness K of the zone: mᵢ dfᵢ/dt = −Σ Kᵢⱼ fⱼ, with the depth t running from 0 to 1.

f is a sum of hats φᵢ that are linear in the energy, and Kᵢⱼ = ∫ dx ∬ φᵢ′(θ) φⱼ′(θ′) Γ(x, θ − θ′) dθ dθ′. The outermost
hats run on as constants, so they also take the kicks that leave the zone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.numerics import at_least, gauss_legendre, safe_divide, safe_sqrt
from vrjax.scattering.collisions import Collisions
from vrjax.transport.averaged.grid import Zone
from vrjax.transport.averaged.orbits import Cells, Orbits

_OVERSHOOT = 0.5826  # −ζ(1/2)/√(2π): a Gaussian walk's extrapolation length at an absorbing edge, in its steps
_MOLIERE_B = 10  # a collision belongs to an oscillation's Gaussian core up to this times the single-scattering scale
_LOOP = 4  # one oscillation near the separatrix, in d/θ_c
_LEAST_TURN = 1e-3  # of the walk's conductance, which keeps a flat crystal's finite
_SPREAD_WINDOW = 0.5  # θ_c: the rms of the turn over which a particle is reflected


def _kernel_terms(angle: Array, screening: Array) -> tuple[Array, Array, Array]:
    """(r³ − |θ|³)/12q₀², Γ₂, and its slope by θ."""
    a = jnp.abs(angle)
    r = jnp.sqrt(a * a + screening)
    logarithm = jnp.log(a + r) - jnp.log(screening) / 2
    cubes = (r * r + r * a + a * a) / (12 * (r + a))
    return cubes, cubes + (a * logarithm - r) / 4, jnp.sign(angle) * (a / (r + a) + logarithm) / 4


@jax.custom_jvp
def kernel(angle: Array, screening: Array) -> Array:
    """Γ₂, the second antiderivative of Γ = 1/(2 (r + |θ|)), for dP/dq² = 1/(q² + q₀²)² and q₀² = `screening`."""
    return _kernel_terms(angle, screening)[1]


@kernel.defjvp
def _kernel_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    cubes, value, slope = _kernel_terms(*primals)
    return value, slope * tangents[0] - cubes / primals[1] * tangents[1]


def nuclear_screening(collisions: Collisions) -> Array:
    """The q₀² that keeps the logarithm of the true spectrum, less the softest part that vibration takes."""
    t, weights = gauss_legendre(32)
    span = np.log(30 / 1e-5)
    scaled = 1e-5 * np.exp(span * t)  # y times the vibration
    coherent = (
        span * weights @ (np.exp(-scaled) * (scaled / (scaled + collisions.screening * collisions.vibration)) ** 2)
    )
    return collisions.screening * jnp.exp(coherent)


def _coupling(distances: Array, strengths: Array, screenings: Array) -> Array:
    """Σ S Γ₂ over nuclei and electrons, which lie along the first axis of `strengths` and `screenings`."""
    shape = strengths.shape + (1,) * (distances.ndim + 1 - strengths.ndim)
    nuclear, electronic = strengths.reshape(shape) * kernel(distances[None], screenings.reshape(shape))
    return nuclear + electronic  # as a reduction, XLA would take the logarithms into a slower kernel


def _partners(values: Array, sign: int) -> Array:
    """(…, n, n + 3): in row a, the values up to number a + 1, and then `sign` times those from number a − 1 on."""
    rows, columns = np.indices((1, 1, values.shape[-1], values.shape[-1] + 3))[2:]
    opposite, same = (jnp.pad(values, ((0, 0), (0, 0), ends))[:, :, None] for ends in ((0, 3), (3, 0)))
    return jnp.where(columns > rows + 1, sign * same, opposite)


def _over_segments(speeds: Array, slopes: Array, strengths: Array, screenings: Array) -> Array:
    """(pockets, 2, segments, segments): −Δ_a Δ_b of `_coupling` times both slopes, summed over the places.

    It is between speeds on the same side, and between opposite sides. Both are symmetric and logarithms are slow, so
    a triangle of each shares one rectangle.
    """
    couplings = _coupling(speeds[..., None] + _partners(speeds, -1), strengths, screenings)
    # One difference is a product, or XLA would work out each logarithm again for each of its neighbours.
    differences = jnp.diff(couplings @ np.diff(np.eye(couplings.shape[-1])), axis=-2)
    weighted = -differences * slopes[..., None] * _partners(slopes, 1)
    both = jnp.einsum("k,pkab->pab", np.ones(speeds.shape[1]), weighted)
    upper = np.triu(np.ones((slopes.shape[-1],) * 2)) - np.eye(slopes.shape[-1]) / 2
    halves = jnp.stack([both[..., 3:] * upper[None], both[..., :-3] * upper.T[None]], 1)
    return halves + halves.swapaxes(-1, -2)


def _segment_differences(pockets: int, grid: Zone) -> np.ndarray:
    """(pockets, 2, segments, cells): f at each segment's slow end less f at its fast one, inwards and outwards."""
    zone = grid.zone_cells
    cells = np.eye(2 * zone + 1 + pockets * (grid.levels + 1))
    sides = np.diff(cells[: zone + 1], axis=0), np.diff(cells[2 * zone : zone - 1 : -1], axis=0)
    bound = np.diff(cells[2 * zone + 1 :].reshape(pockets, grid.levels + 1, -1), axis=1)
    return np.array([[np.concatenate([free, each]) for free in sides] for each in bound])


def stiffness(orbits: Orbits, cells: Cells, collisions: Collisions, grid: Zone) -> Array:
    """K of Eq. (A4), (cells, cells). The step from the junction to a pocket's top is left to `junction_conductances`.

    At one place, the nodes cut θ into segments on which every φ′ is constant. They mirror in θ = 0, so the integral
    over two segments is needed only on the same side and on opposite ones.
    """
    pockets = orbits.depths.shape[0]
    roots = np.arange(grid.levels + 1) / grid.levels
    # |θ| and E where the nodes are crossed, from the outermost free one to the pocket's bottom.
    free = cells.free_nodes[::-1]
    speeds = jnp.concatenate([orbits.speeds_of_free(free), orbits.speeds_of_bound(roots)], -1)
    energies = jnp.concatenate([jnp.tile(free, (pockets, 1)), -orbits.depths[:, None] * roots[None] ** 2], 1)
    steps = np.diff(np.eye(speeds.shape[-1]), axis=0)
    slopes = (speeds @ np.abs(steps).T) / (energies @ -steps.T)[:, None]  # 2θ/ΔE in each segment
    by_pocket = _over_segments(speeds, slopes, *_spectra(orbits, collisions))
    differences = _segment_differences(pockets, grid)
    partners = np.concatenate([differences, differences[:, ::-1]], 1).reshape(pockets, 2, *differences.shape[1:])
    return jnp.einsum("phai,psab,pshbj->ij", differences, by_pocket, partners)


def _spectra(orbits: Orbits, collisions: Collisions) -> tuple[Array, Array]:
    """The strength S and the screening q₀², each (2, pockets, places), for nuclei and electrons."""
    strengths = jnp.stack(
        [collisions.nuclear_strength * orbits.nuclei, collisions.electron_strength * orbits.electrons]
    )
    nuclear = jnp.broadcast_to(nuclear_screening(collisions), orbits.shares.shape)
    return strengths, jnp.stack([nuclear, orbits.electron_starts / np.e])


def flat_stiffness(collisions: Collisions, grid: Zone) -> Array:
    """The same for the zone's free nodes in amorphous matter, which the line's own exponent already holds."""
    count = 2 * grid.zone_cells + 1
    strengths = jnp.stack([collisions.nuclear_strength, collisions.electron_strength])
    screenings = jnp.stack([nuclear_screening(collisions), collisions.electron_start / np.e])
    lags = np.abs(np.arange(count)[:, None] - np.arange(count)[None])
    steps = np.diff(np.eye(count), axis=0)
    curvatures = steps.T @ steps / grid.cell  # φ″ at each node
    by_lag = -curvatures @ (lags == np.arange(count)[:, None, None]) @ curvatures
    return jnp.tensordot(_coupling(jnp.arange(count) * grid.cell, strengths, screenings), by_lag, 1)


def _energy_step(orbits: Orbits, collisions: Collisions, depth: Array) -> Array:
    """(pockets,): σ of Eq. (A6), the rms by which the energy walks in one oscillation along the separatrix."""
    strengths, screenings = _spectra(orbits, collisions)
    core = _MOLIERE_B * (collisions.nuclear_strength + collisions.electron_strength) * _LOOP / depth
    variances = (strengths * (jnp.log1p(core / screenings) - core / (core + screenings))).sum(0) / (2 * depth)
    return safe_sqrt(8 * (variances * orbits.speeds_of_bound(np.zeros(1))[..., 0]).sum(1), 1e-20)


def junction_conductances(orbits: Orbits, collisions: Collisions, bend: Array, depth: Array) -> Array:
    """(pockets,): G of Eq. (A5), with 1/G = √(1/G_w² + 1/b²) − 1/b.

    A particle is caught or freed only once in an oscillation. That leaves the walk the conductance G_w = στ/4ℓ, for
    the extrapolation length ℓσ. The planes' turn b is a resistance in series, and counts towards it.
    """
    walk = _energy_step(orbits, collisions, depth) * depth / (4 * _OVERSHOOT)
    return walk * (jnp.sqrt(walk**2 + bend**2 + 1e-20) + walk) / (bend + _LEAST_TURN * walk + 1e-10)


def spread_stiffness(orbits: Orbits, bend: Array, grid: Zone) -> Array:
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
