"""Planar potentials built from the potential of one vibrating atom."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from vrjax.core.arguments import checks_objects
from vrjax.core.pytree import POSITIVE, Range, Real
from vrjax.matter.constants import BOHR_RADIUS, CHARGE_SQUARED, MOLIERE_RATES, MOLIERE_WEIGHTS
from vrjax.matter.materials import MATERIALS, Material, material_symbol, plane_name
from vrjax.potentials.base import Potential
from vrjax.potentials.curve import Curve, Rows, cubic_curve, cubic_rows, spectral_excesses, take_rows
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

    def as_curve(self) -> Curve:
        planes = _Planes(type(self), self.material, self.plane)
        variance = jnp.square(self.thermal_amplitude * (1 / angstrom))
        # The rows keep their own gradient, for where JAX drops `_look_up`'s rule: in a loop's second derivative.
        rows = _rows(planes, 0, variance)
        value, slope = (functools.partial(_evaluate, planes, part, rows, variance) for part in ("value", "slope"))
        return Curve(value, slope, is_smooth=True).scaled(self.scale)

    def factored(self) -> tuple[Curve, Real]:
        return self.replace(scale=1.0).as_curve(), self.scale

    def extrema(self, curve: Curve) -> tuple[Array, Array]:
        """Evenly spaced planes have them on the planes and midway."""
        return (jnp.array([0.5, 0.0]), jnp.array(True)) if self.pockets == 1 else super().extrema(curve)

    def energy(self, x: Array) -> Array:
        """Measured from its mean, with a plane at x = 0."""
        return self.as_curve().value(jnp.asarray(x, float))

    def atomic_planes(self) -> tuple[Array, Array]:
        return jnp.array(MATERIALS[self.material].plane_positions(self.plane)), jnp.full(self.pockets, 1 / self.pockets)

    def vibration_amplitude(self) -> Real:
        return self.thermal_amplitude


class _Planes(NamedTuple):
    model: type[AtomicPotential]
    material: str
    plane: str


@functools.partial(jax.jit, static_argnums=(0, 1))
@checks_objects
def _rows(planes: _Planes, order: int, variance: Array) -> Rows:
    """The table of the potential's `order`-th derivative by u², which is in Å²."""
    material = MATERIALS[planes.material]
    harmonics = np.arange(_CELLS // 2 + 1)
    g = 2 * np.pi * harmonics / material.spacing(planes.plane)
    structure = np.exp(-2j * np.pi * np.outer(harmonics, material.plane_positions(planes.plane))).mean(1)
    at_rest = _CELLS * material.density * planes.model._atom(material, g) * structure * (harmonics > 0)
    rates = -((g * angstrom) ** 2) / 2
    spectrum = at_rest * rates**order * jnp.exp(rates * variance)
    values = jnp.fft.irfft(spectrum, _CELLS)
    return cubic_rows(values, *spectral_excesses(values, spectrum))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(planes: _Planes, part: str, rows: Rows, variance: Array, x: Array) -> Array:
    """Under `jit`, so that a program that uses it dozens of times traces it once for each shape."""
    return getattr(cubic_curve(_CELLS, functools.partial(_look_up, planes, 0, rows, variance)), part)(x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _look_up(planes: _Planes, order: int, rows: Rows, variance: Array, cells: Array) -> Rows:
    """Its derivative is a look-up in the next table, so a gradient does not run an FFT for every point."""
    return take_rows(rows, cells)


@functools.partial(_look_up.defjvp, symbolic_zeros=True)
def _look_up_jvp(planes: _Planes, order: int, primals: Any, tangents: Any) -> tuple[Rows, Rows]:
    (rows, variance, cells) = primals
    change = tangents[1]
    following = _rows(planes, order + 1, jax.lax.stop_gradient(variance))
    slopes = _look_up(planes, order + 1, following, variance, cells)
    found = _look_up(planes, order, rows, variance, cells)
    return found, [jnp.zeros_like(each) if isinstance(change, SymbolicZero) else each * change for each in slopes]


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
