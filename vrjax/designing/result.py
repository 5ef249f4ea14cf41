"""What a design found, and why."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from vrjax.beam import Beam
from vrjax.core.devices import on_every_core
from vrjax.core.pytree import any_magnitude
from vrjax.crystal import Crystal
from vrjax.designing.quick import Task, evaluate_deflections
from vrjax.designing.result_text import describe
from vrjax.errors import InputError
from vrjax.io.records import Record, since_format_2, since_format_3
from vrjax.potentials.catalogue import from_record
from vrjax.scattering.efficiency import Losses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    newest_format: ClassVar[int] = 3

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
    ring: dict[str, Any] | None = since_format_3()  # the ring, and where its halo ends
    photons: dict[str, Any] | None = since_format_3()  # the band, and the spectrum

    def quick_model(self) -> Task:
        if self._task is None:
            if self.options["beyond"] is None or self.ring or self.options.get("from_axis"):
                raise InputError("this is only for a design that was made with --beyond, on each particle's own kick")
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

    def describe(self) -> str:
        return describe(self)
