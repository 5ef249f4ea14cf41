"""Planar potentials built from the potential of one vibrating atom."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.constants import BOHR_RADIUS, CHARGE_SQUARED, MOLIERE_RATES, MOLIERE_WEIGHTS
from vrjax.materials import MATERIALS, Material, material_symbol, plane_name
from vrjax.potentials.base import Potential
from vrjax.potentials.curve import Curve, cubic_curve, spectral_excesses
from vrjax.pytree import POSITIVE, Range, Real
from vrjax.units import angstrom

_CELLS = 1024


class AtomicPotential(Potential):
    """V(x) = scale · Σ n · atom(g) · structure(g) · exp(−g²u²/2) · exp(igxd), over g = 2πm/d.

    Args:
        material: "Si", "Ge", "C" (or "diamond") or "W".
        plane: "100", "110" or "111".
        thermal_amplitude: the rms vibration u along one axis, in metres. The default is room temperature's.
        scale: multiplies the whole potential.
    """

    material: str
    plane: str
    thermal_amplitude: Real = None
    scale: Real = 1.0

    _knows_pockets: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set("plane", plane_name(self.plane))
        if self.thermal_amplitude is None:
            self._set("thermal_amplitude", MATERIALS[material_symbol(self.material)].thermal_amplitude)
        super().__post_init__()

    @property
    def spacing(self) -> float:
        """The period, in metres. A diamond lattice's (111) period holds two planes."""
        return MATERIALS[self.material].spacing(self.plane)

    @property
    def pockets(self) -> int:
        return len(MATERIALS[self.material].plane_positions(self.plane))

    @staticmethod
    def _atom(material: Material, g: np.ndarray) -> np.ndarray:
        """The Fourier transform of one atom's potential, in eV·m³."""
        raise NotImplementedError

    def _curve(self) -> Curve:
        material = MATERIALS[self.material]
        harmonics = np.arange(_CELLS // 2 + 1)
        g = 2 * np.pi * harmonics / self.spacing
        structure = np.exp(-2j * np.pi * np.outer(harmonics, material.plane_positions(self.plane))).mean(1)
        at_rest = _CELLS * material.density * self._atom(material, g) * structure * (harmonics > 0)
        vibration = jnp.exp(-((g * angstrom) ** 2) / 2 * (self.thermal_amplitude * (1 / angstrom)) ** 2)
        spectrum = at_rest * vibration
        values = jnp.fft.irfft(spectrum, _CELLS)
        return cubic_curve(values, *spectral_excesses(values, spectrum)).scaled(self.scale)

    def energy(self, x: Array) -> Array:
        """Measured from its mean, with a plane at x = 0."""
        return self._curve().value(jnp.asarray(x, float))

    def _planes(self) -> tuple[Array, Array]:
        return jnp.array(MATERIALS[self.material].plane_positions(self.plane)), jnp.full(self.pockets, 1 / self.pockets)

    def _thermal_amplitude(self) -> Real:
        return self.thermal_amplitude


class Moliere(AtomicPotential):
    """Molière's atom: 4πZe² Σ αᵢ/(g² + βᵢ²/a_TF²).

    >>> round(float(Moliere("Si", "110").depth), 2)
    22.71
    """

    # An atom at rest has a cusp, which no finite Fourier series resolves.
    ranges: ClassVar[dict[str, Range]] = {
        "thermal_amplitude": Range("from 5e-13 to 5e-11 m (0.005 to 0.5 Å)", 0.00499 * angstrom, 0.5 * angstrom),
        "scale": POSITIVE,
    }

    @staticmethod
    def _atom(material: Material, g: np.ndarray) -> np.ndarray:
        terms = (
            weight / (g**2 + (rate / material.screening_radius) ** 2)
            for weight, rate in zip(MOLIERE_WEIGHTS, MOLIERE_RATES, strict=True)
        )
        return 4 * np.pi * material.atomic_number * CHARGE_SQUARED * np.sum(list(terms), 0)


class DoyleTurner(AtomicPotential):
    """Doyle and Turner's fit to Hartree–Fock atoms: 2πa₀e² Σ aᵢ exp(−bᵢ (g/4π)²).

    >>> round(float(DoyleTurner("Si", "111").depth), 2)
    23.13
    """

    ranges: ClassVar[dict[str, Range]] = {
        "thermal_amplitude": Range("from 0 to 5e-11 m (0.5 Å)", 0.0, 0.5 * angstrom),
        "scale": POSITIVE,
    }

    @staticmethod
    def _atom(material: Material, g: np.ndarray) -> np.ndarray:
        gaussians = np.exp(-np.outer((g / (4 * np.pi)) ** 2, material.gaussian_widths))
        return 2 * np.pi * BOHR_RADIUS * CHARGE_SQUARED * (gaussians @ material.gaussian_heights)
