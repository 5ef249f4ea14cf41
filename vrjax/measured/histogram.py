"""A measured distribution of deflections, and the Gaussian at its peak."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vrjax.core.arguments import check_pair
from vrjax.core.pytree import SMALL
from vrjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Window = tuple[float, float]
_FEWEST_BINS = 4
_FEWEST_COUNTS = 20


def centres_within(edges: np.ndarray, window: Window) -> np.ndarray:
    """Which bins have their centre in the window, with its upper end left out."""
    window = check_pair("window", window)
    centres = (edges[1:] + edges[:-1]) / 2
    slack = 1e-6 * np.diff(edges).min()
    return (centres >= window[0] - slack) & (centres < window[1] - slack)


def check_bins(binned: Any, *axes: str) -> None:
    """Make arrays of a frozen object's counts, variances and the edges of these axes, and check them."""
    for name in (*axes, "counts", *["variances"] * (binned.variances is not None)):
        if np.ma.is_masked(getattr(binned, name)):
            raise InputError(f"{binned.source}: the {name} are masked in part. Cut those bins off instead")
        object.__setattr__(binned, name, np.array(getattr(binned, name), float))
    edges = [getattr(binned, name) for name in axes]
    counts = binned.counts
    variances = binned.variances
    fits = [each.shape for each in edges] == [(size + 1,) for size in counts.shape]
    if not (fits and all(np.all(np.diff(each) > 0) for each in edges)):
        raise InputError(f"{binned.source}: edges must increase, and be one more than the counts along each axis")
    if variances is not None and not (
        variances.shape == counts.shape and np.all(np.isfinite(variances) & (variances >= 0))
    ):
        raise InputError(f"{binned.source}: variances must be finite and zero or more, one for each count")
    if not np.all(np.isfinite(counts) & ((counts >= 0) | (variances is not None))):
        raise InputError(f"{binned.source}: counts must be finite, and zero or more unless their errors are given")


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
        check_bins(self, "edges")
        SMALL.check(f"{self.source}: a bin's edge", self.edges)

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
        span = check_pair("span", span)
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
