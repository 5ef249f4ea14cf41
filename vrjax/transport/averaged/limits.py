"""Where averaging over orbits fails: the beam leaves with some memory of the phase at which it entered."""

import warnings

import numpy as np

from vrjax.core.pytree import Real
from vrjax.errors import ModelWarning
from vrjax.transport.scales import Scales

FEWEST_OSCILLATIONS = 3
TOLERATED = 0.05  # in the distribution function, once that is smoothed over 0.4 θ_c
# The forms follow from the physics. The sizes are an envelope of random set-ups: see fits/averaged_limits.py.
_REACH = 1.7  # θ_c: the incidences at which a face marks the beam
_AT_THE_EXIT = 0.25  # of the entrance's mark. Only particles that are being reflected there feel that face
_MIXED = 1.4, 0.34  # the memory after one oscillation, and the divergence in θ_c that smears it
_UNMIXED = 0.2, 0.55  # the same in a parabola, whose orbits all keep step
_HARMONIC = 0.03
_OSCILLATIONS_FOR_A_PEAK = 10  # at 6 it is off by 0.017 θ_c
_SCATTERING_IN_AN_OSCILLATION = 0.1  # θ_c. At 0.2 the averaged peak is off by up to 0.04 θ_c


def oscillations(scales: Scales) -> Real:
    """The length over πd/θ_c, the wavelength in a parabolic channel."""
    return scales.depth / np.pi


def phase_memory(scales: Scales, incidence: Real) -> np.ndarray:
    """An upper estimate of the averaged model's error, Eq. (A9) of docs/averaged.md. `incidence` is in radians."""
    width = scales.divergence
    mixed = _MIXED[0] / oscillations(scales) * np.exp(-((width / _MIXED[1]) ** 2) / 2)
    unmixed = _UNMIXED[0] * np.exp(-((width / _UNMIXED[1]) ** 2 + scales.scattering**2) / 2)
    entrance, exit = (np.abs(incidence / scales.unit - face) < _REACH + width for face in (0.0, scales.bend))
    return np.maximum(entrance, _AT_THE_EXIT * exit) * np.maximum(mixed, unmixed * (scales.anharmonicity < _HARMONIC))


def holds(scales: Scales, incidence: Real) -> np.ndarray:
    return (oscillations(scales) >= FEWEST_OSCILLATIONS) & (phase_memory(scales, incidence) <= TOLERATED)


def holds_for_peaks(scales: Scales, incidence: Real) -> np.ndarray:
    """To about 0.01 θ_c, which needs more oscillations, and little scattering within one."""
    count = oscillations(scales)
    is_gentle = scales.scattering**2 <= _SCATTERING_IN_AN_OSCILLATION**2 * count
    return holds(scales, incidence) & (count >= _OSCILLATIONS_FOR_A_PEAK) & is_gentle


def warn_if_too_short(scales: Scales) -> bool:
    if (count := np.min(oscillations(scales))) < FEWEST_OSCILLATIONS:
        warnings.warn(
            f"the crystal is only {count:.2g} channeling oscillations long, and averaging over orbits needs "
            f"{FEWEST_OSCILLATIONS}. Use the resolved method",
            ModelWarning,
            stacklevel=5,
        )
    return bool(count < FEWEST_OSCILLATIONS)


def warn_of_limits(scales: Scales, incidence: Real) -> None:
    if not warn_if_too_short(scales) and (error := np.max(phase_memory(scales, incidence))) > TOLERATED:
        warnings.warn(
            f"a beam this narrow ({np.min(scales.divergence):.2g} θ_c) and this near to the planes still oscillates in "
            f"step after {np.min(oscillations(scales)):.0f} oscillations. Averaging over orbits loses that, and may "
            f"misplace up to {min(error, 0.3):.0%} of the beam. Use the resolved method, or give the beam's real width",
            ModelWarning,
            stacklevel=5,
        )
