"""What a design found, and why."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.core.minimise import Coordinates
from vrjax.crystal import Crystal
from vrjax.designing.search import Task, efficiency_at, evaluate_deflections
from vrjax.io.records import Record
from vrjax.potentials.catalogue import from_record
from vrjax.scattering.efficiency import Losses
from vrjax.text.criteria import criteria_table
from vrjax.text.quantities import field_unit, show
from vrjax.text.setting import describe_setting
from vrjax.text.tables import text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOSS_NAMES = {
    "profile": "the reflected profile short of the cut",
    "scattering": "multiple scattering",
    "acceptance": "angular acceptance",
    "capture": "volume capture",
    "nuclear": "nuclear collisions",
}


@dataclass(eq=False, repr=False)
class DesignResult(Record):
    """An optimum in base units. docs/design.md describes each field."""

    kind: ClassVar[str] = "design"

    radius: float
    length: float
    incidence: float  # on the first crystal
    incidences: list[float]
    efficiency: float
    efficiency_error: float | None
    converged: bool
    feasible: bool
    reachable: dict[str, float] | None
    flags: dict[str, str]
    objective: float
    constraints: list[float]
    losses: dict[str, float]
    active_bounds: dict[str, str]
    tolerances: dict[str, list[float | None]]
    criteria: dict[str, float | None]
    evaluations: int
    path: list[list[float]]
    potential: dict[str, Any]
    beam: dict[str, Any]
    options: dict[str, Any]
    version: str
    _task: Task | None = None

    def _model(self) -> Task:
        if self._task is None:
            beyond, error, nowhere = self.options["beyond"], self.options["alignment_error"], Coordinates.of([], [], [])
            self._task = Task(from_record(self.potential), Beam(**self.beam), beyond, error, nowhere, True, None, ())
        return self._task

    @property
    def crystal(self) -> Crystal:
        return Crystal(self._model().potential, self.radius, self.length)

    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """Bin edges around the cut, and the share of the beam that leaves in each bin."""
        with jax.enable_x64(True):
            edges, shares = evaluate_deflections(self._model(), np.array(self.path[-1]), Losses())
        return np.asarray(edges)[1:], np.asarray(shares)[1:]

    def landscape(self, radii: Any, lengths: Any) -> np.ndarray:
        """The efficiency at radii × lengths, with each tilt as far from L/2R as at the optimum."""
        offsets = np.array(self.incidences) - self.length / (2 * self.radius)
        with jax.enable_x64(True):
            return np.array(
                [
                    [efficiency_at(self._model(), np.array([r, x, *offsets + x / (2 * r)])) for x in lengths]
                    for r in radii
                ]
            )

    @property
    def setting(self) -> dict[str, Any]:
        """The beam and the material, and which of their values were defaults."""
        stored = {name: self.potential.get(name) for name in ("material", "plane", "model")}
        return stored | self.beam | self.options.get("setting", {})

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The efficiency around the optimum, and the deflected beam."""
        from vrjax.plots import plot_design

        return plot_design(self, ax=ax)

    def describe(self) -> str:
        count, beam = len(self.incidences), self.beam
        title = (
            f"{'One crystal' if count == 1 else f'{count} crystals'} to deflect {show('momentum', beam['momentum'])} "
            f"{beam['particle']} of divergence {show('divergence', beam['divergence'])} "
            f"beyond {show('beyond', self.options['beyond'])}\n{describe_setting(self.setting)}"
        )
        warnings = [textwrap.fill(f"Warning: {message}", 100) for message in self.flags.values()]
        if self.reachable:
            rows = [
                [name, f"{value:.1%}" if name == "efficiency" else show(name, value)]
                for name, value in self.reachable.items()
            ]
            return "\n\n".join([title, *warnings, text_table(["within reach", "value"], rows)])
        rows = [
            [name, show(name, value), _tolerance(name, *self.tolerances[name]), self.active_bounds.get(name, "")]
            for name, value in zip(self.tolerances, self.path[-1], strict=True)
        ]
        error = "" if self.efficiency_error is None else f" ± {self.efficiency_error:.2%} from the fit"
        state = f"{'converged' if self.converged else 'NOT CONVERGED'} in {self.evaluations} evaluations"
        losses = [[_LOSS_NAMES[name], f"{round(100 * share, 2) + 0:.2f}"] for name, share in self.losses.items()]
        parts = [
            title,
            text_table(["parameter", "optimum", "change that costs one point", "at bound"], rows),
            f"Efficiency {self.efficiency:.2%}{error}, {state}",
            text_table(["loss", "points"], losses),
            criteria_table(self.criteria),
        ]
        return "\n\n".join(parts + warnings)


def _tolerance(name: str, down: float | None, up: float | None) -> str:
    unit, size = field_unit(name)
    return (
        " ".join(
            sign + ("∞" if end is None else f"{abs(end) / size:.3g}")
            for sign, end in zip("-+", (down, up), strict=True)
        )
        + f" {unit}"
    )
