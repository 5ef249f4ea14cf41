"""The orbits of an evenly bent crystal, E = θ² + u(x), and the cell of phase space that each node stands for.

x is in periods, θ in the unit of angle, and energies are in its square. u = U − W is the tilted potential U less the
highest barrier W on the incoming side. So u is periodic, and is negative just in the pockets.

An average over x needs only the share of the period at each depth −u. So x is replaced by a few *places* in each
pocket, evenly spaced in √(−u). The bound levels lie on every other place, so none ever crosses one, and gradients
have no ripple.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.numerics import at_least, clamp, cubic_weights, epsilon, largest, safe_divide
from vrjax.transport.averaged.grid import Zone
from vrjax.transport.averaged.medium import Medium
from vrjax.transport.scales import SAMPLES

_NODES_PER_PLACE = 5  # of the quadrature across a pocket
_ROUNDED_ROOT = 1e-4  # of depth, within which a square root is rounded off
_SHALLOWEST = 1e-6  # the depth that stands for no pocket
_PHASES = 12  # bins of ν
_PERIODS = 3  # summed directly for the reflection angle


class Orbits(NamedTuple):
    """Arrays over (pockets, places) start at u = 0. The first pocket's first place is all that lies outside them."""

    depths: Array  # (pockets,)
    shares: Array  # (pockets, places): of the period
    nuclei: Array  # (pockets, places): of the nuclei
    electrons: Array  # (pockets, places)
    electron_starts: Array  # (pockets, places): the least squared kick on an electron
    reflections: Array  # (_PHASES,): the angle without collisions, in equal bins of ν

    @classmethod
    def of(cls, medium: Medium, tilt: Array, grid: Zone) -> "Orbits":
        targets = medium.targets
        heights = jnp.tile(medium.potential, 2) - tilt * np.arange(2 * SAMPLES) / SAMPLES
        rims = _highest_beyond(heights, tilt)
        sunk = at_least(rims - heights, 0.0)[:SAMPLES]
        shores, tops = _pocket_ends(heights, sunk, medium.borders, medium.is_real)

        # Chebyshev nodes crowd at both ends, where √(−u) is steep.
        count = 2 * grid.levels
        angles = np.pi * (np.arange(_NODES_PER_PLACE * count) + 0.5) / (_NODES_PER_PLACE * count)
        nodes = (shores[:, None] + (tops - shores)[:, None] * (1 - np.cos(angles))[None] / 2) % 1
        weights = (tops - shores)[:, None] * (np.sin(angles) / np.sin(angles).sum())[None]
        logarithms = targets.electrons * jnp.log(targets.electron_starts)
        densities = jnp.stack([jnp.ones(SAMPLES), targets.nuclei, targets.electrons, logarithms])
        at_nodes = _interpolated(jnp.concatenate([medium.potential[None], densities]), nodes)
        following = jnp.ceil(nodes * SAMPLES).astype(jnp.int32)
        speeds = _rounded_root(rims[following] - (at_nodes[0] - tilt * nodes), _ROUNDED_ROOT)
        fastest = _summit(speeds) + _SHALLOWEST**0.5
        places = cubic_weights(speeds / fastest[:, None] * count, count)
        inside = jnp.einsum("dpn,pnk->dpk", at_nodes[1:] * weights[None], places)
        shares, nuclei, electrons, logarithms = inside.at[:, 0, 0].add(densities.mean(1) - inside.sum((1, 2)))
        mean_logarithm = jnp.log(targets.collisions.electron_start)
        # In a pocket that has only just opened, the weights' negative lobes can outweigh what a place holds.
        starts = jnp.exp(clamp((logarithms * electrons + 1e-12 * mean_logarithm) / (electrons**2 + 1e-12), -40.0, 10.0))
        nuclei, electrons = at_least(nuclei, 0.0), at_least(electrons, 0.0)
        steepest = jnp.argmax(jnp.diff(lax.stop_gradient(heights))[:SAMPLES])
        return cls(fastest**2, shares, nuclei, electrons, starts, _reflections(rims[:SAMPLES], sunk, tilt, steepest))

    @property
    def energies(self) -> Array:
        """u at each place: (pockets, places)."""
        return -self.depths[:, None] * np.linspace(0, 1, self.shares.shape[1])[None] ** 2

    def speeds_of_bound(self, roots: np.ndarray) -> Array:
        """|θ| at each place, (pockets, places, roots), on the orbits at E = −depth · root²."""
        squared = np.linspace(0, 1, self.shares.shape[1])[:, None] ** 2 - roots[None] ** 2
        return jnp.sqrt(self.depths)[:, None, None] * np.sqrt(np.maximum(squared, 0))[None]

    def speeds_of_free(self, energies: Array) -> Array:
        """|θ| at each place, (pockets, places, energies), on the orbits at these E > 0."""
        return jnp.sqrt(energies[None, None] - self.energies[:, :, None])

    def mean(self, values: Array) -> Array:
        """Over the period, of (pockets, places, …)."""
        return jnp.tensordot(self.shares, values, 2)

    def separatrix_action(self) -> Array:
        """J₀ = ⟨√(−u)⟩. The mean reflection angle is −2J₀."""
        return self.mean(self.speeds_of_bound(np.zeros(1)))[0]

    def energies_at(self, actions: Array) -> Array:
        """Of the free orbits with J = ⟨√(E − u)⟩ at these values, by Newton's method in √E."""
        return _energies_at(self.shares, self.energies, actions)


@jax.custom_jvp
def _energies_at(shares: Array, energies: Array, actions: Array) -> Array:
    def improve(_: int, root: Array) -> Array:
        speeds = jnp.sqrt(root[None] ** 2 - energies.reshape(-1, 1))
        return root - (shares.ravel() @ speeds - actions) / (root * (shares.ravel() @ (1 / speeds)))

    return lax.fori_loop(0, 8, improve, actions) ** 2


@_energies_at.defjvp
def _energies_at_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """dJ = ⟨(dE − du)/2|θ|⟩ + Σ |θ| d(share), solved for dE."""
    shares, energies, _, d_shares, d_energies, d_actions = (each.ravel() for each in (*primals, *tangents))
    found = _energies_at(*primals)
    speeds = jnp.sqrt(found[None] - energies[:, None])
    slowness = 0.5 / speeds
    return found, (d_actions - d_shares @ speeds + (shares * d_energies) @ slowness) / (shares @ slowness)


def _rounded_root(y: Array, width: Array | float) -> Array:
    """√y, with a bounded slope within `width` of zero, and 0 below."""
    y = at_least(y, 0.0)
    return y * lax.rsqrt(y + width)


def _highest_beyond(heights: Array, tilt: Array) -> Array:
    """W, as a look-up, whose gradient is cheaper than a running maximum's."""
    fixed = lax.stop_gradient(heights)
    is_exposed = fixed >= lax.cummax(fixed, reverse=True) - 8 * epsilon() * (1 + lax.stop_gradient(tilt))
    index = np.arange(heights.size, dtype=np.int32)
    return heights[lax.cummin(jnp.where(is_exposed, index, index[-1]), reverse=True)]


def _pocket_ends(heights: Array, sunk: Array, borders: Array, is_real: Array) -> tuple[Array, Array]:
    """Between each border and the next: where u leaves zero, and the barrier at which it returns."""
    starts = jnp.round(borders * SAMPLES).astype(jnp.int32) % SAMPLES
    gaps = (starts[None] - starts[:, None] - 1) % SAMPLES + 1
    widths = jnp.where(is_real[None], gaps, SAMPLES).min(1)
    steps = np.arange(SAMPLES, dtype=np.int32)[None]
    is_inside = (sunk[(starts[:, None] + steps) % SAMPLES] > 0) & (steps < widths[:, None]) & is_real[:, None]
    first = starts + jnp.argmax(is_inside, 1)
    last = starts + SAMPLES - jnp.argmax(is_inside[:, ::-1], 1)
    before = (first - 1) % SAMPLES
    overshoot = clamp(safe_divide(sunk[first % SAMPLES], heights[before] - heights[before + 1], 1e-7), 0.0, 1.0)
    shores = (first - overshoot * (first > starts)) / SAMPLES
    return shores, jnp.where(is_inside.any(1), last / SAMPLES, shores)


def _summit(values: Array) -> Array:
    """The top of the parabola through the largest value of each row and its neighbours."""
    at = jnp.clip(jnp.argmax(values, 1, keepdims=True), 1, values.shape[1] - 2)
    before, middle, after = jnp.take_along_axis(values, at + np.array([[-1, 0, 1]]), 1).T
    rise = safe_divide((after - before) ** 2, 8 * (2 * middle - before - after), 1e-9)
    return largest(values) + clamp(rise, 0.0, 0.01 * middle)


def _interpolated(table: Array, x: Array) -> Array:
    """Each row of a periodic table of `SAMPLES` values, at x."""
    cell = jnp.floor(x * SAMPLES)
    index = cell.astype(jnp.int32)
    ends = table[:, jnp.stack([index, index + 1]) % SAMPLES]
    return ends[:, 0] + (x * SAMPLES - cell)[None] * (ends[:, 1] - ends[:, 0])


def _reflections(rims: Array, sunk: Array, tilt: Array, steepest: Array) -> Array:
    """θ(ν) = 2 d/dν Σₙ ⟨√((tilt · (ν + n) − w)₊ − u)⟩, with w the rim's height above the deepest pocket's.

    The sum over the later periods is its integral, less the straight flight. Without a pocket, w counts from the
    `steepest` place, where the last pocket closed.
    """
    rise = rims - rims[jnp.where(sunk.max() > 0, jnp.argmax(sunk), steepest)]
    rise = clamp(rise - tilt * jnp.floor(lax.stop_gradient(rise / (tilt + 1e-30)) + 1e-3), 0.0, tilt)[::2]
    # The direct periods' values of ν + n at the bins' edges, and then the integral's lower limit for each bin.
    edges, limits = np.arange(_PERIODS * _PHASES + 1) / _PHASES, (np.arange(_PHASES) + 0.5) / _PHASES + _PERIODS - 0.5
    energies = at_least(tilt * np.append(edges, limits)[:, None] - rise[None], 0.0) + sunk[None, ::2]
    rounding = (0.01 * tilt + 1e-6) * np.repeat([1, 0], [edges.size, limits.size])[:, None] + epsilon() ** 2
    actions = _rounded_root(energies, rounding) @ np.full(rise.size, 1 / rise.size)
    direct = _PHASES * np.diff(np.eye(edges.size), axis=0).reshape(_PERIODS, _PHASES, -1).sum(0)
    return 2 * np.hstack([direct, -np.eye(_PHASES)]) @ actions


class Cells(NamedTuple):
    """The zone's cells, in the order: free ones from inwards to outwards, then each pocket's from its top down."""

    free_edges: Array  # (zone_cells + 1,): the action J at the edges on either side, from the junction's outwards
    bound_areas: Array  # (pockets, levels + 1): of phase space below each cell's upper edge
    free_nodes: Array  # (zone_cells,): E of the free nodes beside the junction
    speeds: Array  # (pockets, places, edges): |θ| on the free edges, the separatrix and the bound edges, falling

    @classmethod
    def of(cls, orbits: Orbits, gap: Array, grid: Zone) -> "Cells":
        """Beyond the zone J = |s| + gap on the line s. Within it the nodes are spread to start from J₀ instead."""
        zone = grid.zone_cells
        halves = np.arange(1, 2 * zone + 2) / 2
        actions = gap + halves * grid.cell + (orbits.separatrix_action() - gap) * (1 - halves / halves[-1])
        energies = orbits.energies_at(actions[:-1])
        bound = orbits.speeds_of_bound(np.append(0, np.arange(grid.levels) + 0.5) / grid.levels)
        outermost = jnp.broadcast_to(actions[-1], (*orbits.shares.shape, 1))  # flat, to meet the cells beyond
        speeds = jnp.concatenate([outermost, orbits.speeds_of_free(energies[::2])[..., ::-1], bound], -1)
        return cls(actions[::2], 2 * jnp.einsum("pk,pkl->pl", orbits.shares, bound), energies[1::2], speeds)

    def masses(self) -> Array:
        """The area of phase space in each cell."""
        widths = jnp.diff(self.free_edges)
        junction = 2 * self.free_edges[:1] - self.bound_areas[:, 0].sum()
        bound = -jnp.diff(self.bound_areas, append=0.0)
        return jnp.concatenate([widths[::-1], junction, widths, at_least(bound.ravel(), 0.0)])

    def integrals(self, shares: Array, antiderivative: Array, functions: int = 1) -> Array:
        """∬ g(θ) dx dθ over each cell, from G(|θ|) = ∫₀ g on `speeds`, for the outward half.

        Args:
            shares: the orbits'.
            antiderivative: of shape (pockets, places, edges, some functions).
            functions: how many g there are, in a set that mirrors into itself. The first ones may be left out, if
                their G is zero.

        Returns:
            Shape (cells, functions), with both halves.
        """
        zone = self.free_nodes.shape[0]
        layers = -jnp.diff(jnp.einsum("pk,pkef->pef", shares, antiderivative), axis=1, append=0.0)
        layers = jnp.pad(layers, ((0, 0), (0, 0), (functions - layers.shape[-1], 0)))
        outwards = layers[:, : zone + 1].sum(0)
        junction = outwards[-1:] + outwards[-1:, ::-1]
        bound = jnp.concatenate(layers[:, zone + 1 :])
        return jnp.concatenate([outwards[:-1, ::-1], junction, outwards[-2::-1], bound + bound[:, ::-1]])
