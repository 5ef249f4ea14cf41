"""What measures a map: the errors of the two tracks, the zeros and scale of its axes, and the beam's own profile."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, POSITIVE, SMALL, UNIT_INTERVAL, Node, Range, Real, is_concrete
from vrjax.errors import InputError

BLUR_TAIL_RATIO = 2
MOST_BEND_SPREAD = 0.1
_ERRORS_READ = {"readout_share": "incoming", "blur_readout_share": "blur"}
_MOST_SHARPENING = 0.7  # factors e. More would also raise what the rows' spacing has aliased


class Detector(Node):
    """The incoming track has an error e₁ and the outgoing one e₂, so that it measures

        incidence  = incidence_scale · (θ₀ + e₁ + blur) + incidence_zero
        deflection = the true one · (1 + spread) + e₂ − e₁ + deflection_zero

    Args:
        incoming: the rms of e₁'s core, in radians.
        outgoing: the rms of e₂'s core, in radians.
        incidence_zero: in radians.
        deflection_zero: in radians.
        incidence_scale: a goniometer's calibration.
        blur: the rms of what changes the incidence alone, as torsion does, in radians.
        blur_tail_share: the share of that blur that is twice as wide, as from the halo of the beam's height.
        tail_share: the share of each track's errors that is wider, from scattering in the detector's planes.
        tail_ratio: how many times wider.
        missed_share: the share of the selected tracks that pass beside the crystal, and are not deflected.
        beam_centre: of a narrow beam's measured incidences, in radians.
        beam_width: their rms, in radians. A large incidence is then more often a large e₁. None is an even scan.
        bend_spread: the rms by which the bend differs across the beam's spot, as a share of it. It scales each
            deflection, and so widens the channeled peak.
        readout_share: the share of e₁'s variance that is an error of reading, which alone `beam_width` acts on. The
            rest is scattering after the track was measured, and is independent of the measured angle. It must be
            given with `beam_width` and `incoming`.
        blur_readout_share: the same for the blur. It is 0 for torsion.

    >>> Detector(incoming=3.8e-6, outgoing=3.8e-6, blur=10e-6).tail_share
    0.0
    """

    incoming: Real = 0.0
    outgoing: Real = 0.0
    incidence_zero: Real = 0.0
    deflection_zero: Real = 0.0
    incidence_scale: Real = 1.0
    blur: Real = 0.0
    blur_tail_share: Real = 0.0
    tail_share: Real = 0.0
    tail_ratio: Real = 3.0
    missed_share: Real = 0.0
    beam_centre: Real = 0.0
    beam_width: Real = None
    bend_spread: Real = 0.0
    readout_share: Real = None
    blur_readout_share: Real = None

    ranges: ClassVar[dict[str, Range]] = {
        **dict.fromkeys(("incoming", "outgoing", "blur"), ANGULAR_WIDTH),
        **dict.fromkeys(("incidence_zero", "deflection_zero", "beam_centre"), ANGLE),
        "incidence_scale": POSITIVE,
        "blur_tail_share": UNIT_INTERVAL,
        "tail_share": UNIT_INTERVAL,
        "missed_share": UNIT_INTERVAL,
        "readout_share": UNIT_INTERVAL,
        "blur_readout_share": UNIT_INTERVAL,
        "bend_spread": Range("from 0 to 0.1", 0.0, MOST_BEND_SPREAD),
        "tail_ratio": Range("from 1 to 30", 1.0, 30.0),
        "beam_width": POSITIVE.of_size(SMALL),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, error in _ERRORS_READ.items():
            if self.beam_width is not None and getattr(self, name) is None:
                if not is_concrete(size := getattr(self, error)) or np.any(size):
                    raise InputError(
                        f"with beam_width and {error}, give {name}, which shifts every peak in a narrow beam. It is 0 "
                        "for scattering after the telescope or for torsion, and 1 for an error of reading"
                    )
                self._set(name, 0.0)

    def slopes(self, incidences: Real) -> Array:
        """d ln N/dθ of the beam's profile at these measured incidences, per radian."""
        if self.beam_width is None:
            return jnp.zeros_like(incidences)
        return (self.beam_centre - incidences) * 1e6 / (self.beam_width * 1e6) ** 2 * 1e6

    def variance_factor(self) -> Real:
        """A track's whole variance over that of its core."""
        return 1 + self.tail_share * (self.tail_ratio**2 - 1)

    def blur_variance_factor(self) -> Real:
        return 1 + self.blur_tail_share * (BLUR_TAIL_RATIO**2 - 1)

    def incidence_spread(self) -> Real:
        """The rms of the true incidence, given the measured one."""
        variance = (self.incoming * 1e6) ** 2 * self.variance_factor() + (
            self.blur * 1e6
        ) ** 2 * self.blur_variance_factor()
        return (variance + 1e-12) ** 0.5 * 1e-6

    def deflection_spread(self) -> Real:
        """The rms that the two tracks add to a deflection, or if it is larger, two thirds of their tail's."""
        tail = (self.tail_share > 1e-4) * (2 / 3 * self.tail_ratio) ** 2
        core = (self.incoming * 1e6) ** 2 + (self.outgoing * 1e6) ** 2
        return (core * (tail + self.variance_factor() + abs(tail - self.variance_factor())) / 2 + 1e-12) ** 0.5 * 1e-6

    def mean_errors(self, slopes: Real) -> tuple[Array, Array]:
        """Of e₁ and of the blur. By Tweedie's formula, an error of reading has the mean −variance · d ln N/dθ."""
        slopes = slopes * self.incidence_scale
        read, blur_read = (0.0 if each is None else each for each in (self.readout_share, self.blur_readout_share))
        return (
            -slopes * self.incoming * self.incoming * self.variance_factor() * read,
            -slopes * self.blur * self.blur * self.blur_variance_factor() * blur_read,
        )

    def blur_transform(self, q: Real) -> Array:
        """q is per radian."""
        narrow, wide = (jnp.exp(-((q * self.blur * ratio) ** 2) / 2) for ratio in (1, BLUR_TAIL_RATIO))
        return narrow + self.blur_tail_share * (wide - narrow)

    def transform(self, kappa: Real, core: Real, removed: Real = 0.0) -> Array:
        """Of one track's error, with a Gaussian of rms `removed` taken out as far as that is stable."""
        half_squares = kappa**2 / 2
        exponents = (half_squares * (removed**2 - (core * ratio) ** 2) for ratio in (1, self.tail_ratio))
        narrow, wide = (jnp.exp(jnp.minimum(each, _MOST_SHARPENING)) for each in exponents)
        return (1 - self.tail_share) * narrow + self.tail_share * wide
