"""The quick efficiency of one demand, for a design's losses and its figure."""

import numpy as np

from vrjax.beam import Beam
from vrjax.core.compiling import solver_jit
from vrjax.core.pytree import Node, Real
from vrjax.crystal import Crystal
from vrjax.potentials.base import Potential
from vrjax.scattering.efficiency import Deflections, Losses, deflections


class Task(Node):
    """`values` are the radius, the length and each incidence."""

    potential: Potential
    beam: Beam
    beyond: Real
    alignment_error: Real

    def deflections(self, values: Real, losses: Losses) -> Deflections:
        crystal = Crystal(self.potential, values[0], values[1])
        return deflections(crystal, self.beam, self.beyond, values[2:], self.alignment_error, losses)

    def efficiency(self, values: np.ndarray, losses: Losses | None = None) -> float:
        shares = np.asarray(evaluate_deflections(self, values, losses or Losses()).shares)
        return float(np.clip(np.nan_to_num(shares[: shares.size // 2].sum()), 0, 1))

    def losses(self, values: np.ndarray) -> dict[str, float]:
        """What each costs when added to those before it. With the efficiency they sum to 1."""
        steps = [self.efficiency(values, Losses(*[1.0] * count, *[0.0] * (4 - count))) for count in range(5)]
        return dict(zip(("profile", *Losses._fields), (-np.diff([1.0, *steps])).tolist(), strict=True))


evaluate_deflections = solver_jit(Task.deflections)
