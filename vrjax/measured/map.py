"""Measured counts of deflection against incidence."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vrjax.core.pytree import SMALL, whole_number
from vrjax.errors import InputError
from vrjax.measured.histogram import Histogram, Window, centres_within, check_bins

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EVERYTHING = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class MeasuredMap:
    """Counts of deflection against incidence, as `read_map` returns them.

    Args:
        incidence_edges: increasing, in radians.
        deflection_edges: likewise.
        counts: one row for each bin of incidence.
        variances: of the counts, for weighted entries only.

    >>> MeasuredMap([0, 1e-5, 2e-5], [-2e-5, 0, 2e-5], [[1, 9], [8, 2]]).projected((1e-5, 2e-5)).counts.tolist()
    [8.0, 2.0]
    """

    incidence_edges: Any
    deflection_edges: Any
    counts: Any
    variances: Any = None
    source: str = "arrays"
    sha256: str | None = None
    selection: dict[str, Any] = field(default_factory=dict)
    setting: dict[str, Any] | None = None
    has_errors: bool = True

    def __post_init__(self) -> None:
        check_bins(self, "incidence_edges", "deflection_edges")
        if not self.counts.sum() > 0:
            raise InputError(f"{self.source}: the counts are all zero, or sum to less")
        SMALL.check(f"{self.source}: a bin's edge", self.deflection_edges)
        SMALL._replace(advice=f"{SMALL.advice}. For a goniometer's readings, give --goniometer-zero").check(
            f"{self.source}: an incidence", self.incidence_edges
        )

    @property
    def incidences(self) -> np.ndarray:
        return (self.incidence_edges[1:] + self.incidence_edges[:-1]) / 2

    @property
    def deflections(self) -> np.ndarray:
        return (self.deflection_edges[1:] + self.deflection_edges[:-1]) / 2

    def _with_edges_at(self, rows: np.ndarray, columns: np.ndarray) -> "MeasuredMap":
        def summed(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(np.add.reduceat(values[: rows[-1], : columns[-1]], rows[:-1], 0), columns[:-1], 1)

        edges = {"incidence_edges": self.incidence_edges[rows], "deflection_edges": self.deflection_edges[columns]}
        return replace(
            self,
            **edges,
            counts=summed(self.counts),
            variances=None if self.variances is None else summed(self.variances),
        )

    def within(self, window: Window | None = None, span: Window | None = None) -> "MeasuredMap":
        """The bins whose centres lie in a window of incidence and a span of deflection."""
        kept = []
        for edges, ends, name in ((self.incidence_edges, window, "window"), (self.deflection_edges, span, "range")):
            inside = np.flatnonzero(centres_within(edges, _EVERYTHING if ends is None else ends))
            if not inside.size:
                raise InputError(f"{self.source}: the {name} is empty: no bins fall in it")
            kept.append(np.arange(inside[0], inside[-1] + 2))
        return self._with_edges_at(*kept)

    def merged(self, rows: int, columns: int) -> "MeasuredMap":
        """With this many bins of incidence and of deflection made into one. A remainder makes a narrower bin."""
        whole_number("rows", rows, 10**9)
        whole_number("columns", columns, 10**9)
        return self._with_edges_at(
            *(
                np.append(np.arange(0, size, step), size)
                for size, step in zip(self.counts.shape, (rows, columns), strict=True)
            )
        )

    def projected(self, window: Window | None = None) -> Histogram:
        """The deflections in a window of incidence."""
        inside = centres_within(self.incidence_edges, _EVERYTHING if window is None else window)
        variances = None if self.variances is None else self.variances[inside].sum(0)
        about = (
            self.source,
            self.sha256,
            self.selection | {"window": None if window is None else list(window)},
            self.setting,
            self.has_errors,
        )
        return Histogram(self.deflection_edges, self.counts[inside].sum(0), variances, *about)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        from vrjax.plots import plot_map

        return plot_map(self, ax=ax)
