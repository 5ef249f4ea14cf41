"""What a design found, and why."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.core.devices import on_every_core
from vrjax.core.pytree import any_magnitude
from vrjax.crystal import Crystal
from vrjax.designing.quick import Task, evaluate_deflections
from vrjax.errors import InputError
from vrjax.io.records import Record, since_format_2
from vrjax.potentials.catalogue import from_record
from vrjax.scattering.efficiency import Losses
from vrjax.text.criteria import criteria_table
from vrjax.text.quantities import field_unit, show
from vrjax.text.setting import describe_setting, describe_window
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
_ROW_NAMES = {"blur": "blur (torsion × rms height)"}


def parameter_names(crystals: int) -> list[str]:
    return ["radius", "length", *(["incidence"] if crystals == 1 else [f"incidence_{i + 1}" for i in range(crystals)])]


@dataclass(eq=False, repr=False)
class DesignResult(Record):
    """An optimum in base units. docs/results.md describes each field.

    >>> import vrjax as vr
    >>> found = vr.design(vr.Parabolic(22.7, 6e11), vr.Beam(400e9, divergence=10e-6), beyond=5e-6)
    >>> found.converged, round(float(found.crystal.length) * 1e3, 1)  # mm
    (True, 0.5)
    """

    kind: ClassVar[str] = "design"
    newest_format: ClassVar[int] = 2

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
    quick_efficiency: float | None = since_format_2()  # of the same crystal with even curvature
    curvature_shape: list[float] | None = since_format_2()
    strain: float | None = since_format_2()
    curves: dict[str, list[float]] | None = since_format_2()  # the transport solver's, for the figure
    _potential: Any = None  # a user's own, which its record cannot rebuild

    def quick_model(self) -> Task:
        if self._task is None:
            if self.options["beyond"] is None:
                raise InputError("the quick efficiency knows only a cut on reflection, and this design is for a window")
            self._task = Task(from_record(self.potential), Beam(**self.beam), self.options["beyond"], self._blur)
        return self._task

    @property
    def _blur(self) -> float:
        return float(np.hypot(self.options["alignment_error"], self.options.get("blur", 0.0)))

    @property
    def crystal(self) -> Crystal:
        """The optimum, for `track`, `exit_profile` or `BentCrystal`."""
        potential = self._task.potential if self._task else self._potential or from_record(self.potential)
        with any_magnitude():
            return Crystal(potential, self.radius, self.length, self.curvature_shape)

    @property
    def window(self) -> tuple[float, float]:
        """The deflections that count, in radians."""
        low, high = self.options.get("between") or (None, -self.options["beyond"])
        return -np.inf if low is None else low, np.inf if high is None else high

    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """Bin edges around the cut, and the share of the beam that leaves in each bin."""
        if self.curves:
            return np.array(self.curves["edges"]), np.array(self.curves["shares"])
        with jax.enable_x64(True):
            edges, shares = evaluate_deflections(self.quick_model(), np.array(self.path[-1]), Losses())
        return np.asarray(edges)[1:], np.asarray(shares)[1:]

    def landscape(self, radii: Any, lengths: Any) -> np.ndarray:
        """The quick efficiency at radii × lengths, with each tilt as far from L/2R as at the optimum."""
        offsets = np.array(self.incidences) - self.length / (2 * self.radius)
        task = self.quick_model()
        radii = list(radii)

        def row(radius: float) -> list[float]:
            return [task.efficiency(np.array([radius, x, *offsets + x / (2 * radius)])) for x in lengths]

        with jax.enable_x64(True):
            # The first row compiles the program, which every thread would otherwise do.
            return np.array([*map(row, radii[:1]), *on_every_core(row, radii[1:])])

    @property
    def setting(self) -> dict[str, Any]:
        """The beam and the material, and which of their values were defaults."""
        stored = {name: self.potential.get(name) for name in ("material", "plane", "model")}
        return stored | self.beam | self.options.get("setting", {})

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The efficiency around the optimum, and the deflected beam."""
        from vrjax.plots import plot_design

        return plot_design(self, ax=ax)

    def _aim(self) -> str:
        options = self.options
        aim = (
            describe_window(self.window, "to angles")
            if "between" in options
            else f"beyond {show('beyond', options['beyond'])}"
        )
        averaged = [
            f"{name.replace('_', ' ')} {show('blur', options[name])}"
            for name in ("alignment_error", "blur")
            if options.get(name)
        ]
        averaged += [f"momentum spread {options['momentum_spread']:.1%}"] if "momentum_spread" in options else []
        return ", ".join([aim, *averaged])

    def _model_note(self) -> str:
        if not (solver := self.options.get("solver")):
            return "That is by the transport solver."
        if solver["model"] == "resolved":
            return f"That is by the resolved solver, {100 * solver['correction']:+.2f} points from the averaged model."
        skipped = self.options.get("method") != "averaged"
        return "That is by the averaged model" + ", since a resolved solve would take over a minute" * skipped + "."

    def _notes(self) -> list[str]:
        notes = []
        if self.curves:
            quick = (
                "knows no window"
                if self.quick_efficiency is None
                else f"is {self.quick_efficiency:.2%}" + " for even curvature" * bool(self.curvature_shape)
            )
            notes.append(f"{self._model_note()} The quick efficiency {quick}.")
        if solver := self.options.get("solver"):
            notes.append(f"Nuclear collisions absorb {solver['absorbed']:.2%} of the whole beam.")
        if self.curvature_shape:
            notes.append(
                f"Curvature over its mean, from entrance to exit: "
                f"{' '.join(f'{each:.2f}' for each in self.curvature_shape)}"
            )
        if self.strain is not None:
            notes.append(
                f"The largest strain is {self.strain:.3g}, for a thickness of "
                f"{show('thickness', self.options['thickness'])}."
            )
        return ["\n".join(textwrap.fill(note, 100) for note in notes)] if notes else []

    def describe(self) -> str:
        count = len(self.incidences)
        beam = self.beam
        title = (
            f"{'One crystal' if count == 1 else f'{count} crystals'} to deflect {show('momentum', beam['momentum'])} "
            f"{beam['particle']} of divergence {show('divergence', beam['divergence'])} "
            f"{self._aim()}\n{describe_setting(self.setting)}"
        )
        warnings = [textwrap.fill(f"Warning: {message}", 100) for message in self.flags.values()]
        if self.reachable:
            rows = [
                [name, f"{value:.1%}" if name == "efficiency" else show(name, value)]
                for name, value in self.reachable.items()
            ]
            return "\n\n".join([title, *warnings, text_table(["within reach", "value"], rows)])
        rows = [
            [
                _ROW_NAMES.get(name, name),
                show(name, value),
                _tolerance(name, *self.tolerances[name]),
                self.active_bounds.get(name, ""),
            ]
            for name, value in zip(self.tolerances, [*self.path[-1], beam["divergence"], self._blur], strict=False)
        ]
        error = "" if self.efficiency_error is None else f" ± {self.efficiency_error:.2%} from the fit"
        state = f"{'converged' if self.converged else 'NOT CONVERGED'} in {self.evaluations} evaluations"
        names = _LOSS_NAMES | (
            {"capture": "dechanneling", "acceptance": "never channeled"} if self.window[0] > 0 else {}
        )
        losses = [
            [names[name], f"{round(100 * share, 2) + 0:.2f}"]
            for name, share in self.losses.items()
            if share or not self.curves
        ]
        parts = [
            title,
            text_table(["parameter", "optimum", "change that costs one point", "at bound"], rows),
            f"Efficiency {self.efficiency:.2%}{error}, {state}",
            *self._notes(),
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
