"""A crystal's data sheet."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from vrjax.errors import InputError
from vrjax.io.files import PathLike, protect_inputs
from vrjax.io.maps.saved import save_map
from vrjax.io.publish import FORMATS, publish
from vrjax.io.records import Record
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.sheet_text import describe, tables_of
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
        corrected_efficiency: `efficiency` for the true incidence, where the telescope's error is known.
        reflection_width: the reflected peak's sigma, less the amorphous one's in quadrature.
        reflection_efficiency: in that window, the share below the peak's centre plus three sigma.
        capture_share: the rest.
        dechanneling_length: the depth over which the dechanneled tracks fall by a factor e.
        dechanneling_angle: the same as a deflection, which needs no length.
        anticlastic: like `torsion`, but across the strip.
        incoming_error: the rms error of reading of the incoming track, which has been corrected for.
        resolution: the telescope's rms error of a deflection, from the tracks that miss the crystal.
        systematics: a systematic error for each of those names.
        perfect: the same figures for a perfect crystal, if the length is known.
        windows: every window of incidence or deflection that was used.
        flags: the checks that failed, each with its likely cause.
        given: the names of the values that were given, and not found.

    >>> DataSheet("run.csv", 5e-6, 1e-5, missing={"torsion": "no heights"}).torsion is None
    True
    """

    kind: ClassVar[str] = "measure"
    newest_format: ClassVar[int] = 2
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
    # Since format 2.
    corrected_efficiency: float | None = None
    corrected_efficiency_error: float | None = None
    reflection_width: float | None = None
    reflection_width_error: float | None = None
    reflection_efficiency: float | None = None
    reflection_efficiency_error: float | None = None
    capture_share: float | None = None
    capture_share_error: float | None = None
    dechanneling_length: float | None = None
    dechanneling_length_error: float | None = None
    dechanneling_angle: float | None = None
    dechanneling_angle_error: float | None = None
    anticlastic: float | None = None
    anticlastic_error: float | None = None
    incoming_error: float | None = None
    incoming_error_error: float | None = None
    resolution: float | None = None
    resolution_error: float | None = None
    systematics: dict[str, Any] = field(default_factory=dict)
    perfect: dict[str, Any] = field(default_factory=dict)
    windows: dict[str, Any] = field(default_factory=dict)
    flags: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """A sheet that was made in format 1 stays in it."""
        record = super().to_dict()
        if self.windows:
            return record | {"format": 2}
        return dict(itertools.takewhile(lambda item: item[0] != "corrected_efficiency", record.items()))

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

    def describe(self) -> str:
        return describe(self)

    def save_tables(self, folder: PathLike, formats: Iterable[str] = FORMATS) -> list[Path]:
        """The sheet and the numbers behind each curve, as any of "csv", "latex" and "hepdata". It returns the files."""
        return publish(tables_of(self), folder, formats, self.source.split("+"))
