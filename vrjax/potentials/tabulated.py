"""A potential given as a table over one period."""

import os
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.fourier import irfft
from vrjax.core.pytree import FINITE, POSITIVE, Range, Real, static
from vrjax.errors import InputError
from vrjax.potentials.base import Potential
from vrjax.potentials.cubics import cubic_curve, cubic_rows, spectral_excesses
from vrjax.potentials.curve import Curve
from vrjax.text.setting import Default

_FEWEST_VALUES = 8
_MOST_VALUES = 1 << 16
_MOST_POCKETS = 8
_HARMONICS = 64
_SILICON = Default("Si")
# Detail beyond those harmonics is noise if it is below this share of the depth, and a corner if above.
_NOISE_CEILING = 3e-4


class Tabulated(Potential):
    """A smooth curve through evenly spaced values, with rounding noise filtered out and corners kept.

    Args:
        values: the energy of a unit positive charge over one period, in eV, without a repeat of the first
            point. They may start anywhere, and run away from the centre of curvature.
        spacing: the period, in metres.
        material: sets scattering and absorption only.
        scale: multiplies the values. It is what a fit varies.
        pockets: the most peaks that the force has in a period. It is counted from concrete values, and is
            2 for traced ones. Too few gives NaN.

    >>> values = 10 * (1 + np.cos(2 * np.pi * np.arange(64) / 64))  # eV
    >>> round(float(Tabulated(values, spacing=1.92e-10).depth), 1)
    20.0
    """

    values: Real
    spacing: Real
    material: str = Default("Si")
    scale: Real = 1.0
    pockets: int = static(default=0)

    nodes: ClassVar[int] = 64
    ranges: ClassVar[dict[str, Range]] = {"values": FINITE, "spacing": POSITIVE, "scale": POSITIVE}

    def __post_init__(self) -> None:
        self._set("values", FINITE.check("values", self.values))
        count = jnp.shape(self.values)[-1] if jnp.ndim(self.values) else 1
        if not _FEWEST_VALUES <= count <= _MOST_VALUES:
            raise InputError(f"values must hold {_FEWEST_VALUES} to {_MOST_VALUES} points, not {count}")
        super().__post_init__()
        self._set("pockets", self.pockets or 2)

    def _check_pockets(self) -> None:
        if not self.pockets:
            found = self._count_pockets()
            if found > _MOST_POCKETS:
                raise InputError(
                    f"values are too noisy, or span many periods: their force has {found} peaks, "
                    f"and at most {_MOST_POCKETS} are taken for real"
                )
            self._set("pockets", max(found, 2))
        super()._check_pockets()

    @classmethod
    def read(cls, path: str | os.PathLike[str], material: str = _SILICON, columns: Any = None) -> "Tabulated":
        """Read an ECHARM table, or two columns of position and energy with their units in a header."""
        from vrjax.io.potentials.read import read_potential_table

        return cls(*read_potential_table(path, columns), material)

    def core_ranks(self) -> Self:
        ranks = super().core_ranks()
        ranks._set("values", 1)
        return ranks

    def as_curve(self) -> Curve:
        raw = jnp.asarray(self.values) - jnp.mean(self.values)
        count = raw.shape[0]
        band = np.arange(count // 2 + 1) / min(_HARMONICS, count / 2.5)
        spectrum = jnp.fft.rfft(raw) * np.exp(-(band**8))
        smooth = irfft(spectrum, count)

        # A smooth switch, so that the curve is differentiable in the values. 12 σ² is about the depth squared.
        detail = (raw - smooth) ** 2 / (12 * jnp.mean(raw**2) * _NOISE_CEILING**2)
        nearby = irfft(jnp.fft.rfft(detail) * np.exp(-((4 * np.pi * band) ** 2) / 2), count)
        corner = nearby**2 / (1 + nearby**2)
        values = smooth + corner * (raw - smooth)

        # Beside a corner, each cell takes the gentler of its two curvatures and so does not overshoot.
        before = jnp.roll(values, 1) - 2 * values + jnp.roll(values, -1)
        before = before / jnp.std(raw) * count**2
        after = jnp.roll(before, -1)
        bend = before * after * (before + after) / (before**2 + after**2 + 1e-4) * jnp.std(raw) / count**2
        start, end = spectral_excesses(smooth, spectrum)
        rows = cubic_rows(values, start - corner * (start + bend / 2), end - corner * (end - bend / 2))
        return cubic_curve(rows).scaled(self.scale)

    def energy(self, x: Array) -> Array:
        """Measured from its mean, with the first value at x = 0."""
        return self.as_curve().value(jnp.asarray(x, float))
