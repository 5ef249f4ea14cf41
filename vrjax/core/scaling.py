"""The one scale on which every optimiser sees a quantity: `parametrise`, and both of a fit's searches."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Scaling(NamedTuple):
    """value = size · exp(v) if the quantity is positive, and otherwise size · v. So a step of 0.01 is about 1%."""

    positive: Any
    size: Any

    def values(self, v: Any, xp: Any = jnp) -> Any:
        return self.size * xp.where(self.positive, xp.exp(xp.where(self.positive, v, 0.0)), v)

    def scaled(self, values: Any) -> np.ndarray:
        """v of these values. For a positive quantity, zero and below give −∞."""
        ratios = np.asarray(values, float) / self.size
        with np.errstate(divide="ignore"):
            return np.where(self.positive, np.log(np.maximum(ratios, 0)), ratios)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """d value/dv at these values."""
        return np.where(self.positive, values, self.size)
