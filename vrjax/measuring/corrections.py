"""A sample of a run, and what has been found of its set-up so far. `correcting.py` has the order of the steps."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vrjax.io.calibration import term_values
from vrjax.io.events.selection import incidence_of
from vrjax.io.reading import POSITIONS, Chunk, Reading
from vrjax.measuring import reading_error
from vrjax.measuring.alignment import Bell
from vrjax.measuring.channeled_peak import ChanneledPeak, find_channeled_peak
from vrjax.measuring.merged_peak import find_shoulder

CLEAR = 1.75  # half widths of the channel, beyond which a peak is on its plateau
LEAST_SHARE = 0.1  # of a peak that counts as channeled although no alignment shows. A smaller one is of capture


@dataclass
class Corrections:
    """The sample, with a `weight` and its `variance` in each row, and what has been found from it so far."""

    rows: Chunk
    reading: Reading
    theta_c: float
    bin_width: float = 0.0  # of the deflection, if the rows are a map's bins
    peak: ChanneledPeak | None = None
    signs: tuple[int, int] = (1, 1)  # that make the reflecting incidences and the bend positive
    bell: Bell | None = None
    is_channeling: bool = False  # whether a fit in the angle from the planes has shown a bell
    fitted: Chunk = field(default_factory=dict)  # the rows that the bell's belong to
    origin: dict[str, float] = field(default_factory=dict)
    unneeded: dict[str, tuple[float, float]] = field(default_factory=dict)  # terms that were fitted and left out
    edge_errors: dict[str, Any] = field(default_factory=dict)
    share_outside: float = 0.0
    slope: reading_error.Slope | None = None
    beam_width: float | None = None
    missing: dict[str, str] = field(default_factory=dict)

    def read_with(self, **changes: Any) -> None:
        self.reading = dataclasses.replace(self.reading, **changes)

    def calibrate(self, **changes: Any) -> None:
        self.read_with(calibration=dataclasses.replace(self.reading.calibration, **changes))

    @property
    def along(self) -> str:
        return POSITIONS[self.reading.along_strip]

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """The incidences before the bell's terms, and the deflections, in the file's signs."""
        rows = self.reading.calibration.applied(self.rows)
        return incidence_of(rows, self.reading), rows["deflection"]

    def upright(self) -> tuple[np.ndarray, np.ndarray]:
        """The incidences from the best one, and the deflections, with the bend positive."""
        incidences, deflections = self.angles()
        if bell := self.bell:
            terms = (size * term_values(name, self.rows, self.origin) for name, (size, _) in bell.terms.items())
            incidences = incidences - bell.centre - sum(terms)
        return self.signs[0] * incidences, self.signs[1] * deflections

    def inside(self, besides: str = "") -> np.ndarray:
        keep = np.isfinite(self.upright()[0])
        for name, ends in self.reading.ranges.items():
            if ends and name != besides:
                keep &= (self.rows[name] >= ends[0]) & (self.rows[name] <= ends[1])
        return keep

    def misses(self) -> np.ndarray:
        """Tracks well beyond an edge that was found."""
        found = np.zeros(self.rows["weight"].size, bool)
        for name, axis in POSITIONS.items():
            if (errors := self.edge_errors.get(f"{axis}_range_error")) and (ends := self.reading.ranges[name]):
                margins = 4 * np.array(errors) + np.ptp(ends) / 50
                found |= (self.rows[name] < ends[0] - margins[0]) | (self.rows[name] > ends[1] + margins[1])
        return found

    def peak_among(self, rows: Chunk, order: np.ndarray, near: float | None) -> ChanneledPeak | None:
        peak = find_channeled_peak(rows, order, self.theta_c, near, self.bin_width)
        return peak or find_shoulder(rows, order, self.theta_c)
