"""The periodic part δ(t) of the angle on each orbit, evenly sampled over one period.

x is in periods of the planes, angles are in θ_c, and so the time t is in d/θ_c.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax.core.numerics import at_least, catmull_rom, largest, safe_divide, safe_sqrt
from vrjax.core.roots import bisect, follow_root
from vrjax.transport.scales import SAMPLES

_NODES = 128  # across a pocket
_CLOSEST = 2e-3  # θ_c²: no particle stays nearer than this to a barrier's top, since the planes turn under it


class Wiggle(NamedTuple):
    angles: Array  # (samples,): δ
    period: Array
    density: Array  # of the targets of bremsstrahlung along the orbit, over their mean
    energy: Array  # transverse, from a zero that only the orbits of one kind share
    squared_speed: Array  # ⟨θ²⟩ over time


def _at(table: Array, x: Array) -> Array:
    """By Catmull and Rom's cubics. A period is sensitive to the slope at its turning points, which must not jump."""
    cell = jnp.floor(x * SAMPLES)
    a, b, c, d = (table[(cell.astype(jnp.int32) + each) % SAMPLES] for each in (-1, 0, 1, 2))
    return catmull_rom(a, b, c, d, x * SAMPLES - cell)


def separatrix_action(potential: Array) -> Array:
    return safe_sqrt(largest(potential) - potential + _CLOSEST).mean()


def free_wiggle(potential: Array, targets: Array, action: Array, samples: int) -> Wiggle:
    """In the straight crystal, with the action J = ⟨√(E − U)⟩.

    The averaged model's own u has a sawtooth, which is no force on the particle.
    """
    sunk = largest(potential) - potential + _CLOSEST

    def improve(root: Array, sunk: Array, action: Array) -> Array:
        speeds = jnp.sqrt(root**2 + sunk)
        return at_least(root - (speeds.mean() - action) / (root * (1 / speeds).mean()), 1e-3)

    fixed = lax.stop_gradient((sunk, action))
    root = improve(lax.fori_loop(0, 10, lambda _, root: improve(root, *fixed), fixed[1]), sunk, action)
    speeds = jnp.sqrt(root**2 + sunk)
    # Less the mean of their squares, which far from the planes would take all of float32's digits.
    excess = (sunk - sunk.mean()) / (speeds + jnp.sqrt(root**2 + sunk.mean()))
    steps = (1 / speeds + 1 / jnp.roll(speeds, -1)) / (2 * SAMPLES)
    times = jnp.append(0.0, jnp.cumsum(steps))
    angles = jnp.interp(times[-1] * np.arange(samples) / samples, times, jnp.append(excess, excess[0]))
    slowness = (1 / speeds).sum()
    return Wiggle(
        angles - angles.mean(), times[-1], targets @ (1 / speeds) / slowness, root**2, speeds.sum() / slowness
    )


def pocket_floors(potential: Array, tilt: Array, borders: Array, is_real: Array) -> tuple[Array, Array]:
    """The sample at each pocket's bottom, and the pocket's depth."""
    heights = jnp.tile(potential, 2) - tilt * np.arange(2 * SAMPLES) / SAMPLES
    fixed = lax.stop_gradient(heights)
    sunk = (lax.cummax(fixed, reverse=True) - fixed)[:SAMPLES]
    behind = jnp.where(is_real[:, None], (np.arange(SAMPLES)[None] / SAMPLES - borders[:, None]) % 1, 2.0)
    floors = jnp.argmax(jnp.where(behind == behind.min(0, keepdims=True), sunk[None], -1.0), 1)
    rims = jnp.argmax(jnp.where(np.arange(2 * SAMPLES)[None] >= floors[:, None], fixed[None], -jnp.inf), 1)
    return floors, heights[rims] - heights[floors]


def bound_wiggle(potential: Array, targets: Array, tilt: Array, floor: Array, energy: Array, samples: int) -> Wiggle:
    """In the tilted pocket about the sample `floor`, at this energy above its bottom."""
    energy = at_least(energy, 1e-6)

    def height(x: Array) -> Array:
        return _at(potential, floor / SAMPLES + x) - potential[floor] - tilt * x

    def turning_point(side: int) -> Array:
        x = side * np.arange(SAMPLES) / SAMPLES
        heights = height(jnp.asarray(x))
        beyond = jnp.clip(jnp.argmax(heights > energy), 1, SAMPLES - 1)
        inside, outside = (side * at_least(beyond + each, 0.01) / SAMPLES for each in (-1.0, 0.0))
        return follow_root(lambda at: energy - height(at), bisect(lambda at: energy - height(at), inside, outside))

    low, high = turning_point(-1), turning_point(1)
    # With x = cos φ, dt/dφ is finite at the turning points.
    phases = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    x = (low + high) / 2 - (high - low) / 2 * np.cos(phases)
    speeds = jnp.sqrt(at_least(energy - height(x), 1e-5 * energy))
    steps = (high - low) / 2 * np.sin(phases) * np.pi / _NODES / speeds
    half = steps.sum()
    times = jnp.concatenate([jnp.zeros(1), jnp.cumsum(steps) - steps / 2, half[None]])
    outwards = jnp.interp(half * (np.arange(samples // 2) + 0.5) / (samples // 2), times, jnp.pad(speeds, 1))
    density = _at(targets, floor / SAMPLES + x) @ steps / half
    return Wiggle(jnp.concatenate([outwards, -outwards[::-1]]), 2 * half, density, energy, speeds**2 @ steps / half)


def cubed_line_widths(orbits: Wiggle, diffusion: Array) -> Array:
    """σ³ of Eq. (R3), for neighbouring orbits of one kind. `diffusion` is C in amorphous matter."""

    def change(values: Array) -> Array:
        padded = jnp.concatenate([values[:1], values, values[-1:]])
        return padded[2:] - padded[:-2]

    slopes = safe_divide(change(jnp.log(orbits.period)), change(orbits.energy), 1e-5)
    return slopes**2 * 4 * orbits.squared_speed * diffusion * orbits.density * orbits.period / (12 * np.pi)


def stacked(*wiggles: Wiggle) -> Wiggle:
    return jax.tree.map(lambda *each: jnp.concatenate(each), *wiggles)
