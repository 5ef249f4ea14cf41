"""A crystal and a beam as the tables that the tracker's step reads.

x is in periods and v in units of about θ_c, outwards. A time step is 1, so x advances by `pace` · v,
and v² + w(x) − tilt · x is conserved.
"""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.beam import Beam
from vrjax.crystal import Crystal, angle_for_energy, relative_curvature
from vrjax.errors import ModelWarning
from vrjax.potentials.base import Potential
from vrjax.reflection.reduced import charge_sign
from vrjax.scattering.collisions import Collisions, Spectrum, densities, log_electron_starts
from vrjax.text.quantities import show
from vrjax.units import angstrom, keV

CELLS = 2048
SIZE_BITS = 24
_RANK_BITS = 6
RANKS = (SIZE_BITS << _RANK_BITS) + 1
GAUSSIAN_BITS = 12
_LIKELIEST_HARD_COLLISION = 0.05  # per step, on a plane
_HARD_NODES = 200
# Above v² = 16, or 4θ_c, the planes are averaged. Strong bending raises that limit by a few barriers' steps.
_FAR_ENERGY = 16
_FAR_BARRIERS = 4.5
_AMPLITUDES_PER_STEP = 1.5  # across the planes, for a particle at that limit
_LEAST_AMPLITUDE = 0.04 * angstrom  # a colder plane's potential is no sharper than this
_FEWEST_STEPS = 100
_CORNER_CELLS = CELLS // 64  # a force that swings through half its range within these has a corner
_CORNER_JUMP = 1 / 8  # of the force's range: more than one step changes it on a smooth stretch


class Medium(NamedTuple):
    # In each cell, w = height + t (slope + t · bend) for 0 ≤ t < 1. One more cell holds the averages.
    height: Any
    slope: Any
    bend: Any
    soft_kick: Any  # rms, per step
    nuclear_chance: Any  # of a hard collision, per step
    hard_chance: Any  # the same with the electrons'
    hard_kicks: Any  # for nuclei then electrons: the size of the kick at each `size_rank`
    gaussian: Any
    pace: float
    tilt: Any
    curvature: Any  # over its mean, at evenly spaced depths. None if it is even
    far_energy: float  # above it the planes pass too fast to matter, and are averaged
    corner_jump: float  # a change of w′ in one step that marks a corner. Infinite if there is none
    corner_factor: float  # on a parabolic arc, leapfrog conserves v² + this · (w − tilt · x) exactly


def size_rank(drawn: Any) -> Any:
    """A number of `SIZE_BITS` on a scale of 64 ranks to an octave, which resolves Rutherford's tail.

    That is a float32's exponent and the top of its mantissa, so it costs no logarithm.
    """
    return ((drawn + 1).astype("float32").view("int32") >> (23 - _RANK_BITS)) - (127 << _RANK_BITS)


@jax.jit
def _sample(potential: Potential) -> tuple[Any, ...]:
    centres = (jnp.arange(CELLS) + 0.5) / CELLS
    nuclei, electrons = densities(potential, centres)
    energies = potential.as_curve().value(jnp.arange(2 * CELLS + 1) / (2 * CELLS))
    return energies, nuclei, electrons, jnp.exp(log_electron_starts(potential, electrons))


@jax.jit
def _spectra(collisions: Collisions, cut: float) -> tuple[Spectrum, ...]:
    kinds = collisions.nuclear, collisions.electronic
    return *(kind(0.0, cut) for kind in kinds), *(kind(cut, jnp.inf, _HARD_NODES) for kind in kinds)


def build_medium(crystal: Crystal, beam: Beam, step: float | None) -> tuple[Medium, int, float]:
    """The tables, the number of steps, and the unit of angle."""
    from scipy.special import ndtri

    potential = crystal.potential
    length = float(crystal.length)
    energies, nuclei, electrons, starts = map(np.asarray, _sample(potential))
    depth = np.ptp(energies)
    spacing = float(potential.spacing)
    w = charge_sign(beam) * (energies - energies[1:].mean()) / depth
    unit = float(angle_for_energy(depth, beam))
    tilt = 2 * spacing / (float(crystal.radius) * unit**2)
    curvature = None if crystal.curvature_shape is None else relative_curvature(np.asarray(crystal.curvature_shape))
    far_energy = _FAR_ENERGY + _FAR_BARRIERS * tilt * (1 if curvature is None else curvature.max())
    # The fastest particle that feels the planes samples each one finely enough not to alias.
    amplitude = max(float(potential.vibration_amplitude()), _LEAST_AMPLITUDE)
    usual = _AMPLITUDES_PER_STEP * amplitude / (unit * math.sqrt(far_energy))
    if step is None:
        step = min(usual, length / _FEWEST_STEPS)
    elif step > 2 * usual:
        message = f"a step of {show('step', step)} is too long to resolve the planes. Use about {show('step', usual)}"
        warnings.warn(message, ModelWarning, stacklevel=3)
    steps = math.ceil(length / step * (1 - 1e-12))  # rounding must not add a step
    step = length / steps

    start = w[:-1:2]
    middle = w[1::2]
    end = w[2::2]
    bend = 2 * (start - 2 * middle + end)
    forces = (end - start) * CELLS
    has_corner = np.abs(forces - np.roll(forces, _CORNER_CELLS)).max() > np.ptp(forces) / 2

    collisions = Collisions.of(potential, beam)
    path = step / angstrom
    cut = (collisions.nuclear_strength * nuclei.max() + collisions.electron_strength * electrons.max()) * path
    cut = max(cut / _LIKELIEST_HARD_COLLISION, starts.max())
    spectra = jax.tree.map(np.asarray, _spectra(collisions._replace(electron_start=starts.max()), cut))
    soft_nuclear, soft_electronic, hard_nuclear, hard_electronic = spectra
    # Below the largest start, the variance of the kicks on electrons is a plain logarithm.
    softest = np.log(starts.max() / starts)
    softest = float(collisions.electron_strength) / 2 * np.append(softest, np.average(softest, weights=electrons))
    nuclei = np.append(nuclei, 1.0) * path
    electrons = np.append(electrons, 1.0) * path
    kick = float(beam.momentum) / keV * unit
    gaussian = ndtri((np.arange(1 << GAUSSIAN_BITS) + 0.5) / (1 << GAUSSIAN_BITS))
    medium = Medium(
        height=np.append(start, 0.0),
        slope=np.append(end - start - bend, 0.0),
        bend=np.append(bend, 0.0),
        soft_kick=np.sqrt(nuclei * soft_nuclear.variance() + electrons * (soft_electronic.variance() + softest)) / kick,
        nuclear_chance=nuclei * hard_nuclear.rates.sum(),
        hard_chance=nuclei * hard_nuclear.rates.sum() + electrons * hard_electronic.rates.sum(),
        hard_kicks=np.concatenate([_kicks_by_rank(hard_nuclear), _kicks_by_rank(hard_electronic)]) / kick,
        gaussian=gaussian / gaussian.std(),
        pace=step * unit / spacing,
        tilt=tilt,
        curvature=curvature,
        far_energy=far_energy,
        corner_jump=_CORNER_JUMP * np.ptp(forces) if has_corner else math.inf,
        corner_factor=1 - (step * unit / spacing * CELLS) ** 2 / 4 * np.median(bend),
    )
    return medium, steps, unit


def _kicks_by_rank(spectrum: Spectrum) -> np.ndarray:
    """The size in one plane that is exceeded by the share of hard kicks in the middle of each rank."""
    if not spectrum.rates.sum() > 0:
        return np.zeros(RANKS)
    kicks = np.sqrt(spectrum.squared_kicks) + 1e-30
    # A kick q in space exceeds a in one plane with the chance (2/π) arccos(a/q). Eight decades hold every kick.
    sizes = kicks.max() * np.geomspace(1, 1e-8, 2000)
    exceeding = 2 / np.pi * np.arccos(np.minimum(sizes[:, None] / kicks, 1)) @ spectrum.rates / spectrum.rates.sum()
    octave, part = np.divmod(np.arange(RANKS), 1 << _RANK_BITS)
    first = 2.0**octave * (1 + part / (1 << _RANK_BITS)) - 1
    count = np.maximum(2.0 ** (octave - _RANK_BITS), 1)
    return np.interp((first + count / 2) / (1 << SIZE_BITS), exceeding, sizes)
