"""A measured distribution of deflections, and the Gaussian at its peak."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vrjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Window = tuple[float, float]
_FEWEST_BINS, _FEWEST_COUNTS = 4, 20


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts between increasing edges, in radians. `variances` is given only for weighted entries."""

    edges: Any
    counts: Any
    variances: Any = None
    source: str = "arrays"
    sha256: str | None = None
    selection: dict[str, Any] = field(default_factory=dict)
    setting: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("edges", "counts"):
            object.__setattr__(self, name, np.array(getattr(self, name), float))
        if self.counts.ndim != 1 or self.edges.shape != (self.counts.size + 1,) or not np.all(np.diff(self.edges) > 0):
            raise InputError(f"{self.source}: edges must increase, and be one more than the counts")
        if not np.all(np.isfinite(self.counts) & (self.counts >= 0)):
            raise InputError(f"{self.source}: counts must be finite and zero or more")

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def within(self, span: Window) -> "Histogram":
        """The bins whose centres lie in the span."""
        inside = np.flatnonzero((self.centres >= span[0]) & (self.centres <= span[1]))
        if inside.size < _FEWEST_BINS or self.counts[inside].sum() < _FEWEST_COUNTS:
            raise InputError(
                f"{self.source}: too little to fit from {span[0] * 1e6:.4g} to {span[1] * 1e6:.4g} µrad: "
                f"{self.counts[inside].sum():g} entries in {inside.size} bins"
            )
        variances = None if self.variances is None else np.asarray(self.variances)[inside]
        edges = self.edges[inside[0] : inside[-1] + 2]
        return replace(self, edges=edges, counts=self.counts[inside], variances=variances)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        from vrjax.plots import plot_histogram

        return plot_histogram(self, ax=ax)
