"""A measured distribution of deflections, and the Gaussian at its peak."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vrjax.core.pytree import SMALL
from vrjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Window = tuple[float, float]
_FEWEST_BINS, _FEWEST_COUNTS = 4, 20


def centres_within(edges: np.ndarray, window: Window) -> np.ndarray:
    """Which bins have their centre in the window, with its upper end left out."""
    centres, slack = (edges[1:] + edges[:-1]) / 2, 1e-6 * np.diff(edges).min()
    return (centres >= window[0] - slack) & (centres < window[1] - slack)


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts between increasing edges, in radians. `variances` is given only for weighted entries.

    >>> import numpy as np, vrjax as vr
    >>> counts, edges = np.histogram(np.random.default_rng(0).normal(-14e-6, 7e-6, 50_000), 60)  # synthetic
    >>> int(Histogram(edges, counts).counts.sum())
    50000
    """

    edges: Any
    counts: Any
    variances: Any = None
    source: str = "arrays"
    sha256: str | None = None
    selection: dict[str, Any] = field(default_factory=dict)
    setting: dict[str, Any] | None = None
    has_errors: bool = True

    def __post_init__(self) -> None:
        for name in ("edges", "counts"):
            object.__setattr__(self, name, np.array(getattr(self, name), float))
        if self.counts.ndim != 1 or self.edges.shape != (self.counts.size + 1,) or not np.all(np.diff(self.edges) > 0):
            raise InputError(f"{self.source}: edges must increase, and be one more than the counts")
        SMALL.check(f"{self.source}: a bin's edge", self.edges)
        if self.variances is not None:
            object.__setattr__(self, "variances", np.array(self.variances, float))
            if self.variances.shape != self.counts.shape or not np.all(
                (self.variances >= 0) & np.isfinite(self.variances)
            ):
                raise InputError(f"{self.source}: variances must be finite and zero or more, one for each count")
        if not np.all(np.isfinite(self.counts) & ((self.counts >= 0) | (self.variances is not None))):
            raise InputError(f"{self.source}: counts must be finite, and zero or more unless their errors are given")

    @property
    def weight(self) -> float:
        """What one entry typically adds to the counts."""
        if self.variances is None or not (self.counts.sum() > 0 and self.variances.sum() > 0):
            return 1.0
        return self.variances.sum() / self.counts.sum()

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def within(self, span: Window) -> "Histogram":
        """The bins whose centres lie in the span."""
        SMALL.check("an end of the range", [end for end in span if abs(end) not in (1, np.inf)])
        inside = np.flatnonzero((self.centres >= span[0]) & (self.centres <= span[1]))
        if inside.size < _FEWEST_BINS or self.counts[inside].sum() < _FEWEST_COUNTS * self.weight:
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
