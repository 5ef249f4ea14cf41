"""The corrections of each event's angles that go beyond the reader's options. `measuring` finds them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# What a term's factors stand for. A term is a product such as "x*y", or one file such as "file 2".
FACTORS = {"x": "position", "y": "height", "number": "number"}


def term_values(name: str, event: Mapping[str, np.ndarray], origin: Mapping[str, float]) -> np.ndarray:
    if name.startswith("file "):
        return (event["file"] == int(name[5:]) - 1).astype(float)
    return math.prod(event[FACTORS[each]] - origin[each] for each in name.split("*"))  # type: ignore[return-value]


@dataclass(frozen=True)
class Calibration:
    goniometer_scale: float = 1.0
    reading_share: float = 0.0  # s: of the incoming tracks' variance, that is an error of reading
    beam_centre: float = 0.0  # the mean of their angles
    origin: dict[str, float] = field(default_factory=dict)  # of each factor
    terms: dict[str, float] = field(default_factory=dict)  # of the best incidence, beside the torsion

    def applied(self, event: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With the incoming angle θ̄ + (1 − s)(θ − θ̄), which is the mean true one for a measured θ."""
        changes = {"goniometer": event["goniometer"] * self.goniometer_scale} if "goniometer" in event else {}
        if self.reading_share:
            error = self.reading_share * (event["incidence"] - self.beam_centre)
            changes["incidence"] = event["incidence"] - error
            changes |= {"deflection": event["deflection"] + error} if "deflection" in event else {}
        return event | changes

    def best_incidence(self, event: Mapping[str, np.ndarray]) -> Any:
        return sum(size * term_values(name, event, self.origin) for name, size in self.terms.items())

    def uses(self, column: str) -> bool:
        return any(FACTORS.get(factor) == column for name in self.terms for factor in name.split("*"))

    def record(self) -> dict[str, Any]:
        """What differs from no correction, for a result's `selection`."""
        found: dict[str, Any] = {"goniometer_scale": self.goniometer_scale} if self.goniometer_scale != 1 else {}
        if self.reading_share:
            found |= {"reading_share": self.reading_share, "beam_centre": self.beam_centre}
        return found | ({"alignment_terms": self.terms, "alignment_origin": self.origin} if self.terms else {})
