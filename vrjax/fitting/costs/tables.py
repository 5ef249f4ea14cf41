"""Tables of reflected peaks: their angles and their widths."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.pytree import ANGULAR_WIDTH, Real
from vrjax.errors import InputError
from vrjax.fitting.costs.base import Context, Cost, Declared, ThickCrystal
from vrjax.fitting.costs.peaks import peak_block
from vrjax.fitting.likelihood import Block, Label, Part, Target, pick
from vrjax.fitting.parameters import Family, Setup
from vrjax.io.files import PathLike, plain
from vrjax.io.measurements.angles import read_measurements
from vrjax.measured.measurements import Measurements
from vrjax.reflection.angles import angle_spread, mean_angle

MOST_COMBINATIONS = 8  # of beam and crystal that a record lists, and a figure draws


class AngleBlock(Block):
    target: Target
    offset_at: Real
    scale_at: Real

    def expected(self, values: Array, family: Family) -> Array:
        angles = mean_angle(self.target.crystal(values, family), self.target.beam)
        return angles * (1 + pick(values, self.scale_at, 0.0)) + pick(values, self.offset_at, 0.0)


class WidthBlock(Block):
    target: Target
    amorphous_sigma: Real

    def expected(self, values: Array, family: Family) -> Array:
        return jnp.hypot(angle_spread(self.target.crystal(values, family), self.target.beam), self.amorphous_sigma)


class _TableCost(Cost):
    def __init__(self, data: Measurements | PathLike) -> None:
        self.data = data if isinstance(data, Measurements) else read_measurements(data)

    def _declared(self) -> Declared:
        table = self.data
        setups = list(zip(table.material, table.plane, strict=True))
        rows = zip(table.name, table.length, table.radius, table.momentum, table.particle, setups, strict=True)
        radii = list(zip(table.name, table.radius.tolist(), table.radius_error.tolist(), strict=True))
        return Declared(setups, radii=radii, thick_crystals=[ThickCrystal(*row) for row in rows])

    def _grouped(self, context: Context, kind: str, rows: np.ndarray, observed: Real, errors: Real) -> list[Part]:
        """A part for each particle and plane. `observed` and `errors` are those of `rows`."""
        table = self.data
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
            if context.scattering:
                block: Block = peak_block(table, chosen, target, context, kind == "width", *common_at)
            elif kind == "angle":
                block = AngleBlock(target, *common_at)
            else:
                block = WidthBlock(target, table.amorphous_sigma[chosen])
            labels = [Label(kind, table.name[row], float(table.radius[row])) for row in chosen]
            parts.append(Part(block, labels, observed[places], errors[places], np.array(places)))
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
    """χ² of `mean_angle` against a table's angles, with statistical and systematic errors in quadrature.

    Args:
        data: `Measurements`, or anything that `read_measurements` reads.

    >>> import vrjax as vr
    >>> vr.fit(MeanAngleCost("ua9-si110")).ndof
    3
    """

    def _declared(self) -> Declared:
        return super()._declared()._replace(identity=("table", self.data.sha256) if self.data.sha256 else None)

    def _parts(self, context: Context) -> list[Part]:
        return self._grouped(context, "angle", np.arange(len(self.data)), self.data.angle, self.data.angle_error)

    def _inputs(self) -> list[dict[str, Any]]:
        return [self._record(use="angles")]


class WidthCost(_TableCost):
    """χ² of √(`angle_spread`² + amorphous_sigma²) against a table's sigmas, in the rows that have both.

    Args:
        systematic: an error on each sigma, in radians, beside the table's own on the two widths.

    >>> import vrjax as vr
    >>> vr.fit("ua9-si110", WidthCost("ua9-si110", systematic=0.3e-6)).ndof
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
