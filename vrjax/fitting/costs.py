"""The measurements that a fit can use. Costs add: `MeanAngleCost(table) + WidthCost(table)`."""

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

import numpy as np

from vrjax.beam import Beam
from vrjax.core.pytree import ANGULAR_WIDTH, FINITE, LENGTH, NON_NEGATIVE, POSITIVE
from vrjax.crystal import BEND
from vrjax.errors import InputError, warn_of_data
from vrjax.io.files import PathLike
from vrjax.io.histograms import read_histogram
from vrjax.io.measurement_tables import read_measurements
from vrjax.matter.materials import material_symbol, plane_name
from vrjax.measured.histogram import Histogram, Window
from vrjax.measured.measurements import Measurements
from vrjax.measured.peak import measure_peak
from vrjax.text.setting import Default, defaults_among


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
    """χ² of `mean_angle` against a table's angles, with statistical and systematic errors in quadrature.

    Args:
        data: `Measurements`, or anything that `read_measurements` reads.

    >>> import vrjax as vr
    >>> vr.fit(MeanAngleCost("ua9-si110")).ndof
    3
    """

    def __init__(self, data: Measurements | PathLike) -> None:
        self.data = _table(data)


class WidthCost(Cost):
    """χ² of √(`angle_spread`² + amorphous_sigma²) against a table's sigmas, in the rows that have both.

    Args:
        systematic: an error on each sigma, in radians, beside the table's own on the two widths.

    >>> import vrjax as vr
    >>> vr.fit("ua9-si110", WidthCost("ua9-si110", systematic=0.3e-6)).ndof
    8
    """

    def __init__(self, data: Measurements | PathLike, systematic: float = 0.0) -> None:
        self.data = table = _table(data)
        self.systematic = ANGULAR_WIDTH.check("systematic", systematic)
        self.rows = np.flatnonzero(np.isfinite(table.sigma + table.amorphous_sigma))
        if not self.rows.size:
            raise InputError(f"{table.source}: widths need the columns 'sigma [urad]' and 'amorphous_sigma [urad]'")
        from_amorphous = np.nan_to_num(table.amorphous_sigma_error * table.amorphous_sigma / table.sigma)
        self.errors = np.sqrt(np.nan_to_num(table.sigma_error) ** 2 + from_amorphous**2 + systematic**2)[self.rows]
        if not np.all(self.errors > 0):
            raise InputError(f"{table.source}: each sigma needs an error greater than zero, in 'sigma_stat [urad]'")


@dataclass(frozen=True)
class GaussianConstraint(Cost):
    """Outside knowledge of a parameter, or of a quantity that follows from the parameters, in base units.

    Args:
        name: the parameter or the quantity.
        value: its known value, in base units.
        error: one standard deviation, in the same unit.

    >>> import vrjax as vr
    >>> vr.fit("ua9-si110", GaussianConstraint("max_force", 6e11, 1e11)).ndof
    4
    """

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

    >>> import numpy as np, vrjax as vr
    >>> counts, edges = np.histogram(np.random.default_rng(0).normal(-14e-6, 7e-6, 50_000), 60)  # synthetic
    >>> histogram = vr.Histogram(edges, counts)
    >>> cost = ProfileCost(histogram, radius=10.0, beam=vr.Beam(400e9), span=(-30e-6, 2e-6), name="run")
    >>> "run.smearing" in vr.cost_function(cost).names
    True
    """

    histogram: Histogram
    _: KW_ONLY
    radius: float
    beam: Beam
    span: Window
    amorphous: Histogram | None = None
    background: int | None = 1
    material: str = Default("Si")
    plane: str = Default("110")
    name: str = ""
    length: float | None = None
    radius_error: float = 0.0
    defaults: tuple[str, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        for name in ("histogram", "amorphous"):
            if not isinstance(getattr(self, name), Histogram | None):
                object.__setattr__(self, name, read_histogram(getattr(self, name)))
        assumed = defaults_among(particle=self.beam.particle, material=self.material, plane=self.plane)
        object.__setattr__(self, "defaults", tuple(assumed))
        POSITIVE.check("radius", self.radius)
        if self.length is not None:
            BEND.check("the bend, length over radius,", LENGTH.check("length", self.length) / self.radius)
        NON_NEGATIVE.check("radius_error", self.radius_error)
        if self.background not in (None, 0, 1, 2, 3, 4):
            raise InputError(f"background must be a degree from 0 to 4, or None, not {self.background!r}")
        if not self.span[0] < self.span[1]:
            raise InputError("the range to fit is empty: its first end must be below its second")
        for histogram in (self.histogram, self.amorphous):
            if histogram is not None and histogram.variances is not None:
                raise InputError(
                    f"{histogram.source}: has weighted entries or shares, and a Poisson likelihood needs plain counts"
                )
        object.__setattr__(self, "material", material_symbol(self.material))
        object.__setattr__(self, "plane", plane_name(self.plane))
        object.__setattr__(
            self, "name", self.name or (Path(self.histogram.source).stem if self.histogram.sha256 else "profile")
        )
        if doubt := self.doubt_of_sign():
            warn_of_data(doubt)

    def doubt_of_sign(self) -> str | None:
        """What to say if the deflections in the range lie on the side of the bend."""
        part = self.histogram.within(self.span)
        mean = np.average(part.centres, weights=part.counts) - (
            measure_peak(self.amorphous).angle if self.amorphous else 0
        )
        if mean < np.sqrt(np.cov(part.centres, aweights=part.counts, ddof=0)) / 2:
            return None
        return f"{part.source}: its deflections are positive, and reflection is negative here. Try --flip deflection"
