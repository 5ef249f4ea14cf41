"""From costs and the user's choices to a likelihood with named parameters and labelled points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vrjax.beam import Beam
from vrjax.core.minimise import Coordinates
from vrjax.errors import InputError
from vrjax.fitting.build_solved import map_block, map_parameters, peak_solves
from vrjax.fitting.costs import Cost, GaussianConstraint, MeanAngleCost, ProfileCost, WidthCost
from vrjax.fitting.likelihood import AngleBlock, Block, ConstraintBlock, HistogramBlock, Likelihood, Target, WidthBlock
from vrjax.fitting.map_cost import MapCost
from vrjax.fitting.parameters import Choices, Family, Parameter, Setup, choose_family
from vrjax.fitting.solved import PeakBlock, PeakSolve
from vrjax.measured.histogram import Histogram
from vrjax.measured.measurements import Measurements
from vrjax.measured.peak import measure_peak
from vrjax.potentials.base import Potential

MOST_FREE = 250
MOST_BINS = 5000


class Label(NamedTuple):
    """What one observation is."""

    kind: str  # "angle", "width", "profile", "amorphous", "map" or "constraint"
    name: str
    position: float | None  # the radius, or the bin's centre


@dataclass
class Problem:
    likelihood: Likelihood
    parameters: list[Parameter]
    labels: list[Label]
    terms: tuple[Cost, ...]
    scattering: bool = False  # whether tables are compared with the transport solver's peaks
    coarse_blocks: tuple[Block, ...] = ()  # the same on a coarser grid, once a search has made them
    own_fits: dict[str, Any] = field(default_factory=dict)  # in a joint fit, each map's `OwnFit` or None

    @property
    def maps(self) -> list[MapCost]:
        return [term for term in self.terms if isinstance(term, MapCost)]

    @property
    def derived_names(self) -> list[str]:
        return [name for name, *_ in self.likelihood.family.derived()]

    @property
    def names(self) -> list[str]:
        """Of the parameters, and then of the derived quantities."""
        return [each.name for each in self.parameters] + self.derived_names

    @property
    def common_at(self) -> np.ndarray:
        """The potential's free parameters, among all of them."""
        return self.likelihood.free_at[self.likelihood.free_at < len(self.likelihood.family.names)]

    @property
    def free(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.free]

    def set_parameters(self, parameters: list[Parameter]) -> None:
        """The same ones, with others of them free."""
        self.parameters, self.likelihood = parameters, self.likelihood.replace(**_layout(parameters))


class CommonErrors(NamedTuple):
    radius: float  # relative, for crystals that state none
    offset: float
    scale: float


def _setups_of(terms: tuple[Cost, ...]) -> list[Setup]:
    setups: list[Setup] = []
    for term in terms:
        if isinstance(term, MeanAngleCost | WidthCost):
            setups += zip(term.data.material, term.data.plane, strict=True)
        elif isinstance(term, ProfileCost | MapCost):
            setups.append((term.material, term.plane))
    if not setups:
        raise InputError("a fit needs at least one table or histogram")
    return list(dict.fromkeys(setups))


class _Builder:
    def __init__(self, parameters: list[Parameter], family: Family, common: CommonErrors, refinement: float) -> None:
        self.parameters, self.setups, self.templates = list(parameters), family.setups, family.templates
        self.common, self.refinement = common, refinement
        self.solves: dict[int, list[PeakSolve]] = {}
        self.blocks: list[Block] = []
        self.order: list[int] = []
        self.points: list[tuple[Label, float, float]] = []
        self.constraints: list[GaussianConstraint] = []
        self.radii: dict[tuple[str, float], int] = {}

    def add(self, parameter: Parameter, error: float | None = None) -> int:
        if any(parameter.name == other.name for other in self.parameters):
            raise InputError(f"two histograms both have a parameter {parameter.name}. Give each its own name")
        if len(self.parameters) > MOST_FREE:
            raise InputError(f"too many parameters: the limit is {MOST_FREE}, and each error on a radius adds one")
        self.parameters.append(parameter)
        if error:
            self.constraints.append(GaussianConstraint(parameter.name, parameter.value, error))
        return len(self.parameters) - 1

    def free_radius(self, name: str, radius: float, error: float) -> None:
        error = error if error > 0 else self.common.radius * radius
        if error > 0 and (name, radius) not in self.radii:
            earlier = sum(name == other for other, _ in self.radii)
            label = f"{name}.radius" + (f"_{earlier + 1}" if earlier else "")
            self.radii[name, radius] = self.add(Parameter(label, radius), error)

    def add_table(
        self, table: Measurements, rows: np.ndarray, block_for: Callable[[Target, np.ndarray], Block]
    ) -> None:
        groups: dict[tuple[str, str, str], list[int]] = {}
        for position, row in enumerate(rows):
            groups.setdefault((table.particle[row], table.material[row], table.plane[row]), []).append(position)
        for (particle, material, plane), positions in groups.items():
            chosen = rows[positions]
            radius_at = np.array([self.radii.get((table.name[row], table.radius[row]), -1) for row in chosen])
            beam = Beam(table.momentum[chosen], particle)
            self.blocks.append(
                block_for(Target(self.setups.index((material, plane)), beam, table.radius[chosen], radius_at), chosen)
            )
            self.order += [len(self.points) + position for position in positions]

    def add_angles(self, table: Measurements, offset_at: int, scale_at: int) -> None:
        self.add_table(table, np.arange(len(table)), lambda target, _: AngleBlock(target, offset_at, scale_at))
        labels = (Label("angle", *each) for each in zip(table.name, table.radius.tolist(), strict=True))
        self.points += zip(labels, table.angle, table.angle_error, strict=True)

    def add_widths(self, term: WidthCost) -> None:
        table = term.data
        self.add_table(table, term.rows, lambda target, rows: WidthBlock(target, table.amorphous_sigma[rows]))
        labels = (Label("width", table.name[row], float(table.radius[row])) for row in term.rows)
        self.points += zip(labels, table.sigma[term.rows], term.errors, strict=True)

    def add_peaks(self, table: Measurements, widths: WidthCost | None, common_at: list[int]) -> None:
        """A table's angles, or else its widths, against the transport solver's peaks."""

        def setup_of(row: int) -> tuple[int, Potential]:
            index = self.setups.index((table.material[row], table.plane[row]))
            return index, self.templates[index]

        if id(table) not in self.solves:
            radius_at = [self.radii.get(each, -1) for each in zip(table.name, table.radius.tolist(), strict=True)]
            self.solves[id(table)] = peak_solves(table, setup_of, radius_at, self.refinement)
        rows = (
            zip(widths.rows, table.sigma[widths.rows], widths.errors, strict=True)
            if widths
            else zip(range(len(table)), table.angle, table.angle_error, strict=True)
        )
        for row, observed, error in rows:
            label = Label("width" if widths else "angle", table.name[row], float(table.radius[row]))
            self.add_block(
                PeakBlock(self.solves[id(table)][row], bool(widths), *([-1, -1] if widths else common_at)),
                [(label, observed, error)],
            )

    def add_map(self, term: MapCost) -> None:
        setup, data = self.setups.index((term.material, term.plane)), term.data
        block = map_block(
            term, self.templates[setup], setup, [self.add(each) for each in map_parameters(term)], self.refinement
        )
        labels = [Label("map", term.name, centre) for centre in data.deflections.tolist()] * data.counts.shape[0]
        self.add_block(block, [(label, count, 0.0) for label, count in zip(labels, data.counts.ravel(), strict=True)])

    def add_block(self, block: Block, points: list[tuple[Label, float, float]]) -> None:
        self.blocks.append(block)
        self.order += range(len(self.points), len(self.points) + len(points))
        self.points += points

    def add_histogram(
        self, name: str, part: Histogram, target: Target | None, shape_at: list[int], degree: int
    ) -> None:
        if part.counts.size > MOST_BINS:
            raise InputError(
                f"{part.source}: {part.counts.size} bins are in the range to fit. The limit is {MOST_BINS}"
            )
        level = max(part.counts.min(), 1.0)
        background_at = [
            self.add(Parameter(f"{name}.background_{j}", level / 2, size=level, low=0.0)) for j in range(degree + 1)
        ]
        t = (part.centres - part.edges[0]) / np.ptp(part.edges)
        bernstein = [math.comb(degree, j) * t**j * (1 - t) ** (degree - j) for j in range(degree + 1)]
        widths = np.diff(part.edges)
        basis = (np.reshape(bernstein, (degree + 1, t.size)) * widths / widths.mean()).T
        kind = "amorphous" if target is None else "profile"
        points = [
            (Label(kind, name, float(centre)), count, 0.0)
            for centre, count in zip(part.centres, part.counts, strict=True)
        ]
        self.add_block(
            HistogramBlock(target, part.edges, np.array(shape_at), np.array(background_at, int), basis), points
        )

    def add_profile(self, term: ProfileCost) -> None:
        name, part = term.name, term.histogram.within(term.span)
        reference = term.amorphous and measure_peak(term.amorphous)
        rms = np.sqrt(np.cov(part.centres, aweights=part.counts, ddof=0)) + np.diff(part.edges).min()
        smearing, offset = (reference.sigma, reference.angle) if reference else (0.8 * float(rms), 0.0)
        norm_at = self.add(Parameter(f"{name}.norm", part.counts.sum()))
        shared_at = [
            self.add(Parameter(f"{name}.smearing", smearing)),
            self.add(Parameter(f"{name}.offset", offset, size=smearing)),
        ]
        radius_at = self.radii.get((name, term.radius), -1)
        target = Target(self.setups.index((term.material, term.plane)), term.beam, term.radius, radius_at)
        self.add_histogram(
            name, part, target, [norm_at, *shared_at], -1 if term.background is None else term.background
        )
        if term.amorphous and reference:
            norm_at = self.add(Parameter(f"{name}.amorphous_norm", reference.area))
            self.add_histogram(name, term.amorphous.within(reference.span), None, [norm_at, *shared_at], -1)


def build_problem(
    cost: Cost,
    model: str | Potential,
    choices: Choices,
    common: CommonErrors,
    scattering: bool = False,
    refinement: float = 1,
) -> Problem:
    terms = cost.terms()
    setups = _setups_of(terms)
    constraints = [term for term in terms if isinstance(term, GaussianConstraint)]
    family, parameters = choose_family(model, setups, choices, [each.name for each in constraints])
    builder = _Builder(parameters, family, common, refinement)

    for term in terms:
        if isinstance(term, MeanAngleCost | WidthCost):
            for row in zip(term.data.name, term.data.radius.tolist(), term.data.radius_error.tolist(), strict=True):
                builder.free_radius(*row)
        elif isinstance(term, ProfileCost):
            builder.free_radius(term.name, term.radius, term.radius_error)
    if (common.offset or common.scale) and not any(isinstance(term, MeanAngleCost) for term in terms):
        raise InputError("a common error applies to mean angles, and this fit has none")
    common_at = [
        builder.add(Parameter(name, 0.0, size=error), error) if error else -1
        for name, error in (("common_offset", common.offset), ("common_scale", common.scale))
    ]
    for term in terms:
        if isinstance(term, MapCost):
            builder.add_map(term)
            stretch = f"{term.name}.stretch"
            if term.shows_bend and stretch not in {*choices.fixed, *(each.name for each in constraints)}:
                builder.constraints.append(GaussianConstraint(stretch, 1.0, term.stretch_error))
        elif scattering and isinstance(term, MeanAngleCost | WidthCost):
            builder.add_peaks(term.data, term if isinstance(term, WidthCost) else None, common_at)
        elif scattering and isinstance(term, ProfileCost):
            raise InputError(
                "a profile is fitted without scattering. Fit its whole map with --map, or leave out --scattering"
            )
        elif isinstance(term, MeanAngleCost):
            builder.add_angles(term.data, *common_at)
        elif isinstance(term, WidthCost):
            builder.add_widths(term)
        elif isinstance(term, ProfileCost):
            builder.add_profile(term)

    names, derived = [each.name for each in builder.parameters], [name for name, *_ in family.derived()]
    choices.check_names(names, derived)
    constraints += builder.constraints
    for constraint in constraints:
        if constraint.name not in names + derived:
            raise InputError(
                f"there is no {constraint.name!r} to constrain. This fit has: {', '.join(names + derived)}"
            )
    if constraints:
        at = np.array([(names + derived).index(each.name) for each in constraints])
        points = [(Label("constraint", each.name, None), each.value, each.error) for each in constraints]
        builder.add_block(ConstraintBlock(at, bool(at.max() >= len(names))), points)

    columns: Any = list(zip(*builder.points, strict=True))
    parameters = [choices.apply(each) for each in builder.parameters]
    likelihood = Likelihood(
        family=family,
        blocks=tuple(builder.blocks),
        order=np.argsort(builder.order),
        observed=np.array(columns[1], float),
        errors=np.array(columns[2], float),
        **_layout(parameters),
    )
    return Problem(likelihood, parameters, list(columns[0]), terms, scattering)


def _layout(parameters: list[Parameter]) -> dict[str, Any]:
    free = [each for each in parameters if each.free]
    owners = sorted({each.owner for each in free} | {""})
    return {
        "owners": np.array([owners.index(each.owner) - 1 for each in free], int),
        "all_values": np.array([each.value for each in parameters], float),
        "free_at": np.flatnonzero([each.free for each in parameters]),
        "coordinates": Coordinates.of(
            [each.size is None for each in free],
            [each.size or each.value for each in free],
            [(each.low, each.high) for each in free],
        ),
    }
