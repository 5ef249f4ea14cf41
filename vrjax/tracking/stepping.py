"""The tracker's inner loop: leapfrog in the continuous potential, with one incoherent kick per step.

`xp` is `jax.numpy`, or NumPy where the benchmark runs the same algorithm without JAX.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vrjax.tracking.medium import CELLS, GAUSSIAN_BITS, QUANTILES, Medium

STEPS_PER_ZONE_CHECK = 16
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: Any, first: Any, second: Any) -> Any:
    """64 random bits for a pair of counters. JAX's own Threefry, whose CPU loop does not vectorise, unrolled."""
    keys = key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA
    a, b = first + keys[0], second + keys[1]
    for block in range(5):
        for rotation in _ROTATIONS[block % 2]:
            a = a + b
            b = a ^ ((b << rotation) | (b >> (32 - rotation)))
        a, b = a + keys[(block + 1) % 3], b + keys[(block + 2) % 3] + (block + 1)
    return (a.astype("uint64") << 32) | b.astype("uint64")


def _take(table: Any, index: Any) -> Any:
    if isinstance(table, jax.Array):
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return table[index]


class Place(NamedTuple):
    cell: Any
    height: Any  # w
    slope: Any  # w′

    @classmethod
    def at(cls, xp: Any, medium: Medium, x: Any, far: Any) -> "Place":
        whole = xp.floor(x * CELLS)
        cell, t = xp.where(far, CELLS, whole.astype("int32") & (CELLS - 1)), x * CELLS - whole
        slope, bend = _take(medium.slope, cell), _take(medium.bend, cell)
        return cls(cell, _take(medium.height, cell) + t * (slope + t * bend), CELLS * (slope + 2 * t * bend))


def _kick(xp: Any, medium: Medium, cell: Any, bits: Any) -> Any:
    low, high = bits.astype("int32"), ((bits >> 33).astype("int32") + 0.5) * 2.0**-31
    soft = _take(medium.soft_kick, cell) * _take(medium.gaussian, low & ((1 << GAUSSIAN_BITS) - 1))
    nuclear, hard = _take(medium.nuclear_chance, cell), _take(medium.hard_chance, cell)
    # Given that a collision happened, the same number is uniform again and picks its size.
    on_nucleus = high < nuclear
    root = xp.sqrt(xp.where(on_nucleus, high, high - nuclear) / (xp.where(on_nucleus, nuclear, hard - nuclear) + 1e-30))
    rank = xp.minimum(xp.sqrt(root) * QUANTILES, QUANTILES - 1).astype("int32")
    size = _take(medium.hard_kicks, xp.where(on_nucleus, rank, rank + QUANTILES)) / root
    return soft + xp.where(high < hard, xp.where(low < 0, -size, size), 0.0)


def advance(xp: Any, medium: Medium, x: Any, v: Any, far: Any, bits: Any, corners: bool) -> tuple[Any, Any]:
    """Kick, drift, kick. Without `bits` there is no scattering."""
    here = Place.at(xp, medium, x, far)
    if bits is not None:
        v = v + _kick(xp, medium, here.cell, bits)
    midway = v + medium.pace / 4 * (medium.tilt - here.slope)
    moved = x + medium.pace * midway
    there = Place.at(xp, medium, moved, far)
    speed = midway + medium.pace / 4 * (medium.tilt - there.slope)
    if corners:
        # Leapfrog cannot see where in a step the force jumped, so there the energy sets the speed.
        crossed = xp.abs(there.slope - here.slope) > medium.corner_jump
        squared = v * v + medium.corner_factor * (here.height - there.height + medium.tilt * (moved - x))
        speed = xp.where(crossed, xp.where(squared < 0, -v, xp.sign(midway) * xp.sqrt(xp.abs(squared))), speed)
        moved = xp.where(crossed & (squared < 0), x, moved)
    return moved, speed


def change_zone(xp: Any, medium: Medium, state: tuple[Any, ...], limit: Any, corners: bool) -> tuple[Any, Any, Any]:
    """Average the planes for the particles whose energy is above `limit`, and restore them for the rest."""
    x, v, far = state
    x = x - xp.floor(x)
    place = Place.at(xp, medium, x, False)
    # Leapfrog conserves an energy that differs from the true one by a factor on v². A particle that enters or
    # leaves far above the limit was never stepped through the planes, so for it that factor fades to 1.
    fade = 2 * medium.far_energy / xp.maximum(v * v, 2 * medium.far_energy)
    stretch = 1.0 if corners else 1 + fade * (medium.pace * CELLS) ** 2 / 6 * _take(medium.bend, place.cell)
    energy = xp.where(far, v * v, v * v * stretch + place.height)
    now_far = energy > limit
    squared = xp.where(now_far, energy, (energy - place.height) / stretch)
    return x, xp.where(now_far == far, v, xp.sign(v) * xp.sqrt(xp.abs(squared))), now_far


@functools.partial(jax.jit, static_argnames=("scattering", "corners"))
def cross(
    medium: Medium, key: Array, index: Array, x: Array, v: Array, steps: int, scattering: bool, corners: bool
) -> Array:
    """v at the exit. A particle's random numbers depend on its `index` alone."""

    def bits_for(step: Any) -> Array | None:
        return threefry(key, index, jnp.asarray(step, jnp.uint32)) if scattering else None

    def medium_at(step: Array) -> Medium:
        if medium.curvature is None:
            return medium
        depths = jnp.linspace(0, steps, medium.curvature.size)
        return medium._replace(tilt=medium.tilt * jnp.interp(step + 0.5, depths, medium.curvature))

    def stretch(block: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, v, far = change_zone(jnp, medium, state, medium.far_energy, corners)
        first = block * STEPS_PER_ZONE_CHECK

        # The bits ride in the loop's state, which keeps their kernel apart from the table look-ups.
        def one_step(step: Array, moving: tuple[Any, ...]) -> tuple[Any, ...]:
            x, v, bits = moving
            return *advance(jnp, medium_at(step), x, v, far, bits, corners), bits_for(step + 1)

        x, v, _ = lax.fori_loop(
            first, jnp.minimum(first + STEPS_PER_ZONE_CHECK, steps), one_step, (x, v, bits_for(first))
        )
        return x, v, far

    blocks = (steps + STEPS_PER_ZONE_CHECK - 1) // STEPS_PER_ZONE_CHECK
    state = lax.fori_loop(0, blocks, stretch, (x, v, jnp.zeros_like(x, bool)))
    return change_zone(jnp, medium, state, jnp.inf, corners)[1]
