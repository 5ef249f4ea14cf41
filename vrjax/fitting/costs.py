"""The measurements that a fit can use. Costs add: `MeanAngleCost(table) + WidthCost(table)`."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

from vrjax.beam import Beam
from vrjax.core.pytree import FINITE, NON_NEGATIVE, POSITIVE
from vrjax.errors import InputError
from vrjax.io.files import PathLike
from vrjax.io.measurement_tables import read_measurements
from vrjax.matter.materials import material_symbol, plane_name
from vrjax.measured.histogram import Histogram, Window
from vrjax.measured.measurements import Measurements


class Cost:
    """A term of −2 ln L, or a sum of them."""

    def terms(self) -> tuple["Cost", ...]:
        return (self,)

    def __add__(self, other: "Cost") -> "Cost":
        return CostSum(self.terms() + other.terms()) if isinstance(other, Cost) else NotImplemented

    def __radd__(self, other: object) -> "Cost":
        return self if other == 0 else NotImplemented


@dataclass(frozen=True)
class CostSum(Cost):
    parts: tuple[Cost, ...]

    def terms(self) -> tuple[Cost, ...]:
        return self.parts


def _table(data: Measurements | PathLike) -> Measurements:
    return data if isinstance(data, Measurements) else read_measurements(data)


class MeanAngleCost(Cost):
    """χ² of `mean_angle` against a table's angles, with statistical and systematic errors in quadrature."""

    def __init__(self, data: Measurements | PathLike) -> None:
        self.data = _table(data)


class WidthCost(Cost):
    """χ² of √(`angle_spread`² + amorphous_sigma²) against a table's sigmas, in the rows that have both.

    Args:
        systematic: an error on each sigma, in radians, beside the table's own on the two widths.
    """

    def __init__(self, data: Measurements | PathLike, systematic: float = 0.0) -> None:
        self.data = table = _table(data)
        self.systematic = NON_NEGATIVE.check("systematic", systematic)
        self.rows = np.flatnonzero(np.isfinite(table.sigma + table.amorphous_sigma))
        if not self.rows.size:
            raise InputError(f"{table.source}: widths need the columns 'sigma [urad]' and 'amorphous_sigma [urad]'")
        from_amorphous = np.nan_to_num(table.amorphous_sigma_error * table.amorphous_sigma / table.sigma)
        self.errors = np.sqrt(np.nan_to_num(table.sigma_error) ** 2 + from_amorphous**2 + systematic**2)[self.rows]
        if not np.all(self.errors > 0):
            raise InputError(f"{table.source}: each sigma needs an error greater than zero, in 'sigma_stat [urad]'")


@dataclass(frozen=True)
class GaussianConstraint(Cost):
    """Outside knowledge of a parameter, or of a quantity that follows from the parameters, in base units."""

    name: str
    value: float
    error: float

    def __post_init__(self) -> None:
        FINITE.check(f"the constraint on {self.name}", self.value)
        POSITIVE.check(f"the error of the constraint on {self.name}", self.error)


@dataclass(frozen=True, eq=False)
class ProfileCost(Cost):
    """The Poisson likelihood of `profile` for one crystal's histogram.

    Its nuisance parameters are NAME.norm, NAME.smearing, NAME.offset and NAME.background_0, _1, ….

    Args:
        span: the deflections to fit, in radians.
        amorphous: the same crystal out of alignment. A Gaussian is fitted to its core in the same likelihood,
            which fixes the smearing and the offset within their errors.
        background: the degree of a polynomial that cannot go negative, in counts per bin, or None.
        name: labels the parameters. The default is the file's stem.
        radius_error: in metres. Costs with the same name and radius share the radius.
    """

    histogram: Histogram
    _: KW_ONLY
    radius: float
    beam: Beam
    span: Window
    amorphous: Histogram | None = None
    background: int | None = 1
    material: str = "Si"
    plane: str = "110"
    name: str = ""
    length: float | None = None
    radius_error: float = 0.0

    def __post_init__(self) -> None:
        POSITIVE.check("radius", self.radius)
        NON_NEGATIVE.check("radius_error", self.radius_error)
        if self.background not in (None, 0, 1, 2, 3, 4):
            raise InputError(f"background must be a degree from 0 to 4, or None, not {self.background!r}")
        if not self.span[0] < self.span[1]:
            raise InputError("the range to fit is empty: its first end must be below its second")
        for histogram in (self.histogram, self.amorphous):
            if histogram is not None and histogram.variances is not None:
                raise InputError(
                    f"{histogram.source}: has weighted entries, and a Poisson likelihood needs plain counts"
                )
        object.__setattr__(self, "material", material_symbol(self.material))
        object.__setattr__(self, "plane", plane_name(self.plane))
        object.__setattr__(
            self, "name", self.name or (Path(self.histogram.source).stem if self.histogram.sha256 else "profile")
        )
