"""What the grids of both models share: a periodic row of angles, on which a distribution is a Fourier series."""

import functools
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import checks_objects
from vrjax.core.devices import Tile
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, Node, Range, Real
from vrjax.crystal import Crystal, require_length
from vrjax.errors import InputError
from vrjax.transport.scales import Scales, known_values, scales_of

MARGIN = 1.5  # θ_c of rows beyond the incidences that a grid is limited to
HEADROOM = 1.3  # by which any scale may differ from the one that the grid was made for
# A row's rms over the spacing. Pencil rows would see the channel's sharp edge in the wrong place, by up to half of one.
_ROW_WIDTHS = (0.38, 0.8)
_REFINEMENT = Range("from 0.5 to 8", 0.5, 8)


def fast_size(least: float, multiple: int) -> int:
    """The next multiple whose FFT is quick. Few sizes also mean few compilations."""
    count = max(math.ceil(least / multiple - 1e-9), 1)
    power = 1 << max(count.bit_length() - 4, 0)
    return multiple * next(
        each * power for each in (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16) if each * power >= count
    )


def shift(kappa: np.ndarray, angle: Real) -> Array:
    """The factor on a transform that moves its function up by `angle`."""
    phases = jnp.asarray(kappa * angle)
    return jax.lax.complex(jnp.cos(phases), -jnp.sin(phases))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def harmonics(phases: Array, count: int) -> Array:
    """(…, 2, count): cos nφ and sin nφ, from n = 0. A sine is slow, so most come from the addition theorem."""
    fine = math.isqrt(count - 1) + 1
    a, b = (jnp.tensordot(phases, each * np.arange(fine), 0) for each in (fine, 1))
    rotations = jnp.array([[jnp.cos(a), -jnp.sin(a)], [jnp.sin(a), jnp.cos(a)]])
    found = jnp.einsum("ij...a,j...b->...iab", rotations, jnp.stack([jnp.cos(b), jnp.sin(b)]))
    return found.reshape(*phases.shape, 2, -1)[..., :count]


@harmonics.defjvp
def _harmonics_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = harmonics(*primals, count)
    rates = np.expand_dims(np.outer([-1.0, 1.0], np.arange(count)), tuple(range(primals[0].ndim)))
    return found, found[..., ::-1, :] * rates * tangents[0][..., None, None]


class Rows(NamedTuple):
    """The incidences of a map's table. Row j is at (first + j) · cells · cell, and the rows `solved` are computed."""

    cells: float
    size: int
    first: int
    solved: tuple[int, int]

    @property
    def solves(self) -> int:
        return self.solved[1] - self.solved[0]

    def incidences(self, grid: "Grid") -> np.ndarray:
        return (self.first + np.arange(self.size)) * self.cells * grid.cell

    def width_near(self, wanted: Real, grid: "Grid") -> Array:
        return jnp.clip(wanted, *(each * self.cells * grid.cell for each in _ROW_WIDTHS))

    def wavenumbers(self, grid: "Grid") -> np.ndarray:
        return 2 * np.pi * np.fft.fftfreq(self.size, self.cells * grid.cell)


class Needs(NamedTuple):
    """What a grid is made for. Angles are in radians."""

    scales: Scales  # of one set-up, or arrays of all that must be covered
    positive: bool  # the beam's charge
    incidences: Real
    refinement: float = 1
    blur: float = 0.0  # the rms by which a detector may widen either axis
    spread: float | None = None  # for a map, the rms to which its true incidences are known

    def rounded_up(self, ratio: float) -> "Needs":
        """With the largest scales at the next power of `ratio`, so that nearby questions share a compiled program."""

        def rounded(values: Real) -> Real:
            largest = np.max(values)
            return values * (ratio ** np.ceil(np.log(largest) / np.log(ratio)) / largest) if largest > 0 else values

        scales = self.scales._replace(
            **{name: rounded(getattr(self.scales, name)) for name in ("bend", "depth", "scattering")}
        )
        unit = np.min(scales.unit)
        return self._replace(scales=scales, blur=rounded(self.blur / unit) * unit)


class Grid(Node):
    """A model's cells and steps. It holds no arrays, so it can be closed over, or passed to a jitted function.

    Each has `far_cells` cells of exit angle, 1/`cells_per_angle` θ_c wide, from `first_far_cell` off the beam's axis.
    A map can be asked for its `incidences`, in θ_c. `positive` is the beam's charge.
    """

    method: ClassVar[str]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    @classmethod
    @checks_objects
    def covering(
        cls, crystal: Crystal, beam: Beam, incidence: Real, refinement: float = 1, *, blur: float = 0.0
    ) -> Self:
        """The grid for these values and for any within about 25% of them. Arrays are all covered.

        Args:
            crystal: with a length.
            beam: with its divergence.
            incidence: one or many, in radians. A profile can be asked for any other too. So can a map, unless it is
                resolved and unevenly bent, or averaged and bent by over 60 θ_c.
            refinement: multiplies the cells along each axis and the steps. Compare 1 with 1.5 to check convergence.
            blur: the rms of a map's `Detector`, in radians, if that is more than about 2θ_c.
        """
        require_length(crystal, "the transport solver")
        crystal, beam, incidence = known_values((crystal, beam, ANGLE.check("incidence", incidence)))
        scales = scales_of(crystal, beam)
        return cls.meeting(Needs(scales, beam.charge > 0, incidence, refinement, ANGULAR_WIDTH.check("blur", blur)))

    @classmethod
    def meeting(cls, needs: Needs) -> Self:
        if not all(np.isfinite(each).all() for each in needs.scales):
            raise InputError("the crystal or the beam is outside the model's range")
        return cls._recipe(needs._replace(refinement=float(_REFINEMENT.check("refinement", needs.refinement))))

    @classmethod
    def _recipe(cls, needs: Needs) -> Self:
        raise NotImplementedError

    @property
    def cell(self) -> float:
        """The width of a cell, in θ_c."""
        return 1 / self.cells_per_angle

    @property
    def ends(self) -> tuple[float, float]:
        """Of the exit angles, in θ_c."""
        return self.first_far_cell * self.cell, (self.first_far_cell + self.far_cells) * self.cell

    def wavenumbers(self, cells: int) -> np.ndarray:
        return 2 * np.pi * np.fft.rfftfreq(cells, self.cell)

    def covers(self, scales: Scales, xp: Any = jnp) -> Array:
        raise NotImplementedError

    def rows(self, is_even: bool) -> Rows:
        raise NotImplementedError

    def tile(self) -> Tile:
        """For a batch of profiles."""
        raise NotImplementedError

    def map_tile(self) -> Tile:
        """For a batch of maps."""
        raise NotImplementedError

    def describe(self, solves: int = 1) -> str:
        raise NotImplementedError

    def seconds(self, solves: int = 1) -> float:
        """About how long one core takes for so many profiles."""
        raise NotImplementedError

    def map_seconds(self, is_even: bool) -> float:
        return self.seconds(self.rows(is_even).solves)
