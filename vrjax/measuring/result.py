"""A crystal's data sheet."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from vrjax.errors import InputError
from vrjax.io.files import PathLike, protect_inputs
from vrjax.io.maps.saved import save_map
from vrjax.io.records import Record
from vrjax.measured.map import MeasuredMap
from vrjax.text.quantities import printable, show
from vrjax.text.setting import describe_selection, describe_setting
from vrjax.text.tables import text_table
from vrjax.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class DataSheet(Record):
    """What `measure` returns, in metres and radians. What the data cannot show is None, and `missing` says why.

    Each value has a statistical error under its name with `_error`, unless it was given or the data have no errors.

    Attributes:
        efficiency: the share in the channeled peak, of the tracks within ± `acceptance` of alignment.
        efficiency_within_critical_angle: the same within ± θ_c.
        bend: the channeled peak's deflection at alignment.
        reflection_angle: the reflected peak's, for the incidences in `reflection_window`.
        torsion: the rise of the best incidence along the strip, in rad/m, as `read_map` takes it.
        alignment: the file's incidence at which the most is channeled. With a goniometer, see `goniometer_zero`.
        x_range: the positions that count as within the crystal. `y_range` likewise.
        given: the names of the values that were given, and not found.

    >>> DataSheet("run.csv", 5e-6, 1e-5, missing={"torsion": "no heights"}).torsion is None
    True
    """

    kind: ClassVar[str] = "measure"
    source: str
    acceptance: float
    critical_angle: float
    efficiency: float | None = None
    efficiency_error: float | None = None
    efficiency_within_critical_angle: float | None = None
    efficiency_within_critical_angle_error: float | None = None
    bend: float | None = None
    bend_error: float | None = None
    reflection_angle: float | None = None
    reflection_angle_error: float | None = None
    reflection_window: Any = None
    torsion: float | None = None
    torsion_error: float | None = None
    alignment: float | None = None
    alignment_error: float | None = None
    goniometer_zero: float | None = None
    goniometer_zero_error: float | None = None
    goniometer_sign: int | None = None
    x_range: Any = None
    x_range_error: Any = None
    y_range: Any = None
    y_range_error: Any = None
    entries: float | None = None
    given: list[str] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)
    selection: dict[str, Any] = field(default_factory=dict)
    setting: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, Any] = field(default_factory=dict)
    sha256: str | None = None
    version: str = __version__
    _map: MeasuredMap | None = None

    @property
    def map(self) -> MeasuredMap:
        """With the cuts and corrections applied, and the incidence counted from alignment."""
        if self._map is None:
            raise InputError("a loaded data sheet has no map. Read the saved one with read_map")
        return self._map

    def _input_paths(self) -> list[str]:
        return [self.source]

    def save_map(self, path: PathLike) -> None:
        """As an NPZ file, which `read_map` and `vrjax fit --map` read."""
        protect_inputs([path], self._input_paths())
        save_map(self.map, path)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        from vrjax.plots import plot_data_sheet

        return plot_data_sheet(self, ax=ax)

    def _shown(self, name: str, like: str) -> str:
        value = getattr(self, name)
        error = getattr(self, f"{name}_error", None)
        if value is None:
            return "missing"
        if like == "range":
            ends = zip(value, error or (None, None), strict=True)
            text = (
                " to ".join(
                    f"{end * 1e3:.3f}" + (f" ± {max(spread * 1e3, 0.001):.3f}" if spread else "")
                    for end, spread in ends
                )
                + " mm"
            )
        else:
            text = show(like, value, error) if like else f"{value:+d}"
        return text + " [given]" * (name in self.given)

    def describe(self) -> str:
        within = (
            f"efficiency within ±{show('incidence', float(f'{angle:.3g}'))}"
            for angle in (self.acceptance, self.critical_angle)
        )
        rows = [
            [next(within), self._shown("efficiency", "efficiency")],
            [next(within) + " (θ_c)", self._shown("efficiency_within_critical_angle", "efficiency")],
            ["bend", self._shown("bend", "deflection")],
            ["reflection angle", self._shown("reflection_angle", "deflection")],
            ["torsion", self._shown("torsion", "torsion")],
            ["x range", self._shown("x_range", "range")],
            ["y range", self._shown("y_range", "range")],
        ]
        if self.goniometer_zero is None:
            rows += [["aligned at the incidence", self._shown("alignment", "incidence")]]
        else:
            rows += [["goniometer's zero", self._shown("goniometer_zero", "incidence")]]
            rows += [["goniometer's sign", self._shown("goniometer_sign", "")]]
        rows += [[f"left out, {reason}", f"{count:,}"] for reason, count in self.selection.get("left_out", {}).items()]
        entries = (
            "without errors" if self.entries is None else f"from {self.entries:,.0f} entries, with statistical errors"
        )
        lines = [
            f"Data sheet of {printable(self.source)}, {entries}",
            describe_setting(self.setting | {"selection": describe_selection(self.selection)}),
            "",
            text_table(["quantity", "value"], rows),
        ]
        reasons = [f"No {name.replace('_', ' ')}: {reason}." for name, reason in self.missing.items()]
        return "\n".join(lines + [""] * bool(reasons) + reasons)
