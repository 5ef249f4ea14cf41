"""Tables of reflected peaks: their angles and their widths."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.compiling import solver_jit
from vrjax.core.pytree import ANGULAR_WIDTH, Real
from vrjax.errors import InputError
from vrjax.fitting.costs.base import Context, Cost, Declared, ThickCrystal
from vrjax.fitting.costs.scattering import Observation, Runs, Solver, Tangent
from vrjax.fitting.likelihood import Block, Label, Part, Target, pick
from vrjax.fitting.parameters import Family, Parameter, Setup
from vrjax.io.files import PathLike, plain
from vrjax.io.measurements.angles import read_measurements
from vrjax.measured.measurements import Measurements
from vrjax.reflection.angles import angle_spread, mean_angle

MOST_PEAKS = 100  # with scattering
MOST_COMBINATIONS = 8  # of beam and crystal that a record lists, and a figure draws


class _PeakBlock(Block):
    target: Target
    kept: Real  # the share of the exact angles that scattering leaves
    shift: Tangent | None  # and the rest

    def exact(self, values: Array, family: Family) -> Array:
        raise NotImplementedError

    def expected(self, values: Array, family: Family) -> Array:
        return self.kept * self.exact(values, family) + (self.shift(values) if self.shift else 0.0)


class AngleBlock(_PeakBlock):
    offset_at: Real
    scale_at: Real

    def exact(self, values: Array, family: Family) -> Array:
        return mean_angle(self.target.crystal(values, family), self.target.beam)

    def expected(self, values: Array, family: Family) -> Array:
        angles = super().expected(values, family)
        return angles * (1 + pick(values, self.scale_at, 0.0)) + pick(values, self.offset_at, 0.0)


class WidthBlock(_PeakBlock):
    amorphous_sigma: Real

    def exact(self, values: Array, family: Family) -> Array:
        return jnp.hypot(angle_spread(self.target.crystal(values, family), self.target.beam), self.amorphous_sigma)


@solver_jit
def _exact(block: _PeakBlock, values: Array, family: Family) -> Array:
    return block.exact(values, family)


class _Shifting(NamedTuple):
    """A peak depends on the parameters much as the exact angles do, so only the rest is a tangent."""

    block: _PeakBlock
    solver: Solver

    def block_at(self, values: np.ndarray, parameters: Sequence[Parameter]) -> Block:
        def both(values: np.ndarray) -> np.ndarray:
            peaks = self.solver.observed(values)[:, int(isinstance(self.block, WidthBlock))]
            return np.stack([peaks, np.asarray(_exact(self.block, values, self.solver.family))])

        found = Tangent.of(both, values, self.solver.varied(parameters))
        (peaks, exact), slopes = found.value, found.slopes
        kept = np.clip(np.divide(peaks, exact, np.ones_like(peaks), where=exact != 0), 0.0, 1.0)
        shift = found.replace(value=peaks - kept * exact, slopes=slopes[0] - kept[:, None] * slopes[1])
        return self.block.replace(kept=kept, shift=shift)


class _TableCost(Cost):
    def __init__(self, data: Measurements | PathLike) -> None:
        self.data = data if isinstance(data, Measurements) else read_measurements(data)

    def _declared(self) -> Declared:
        table = self.data
        setups = list(zip(table.material, table.plane, strict=True))
        rows = zip(table.name, table.length, table.radius, table.momentum, table.particle, setups, strict=True)
        radii = list(zip(table.name, table.radius.tolist(), table.radius_error.tolist(), strict=True))
        thick = [ThickCrystal(*row) for row in rows]
        return Declared(setups, radii=radii, thick_crystals=thick, unknowns=self._runs(slice(None)).unknowns())

    def _runs(self, rows: Any) -> Runs:
        return Runs(*(np.broadcast_to(getattr(self.data, name), len(self.data))[rows] for name in Runs._fields))

    def _grouped(self, context: Context, kind: str, rows: np.ndarray, observed: Real, errors: Real) -> list[Part]:
        """A part for each particle and plane. `observed` and `errors` are those of `rows`."""
        table = self.data
        if context.scattering and len(table) > MOST_PEAKS:
            raise InputError(
                f"{table.source}: has {len(table):,} rows, and with scattering the limit is {MOST_PEAKS}. For a table "
                "of true mean angles, use --no-scattering"
            )
        groups: dict[tuple[str, Setup], list[int]] = {}
        for place, row in enumerate(rows):
            groups.setdefault((table.particle[row], (table.material[row], table.plane[row])), []).append(place)
        common_at = [context.at(name) if kind == "angle" else -1 for name in ("common_offset", "common_scale")]
        parts = []
        for (particle, setup), places in groups.items():
            chosen = rows[places]
            radius_at = np.array([context.radius_at(table.name[row], table.radius[row]) for row in chosen])
            beam = Beam(table.momentum[chosen], particle)
            target = Target(context.family.setups.index(setup), beam, table.radius[chosen], radius_at)
            block: _PeakBlock = (
                AngleBlock(target, 1.0, None, *common_at)
                if kind == "angle"
                else WidthBlock(target, 1.0, None, table.amorphous_sigma[chosen])
            )
            solver = Solver(Observation(), target, self._runs(chosen), context) if context.scattering else None
            labels = [Label(kind, table.name[row], float(table.radius[row])) for row in chosen]
            part = Part(block, labels, observed[places], errors[places], np.array(places))
            parts.append(part._replace(follower=_Shifting(block, solver) if solver else None))
        return parts

    def _record(self, **use: Any) -> dict[str, Any]:
        table = self.data
        about = {key: getattr(table, key) for key in ("source", "sha256", "note", "defaults", "selection")}
        lists = {
            key: list(dict.fromkeys(plain(getattr(table, key))))
            for key in ("momentum", "particle", "material", "plane")
        }
        rows = zip(table.particle, table.momentum.tolist(), table.material, table.plane, strict=True)
        return about | use | lists | {"combinations": list(dict.fromkeys(rows))[:MOST_COMBINATIONS]}


class MeanAngleCost(_TableCost):
    """χ² of a table's angles, with statistical and systematic errors in quadrature.

    The model is `peak_angle` over each row's window, or in a fit without scattering `mean_angle`.

    Args:
        data: `Measurements`, or anything that `read_measurements` reads.

    >>> import vrjax as vr
    >>> vr.fit(MeanAngleCost("ua9-si110"), model="parabolic").ndof
    3
    """

    def _declared(self) -> Declared:
        return super()._declared()._replace(identity=("table", self.data.sha256) if self.data.sha256 else None)

    def _parts(self, context: Context) -> list[Part]:
        return self._grouped(context, "angle", np.arange(len(self.data)), self.data.angle, self.data.angle_error)

    def _inputs(self) -> list[dict[str, Any]]:
        return [self._record(use="angles")]


class WidthCost(_TableCost):
    """χ² of a table's sigmas, in the rows that also have an amorphous one.

    The model is `peak_width`, or in a fit without scattering √(`angle_spread`² + amorphous_sigma²).

    Args:
        systematic: an error on each sigma, in radians, beside the table's own on the two widths.

    >>> import vrjax as vr
    >>> vr.fit("ua9-si110", WidthCost("ua9-si110", systematic=0.3e-6), model="parabolic").ndof
    8
    """

    def __init__(self, data: Measurements | PathLike, systematic: float = 0.0) -> None:
        super().__init__(data)
        table = self.data
        self.systematic = ANGULAR_WIDTH.check("systematic", systematic)
        self.rows = np.flatnonzero(np.isfinite(table.sigma + table.amorphous_sigma))
        if not self.rows.size:
            raise InputError(f"{table.source}: widths need the columns 'sigma [urad]' and 'amorphous_sigma [urad]'")
        from_amorphous = np.nan_to_num(table.amorphous_sigma_error * table.amorphous_sigma / table.sigma)
        self.errors = np.sqrt(np.nan_to_num(table.sigma_error) ** 2 + from_amorphous**2 + systematic**2)[self.rows]
        if not np.all(self.errors > 0):
            raise InputError(f"{table.source}: each sigma needs an error greater than zero, in 'sigma_stat [urad]'")

    def _parts(self, context: Context) -> list[Part]:
        return self._grouped(context, "width", self.rows, self.data.sigma[self.rows], self.errors)

    def _inputs(self) -> list[dict[str, Any]]:
        return [self._record(use="widths", systematic=self.systematic)]
