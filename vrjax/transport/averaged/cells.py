"""The cell of phase space that each node of the zone stands for, and integrals over those cells.

Sums and differences among the cells are constant matrices, since a product compiles far faster than slices do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.lean import fenced, inverse_root, reciprocal
from vrjax.core.numerics import at_least
from vrjax.transport.averaged.grid import Zone
from vrjax.transport.averaged.orbits import Orbits


class Cells(NamedTuple):
    """The zone's cells, in the order: free ones from inwards to outwards, then each pocket's from its top down."""

    free_edges: Array  # (zone_cells + 1,): the action J at the edges on either side, from the junction's outwards
    bound_areas: Array  # (pockets, levels + 1): of phase space below each cell's upper edge
    masses: Array  # (cells,): the area of phase space in each
    nuclei: Array  # (cells,): the same, weighted by the density of nuclei
    edge_speeds: Array  # (pockets, places, edges): |θ| on the free edges, the separatrix and the bound edges, falling
    node_speeds: Array  # (pockets, places, nodes): the same on the nodes, from the outermost free one to the bottom
    node_energies: Array  # (pockets, nodes)

    @classmethod
    def of(cls, orbits: Orbits, gap: Array, grid: Zone) -> "Cells":
        """Beyond the zone J = |s| + gap on the line s. Within it the nodes are spread to start from J₀ instead."""
        zone = grid.zone_cells
        pockets, places = orbits.shares.shape

        # J at the free nodes and then at the free edges, both from the outermost inwards.
        steps = np.append(np.arange(zone, 0, -1), np.arange(zone, -1, -1) + 0.5)
        actions = gap + steps * grid.cell + (orbits.separatrix_action - gap) * (1 - steps / (zone + 0.5))
        depths = orbits.fastest[:, None] ** 2
        below_zero = depths * np.linspace(0, 1, places)[None] ** 2
        energies = energies_at(orbits.shares, -below_zero, actions)
        # The outermost edge is flat, to meet the cells beyond.
        is_flat = (steps > zone)[None, None]
        squared = energies[None, None] + below_zero[..., None]
        free = jnp.where(is_flat, actions[None, None], squared * inverse_root(squared))
        at_nodes, at_edges = jnp.split(free, [zone], -1)

        # A bound orbit lies at E = −depth · root².
        node_roots = np.linspace(0, 1, grid.levels + 1)
        roots = np.concatenate([node_roots, [0], (node_roots[1:] + node_roots[:-1]) / 2])
        bound = np.sqrt(np.maximum(np.linspace(0, 1, places)[:, None] ** 2 - roots[None] ** 2, 0))
        bound_nodes, bound_edges = jnp.split(orbits.fastest[:, None, None] * bound[None], 2, -1)
        edge_speeds = jnp.concatenate([at_edges, bound_edges], -1)
        below = jnp.stack([_over_places(each, edge_speeds) for each in (orbits.shares, orbits.nuclei)])
        masses, nuclei = jnp.unstack(jnp.inner(fenced(below).reshape(2, -1), _layers(pockets, grid).sum(0)))
        return cls(
            free_edges=actions[: zone - 1 : -1],
            bound_areas=2 * below[0, :, zone + 1 :],
            masses=at_least(masses, 0.0),
            nuclei=nuclei,
            edge_speeds=edge_speeds,
            node_speeds=jnp.concatenate([at_nodes, bound_nodes], -1),
            node_energies=jnp.hstack([jnp.tile(energies[:zone], (pockets, 1)), -depths * node_roots[None] ** 2]),
        )


def over_cells(shares: Array, antiderivative: Array, functions: int, grid: Zone) -> Array:
    """(cells, functions): ∬ g(θ) dx dθ over each cell, from G(|θ|) = ∫₀ g on `Cells.edge_speeds`.

    Args:
        shares: the orbits'.
        antiderivative: of shape (pockets, places, edges, some functions), for the outward half.
        functions: how many g there are, in a set that mirrors into itself. The first ones may be left out, if their G
            is zero.
    """
    given = antiderivative.shape[-1]
    below = _over_places(shares, antiderivative).reshape(-1, given)
    placed = np.eye(functions)[functions - given :]
    outward, inward = _layers(len(shares), grid)
    return np.hstack([outward, inward]) @ jnp.vstack([below @ placed, below @ placed[:, ::-1]])


def _over_places(weights: Array, values: Array) -> Array:
    """(pockets, …): the weighted sum in each pocket, of values that start with axes for the pocket and the place."""
    rest = tuple(range(1, values.ndim - 1))
    pockets = zip(jnp.unstack(weights), jnp.unstack(values), strict=True)
    return jnp.stack([(jnp.expand_dims(weight, rest) * each).sum(0) for weight, each in pockets])


def _layers(pockets: int, grid: Zone) -> np.ndarray:
    """(2, cells, pockets × edges): from what lies below each edge to each cell's outward half, and its inward one."""
    zone, edges = grid.zone_cells, grid.zone_cells + grid.levels + 2
    layers = -np.diff(np.eye(pockets * edges).reshape(pockets, edges, -1), axis=1, append=0.0)
    free, bound = layers[:, : zone + 1].sum(0), np.concatenate(layers[:, zone + 1 :])
    none = np.zeros_like(free[:-1])
    return np.stack([np.concatenate([none, free[::-1], bound]), np.concatenate([free, none, bound])])


@jax.custom_jvp
def energies_at(shares: Array, energies: Array, actions: Array) -> Array:
    """Of the free orbits with J = ⟨√(E − u)⟩ at these values, by Newton's method in √E. `energies` are u."""

    def improve(_: int, root: Array) -> Array:
        squared = root[None] ** 2 - energies.reshape(-1, 1)
        slowness = shares.reshape(-1, 1) * lax.rsqrt(squared)
        return root - ((slowness * squared).sum(0) - actions) / (root * slowness.sum(0))

    return lax.fori_loop(0, 8, improve, actions) ** 2


@energies_at.defjvp
def _energies_at_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """dJ = ⟨(dE − du)/2|θ|⟩ + Σ |θ| d(share), solved for dE."""
    shares, energies, d_shares, d_energies = (each.reshape(-1, 1) for each in (*primals[:2], *tangents[:2]))
    found = energies_at(*primals)
    squared = found[None] - energies
    slowness = lax.rsqrt(squared) / 2
    change = tangents[2] + (slowness * (shares * d_energies - 2 * squared * d_shares)).sum(0)
    return found, change * reciprocal((shares * slowness).sum(0))
