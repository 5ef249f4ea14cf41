"""Where a straight path enters and leaves a bent crystal.

z runs along the crystal from its entrance, and x towards the bend. The crystal fills inner ≤ x − z²/2R ≤ outer.
"""

from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    length: float
    radius: float
    inner: float
    outer: float
    half_height: float

    def depths(
        self, x: np.ndarray, slope: np.ndarray, y: np.ndarray, y_slope: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the first stretch inside. It is empty where the second is no more than the first."""
        enters, leaves = self._beyond(x, slope, self.inner)
        with np.errstate(divide="ignore", invalid="ignore"):
            top, bottom = ((sign * self.half_height - y) / y_slope for sign in (1, -1))
        enters = np.maximum(np.maximum(enters, np.fmin(top, bottom)), 0.0)
        leaves = np.minimum(np.minimum(leaves, np.fmax(top, bottom)), self.length)
        out, back = self._beyond(x, slope, self.outer)
        starts_outside = (out <= enters) & (back > enters)
        return np.where(starts_outside, back, enters), np.where(
            (out > enters) & (back > out), np.minimum(leaves, out), leaves
        )

    def _beyond(self, x: np.ndarray, slope: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
        """The depths between which x + slope · z − z²/2R is above `side`. They are equal if it never is."""
        half_span = np.sqrt(np.maximum(slope**2 + 2 * (x - side) / self.radius, 0.0)) * self.radius
        return slope * self.radius - half_span, slope * self.radius + half_span

    def is_clear(
        self, x: np.ndarray, slope: np.ndarray, y: np.ndarray, y_slope: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which paths surely run from face to face, and which surely pass beside. That spares most of them `depths`."""
        drift = np.abs(slope) * self.length + self.length**2 / (2 * self.radius)
        inside = np.minimum(x - self.inner, self.outer - x)
        below_top = self.half_height - np.abs(y)
        y_drift = np.abs(y_slope) * self.length
        return (inside > drift) & (below_top > y_drift), (inside < -drift) | (below_top < -y_drift)
