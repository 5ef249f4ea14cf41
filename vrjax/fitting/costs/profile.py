"""`ProfileCost`: one crystal's histogram of reflected particles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.beam import Beam
from vrjax.core.arguments import check_kind, check_pair
from vrjax.core.numerics import at_least, normal_shares
from vrjax.core.pytree import LENGTH, NON_NEGATIVE, POSITIVE, Real, static
from vrjax.crystal import BEND, Crystal, critical_angle
from vrjax.errors import InputError, warn_of_data
from vrjax.fitting.costs.base import Context, Cost, Declared, ThickCrystal
from vrjax.fitting.costs.scattering import Observation, Runs, Solver, Tangent
from vrjax.fitting.likelihood import Block, Label, Part, Target
from vrjax.fitting.parameters import Family, Parameter
from vrjax.matter.materials import material_symbol, plane_name
from vrjax.measured.histogram import Histogram, Window
from vrjax.measuring.peak import measure_peak
from vrjax.measuring.read import read_histogram
from vrjax.reflection.angles import angle_spread
from vrjax.reflection.profile import broad_profile, profile
from vrjax.text.setting import Default, defaults_among
from vrjax.transport.distribution import Distribution
from vrjax.transport.peaks import reflected_peak

MOST_BINS = 5000
_CELLS = 400  # of the deflection with scattering
_MARGIN = 4  # θ_c


class HistogramBlock(Block):
    target: Target | None  # None for the amorphous peak
    edges: Real
    shape_at: Real  # the norm, the smearing and the offset
    background_at: Real
    background_basis: Real
    exact: bool = static(default=False)

    holds_counts = True

    def expected(self, values: Array, family: Family) -> Array:
        norm, smearing, offset = values[self.shape_at]
        if self.target is None:
            shares = normal_shares((self.edges - offset) / smearing)
        else:
            binned = profile if self.exact else broad_profile
            shares = binned(self.target.crystal(values, family), self.target.beam, self.edges - offset, smearing)
        return norm * shares + self.background_basis @ values[self.background_at]

    def sharpened(self, values: np.ndarray | None, family: Family) -> Block:
        """`broad_profile` is too coarse for a narrow smearing."""
        if self.target is None or self.exact:
            return self
        is_narrow = values is None or values[self.shape_at[1]] < _spread(self.target, values, family) / 2
        return self.replace(exact=True) if is_narrow else self


class _Cells(Observation):
    """The share in each cell before the detector, then the cells' origin, and last the detector's variance.

    The cells move with the peak, since a tangent of fixed cells would describe a shift badly.
    """

    edges: Real

    def blur(self, variance: Array) -> Array:
        return jnp.zeros(())

    def of(self, seen: Distribution, variance: Array) -> Array:
        origin = reflected_peak(seen.blurred(seen.unit)).centre
        return jnp.hstack([jnp.diff(seen.below(origin + self.edges)), origin, variance * seen.unit**2])


class ScatteredHistogramBlock(Block):
    """Its smearing is the amorphous peak's sigma, of which the crystal's own scattering is a part."""

    edges: Real
    shape_at: Real
    background_at: Real
    background_basis: Real
    cells: Real  # their edges
    shares: Tangent  # and last their origin
    own_variance: Real

    holds_counts = True

    def expected(self, values: Array, family: Family) -> Array:
        norm, smearing, offset = values[self.shape_at]
        width = self.cells[1] - self.cells[0]
        # The cells have added a twelfth of their squared width, and a narrower blur than half of one would show them.
        variance = (smearing**2 - self.own_variance) / width**2 - 1 / 12
        blur = width * jnp.sqrt(0.25 + jax.nn.softplus(variance - 0.25))
        shares, origin = jnp.split(self.shares(values), [self.cells.size - 1])
        centres = origin + self.cells[1:] - width / 2
        shares = shares @ normal_shares((self.edges[None] - offset - centres[:, None]) / blur)
        return norm * at_least(shares, 0.0) + self.background_basis @ values[self.background_at]


class _Scattering(NamedTuple):
    block: HistogramBlock
    solver: Solver
    cells: np.ndarray

    def block_at(self, values: np.ndarray, parameters: Sequence[Parameter]) -> Block:
        block, solver = self.block, self.solver
        smearing = values[block.shape_at[1]]
        runs = solver.runs._replace(amorphous_sigma=smearing)
        varied = solver.varied(parameters, int(solver.target.radius_at))
        found = Tangent.of(lambda values: solver.observed(values, runs)[0], values, varied)
        shares = found.replace(value=found.value[:-1], slopes=found.slopes[:-1])
        shape = block.edges, block.shape_at, block.background_at, block.background_basis
        return ScatteredHistogramBlock(*shape, self.cells, shares, smearing**2 - found.value[-1])


@jax.jit
def _spread(target: Target, values: Array, family: Family) -> Array:
    return angle_spread(target.crystal(values, family), target.beam)


@dataclass(frozen=True, eq=False)
class ProfileCost(Cost):
    """The Poisson likelihood of one crystal's histogram: by the transport solver, or without scattering by `profile`.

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
    >>> "run.smearing" in vr.cost_function(cost, model="parabolic").names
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
        check_kind("beam", self.beam, Beam)
        object.__setattr__(self, "span", check_pair("span", self.span))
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

    def _declared(self) -> Declared:
        beam, setup = self.beam, (self.material, self.plane)
        thick = ThickCrystal(self.name, self.length or math.nan, self.radius, beam.momentum, beam.particle, setup)
        radii = [(self.name, float(self.radius), self.radius_error)]
        return Declared([setup], self._parameters(), radii, [thick], unknowns=self._runs().unknowns())

    def _runs(self) -> Runs:
        """The fit finds the amorphous sigma. This one is its start."""
        low, high = np.array(self.histogram.selection.get("window") or (None, None), float)
        smearing = self._parameters()[1].value
        if not np.isfinite(low + high):
            low = high = math.nan
        return Runs(self.length or math.nan, low, high, math.nan, smearing)

    def _background_names(self) -> list[str]:
        return [] if self.background is None else [f"{self.name}.background_{j}" for j in range(self.background + 1)]

    def _parameters(self) -> list[Parameter]:
        part = self.histogram.within(self.span)
        reference = self.amorphous and measure_peak(self.amorphous)
        rms = np.sqrt(np.cov(part.centres, aweights=part.counts, ddof=0)) + np.diff(part.edges).min()
        smearing = reference.sigma if reference else 0.8 * float(rms)
        level = max(part.counts.min(), 1.0)
        return [
            Parameter(f"{self.name}.norm", part.counts.sum()),
            Parameter(f"{self.name}.smearing", smearing),
            Parameter(f"{self.name}.offset", reference.angle if reference else 0.0, size=smearing),
            *(Parameter(name, level / 2, size=level, low=0.0) for name in self._background_names()),
            *([Parameter(f"{self.name}.amorphous_norm", reference.area)] if reference else []),
        ]

    def _part(self, context: Context, part: Histogram, target: Target | None, norm: str, background: list[str]) -> Part:
        if part.counts.size > MOST_BINS:
            raise InputError(
                f"{part.source}: {part.counts.size} bins are in the range to fit. The limit is {MOST_BINS}"
            )
        degree = len(background) - 1
        t = (part.centres - part.edges[0]) / np.ptp(part.edges)
        bernstein = [math.comb(degree, j) * t**j * (1 - t) ** (degree - j) for j in range(degree + 1)]
        widths = np.diff(part.edges)
        basis = (np.reshape(bernstein, (degree + 1, t.size)) * widths / widths.mean()).T
        shape_at = np.array([context.at(f"{self.name}.{name}") for name in (norm, "smearing", "offset")])
        block = HistogramBlock(target, part.edges, shape_at, np.array([*map(context.at, background)], int), basis)
        labels = [Label("profile" if target else "amorphous", self.name, centre) for centre in part.centres.tolist()]
        return Part(block, labels, part.counts, np.zeros(t.size))

    def _parts(self, context: Context) -> list[Part]:
        setup = context.family.setups.index((self.material, self.plane))
        target = Target(setup, self.beam, self.radius, context.radius_at(self.name, self.radius))
        parts = [self._part(context, self.histogram.within(self.span), target, "norm", self._background_names())]
        if context.scattering:
            theta_c = float(critical_angle(Crystal(context.family.templates[setup], 1.0), self.beam))
            # They reach beyond the range, from where the detector and the offset bring particles in.
            reach = max(np.abs(self.span)) + _MARGIN * theta_c
            cells = np.linspace(-reach, reach, _CELLS + 1)
            solver = Solver(_Cells(cells), target, self._runs(), context)
            parts[0] = parts[0]._replace(follower=_Scattering(cast(HistogramBlock, parts[0].block), solver, cells))
        if self.amorphous:
            core = self.amorphous.within(measure_peak(self.amorphous).span)
            parts.append(self._part(context, core, None, "amorphous_norm", []))
        return parts

    def _inputs(self) -> list[dict[str, Any]]:
        keys = ("name", "radius", "radius_error", "length", "span", "background", "material", "plane", "defaults")
        setup = {key: getattr(self, key) for key in keys}
        setup |= {"momentum": self.beam.momentum, "particle": self.beam.particle}
        return [
            {"source": histogram.source, "sha256": histogram.sha256, "use": use} | histogram.selection | setup
            for use, histogram in (("profile", self.histogram), ("amorphous", self.amorphous))
            if histogram is not None
        ]

    def _flags(self, values: Mapping[str, float]) -> dict[str, str]:
        return {"flipped": doubt} if (doubt := self.doubt_of_sign()) else {}
