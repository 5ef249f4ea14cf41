"""Rough values from a map's regions, for a fit to start from. They also test the stated crystal and beam."""

import math

import numpy as np

from vrjax.beam import Beam
from vrjax.crystal import Crystal
from vrjax.errors import InputError
from vrjax.measured.histogram import Window
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.peak import measure_peak, peak_moments
from vrjax.measuring.regions import Regions
from vrjax.text.quantities import show
from vrjax.transport.scales import scales_and_energies

# A reflected peak over the mean angle without scattering, by whether the charge is positive.
_POSSIBLE_PEAKS = {True: (0.75, 1.3), False: (0.6, 1.25)}


def _unchanneled_peak(data: MeasuredMap, window: Window | None, sigma: float) -> tuple[float, float]:
    """Its angle and its sigma. They are NaN without a window, and so pass every test."""
    if window is None:
        return math.nan, math.nan
    part = data.projected(window).within((-np.inf, 4 * sigma))
    try:
        peak = measure_peak(part)
    except InputError:
        return peak_moments(part)
    return peak.angle, peak.sigma


def _expected_angles(crystal: Crystal, beam: Beam) -> tuple[float, float]:
    """Highland's, and the mean reflection −2⟨√(W − U)⟩ as a plain sum, which needs no program of its own."""
    scales, energies = scales_and_energies(crystal, beam)
    periods = np.arange(2 * energies.size) / energies.size
    heights = np.sign(beam.charge) * np.tile(energies, 2) / np.ptp(energies) - 2 * scales.bend / scales.depth * periods
    sunk = (np.maximum.accumulate(heights[::-1])[::-1] - heights)[: energies.size]
    return float(scales.scattering * scales.unit), float(-2 * np.sqrt(sunk).mean() * scales.unit)


def rough_values(data: MeasuredMap, regions: Regions, crystal: Crystal, beam: Beam, stated: str) -> dict[str, float]:
    """The radius, the tracks' errors and the axes' zeros. `stated` names the beam and the crystal in a message."""
    if regions.flip:
        axes = "incidence and the deflection look" if regions.flip == "both" else f"{regions.flip} looks"
        raise InputError(
            f"{data.source}: the {axes} flipped: channeling is positive here, and reflection follows it. "
            f"Use --flip {regions.flip}"
        )
    reflected, _ = _unchanneled_peak(data, regions.reflection, regions.sigma)
    zero, sigma = _unchanneled_peak(data, regions.amorphous, regions.sigma)
    zero = zero if abs(zero) < regions.sigma else 0.0
    radius = crystal.length / (regions.channeling - zero) if regions.channeling else crystal.radius
    if 0.5 < radius / crystal.radius < 2:
        crystal = crystal.replace(radius=radius)
    elif beam.charge > 0:  # few negative particles stay in a channel to its end
        raise InputError(
            f"{data.source}: its channeling spot at {show('deflection', regions.channeling or 0)} means a radius of "
            f"{show('radius', radius)} for this length, not {show('radius', crystal.radius)}. Check both, and the unit"
        )
    scattering, mean = _expected_angles(crystal, beam)
    low, high = _POSSIBLE_PEAKS[beam.charge > 0]
    if mean < -regions.sigma / 2 and ((ratio := (reflected - zero) / mean) <= low or ratio >= high):
        raise InputError(
            f"{data.source}: the beam cannot be {stated}: that reflects by about {show('deflection', mean)}, and the "
            f"map shows {show('deflection', reflected - zero)}. Check the charge, the crystal and the unit. "
            f"The momentum would be about {show('momentum', float(f'{beam.momentum / ratio**2:.2g}'))}"
        )
    if sigma < 0.7 * scattering:
        raise InputError(
            f"{data.source}: the beam cannot be {stated}: that scatters by {show('deflection', scattering)} in this "
            f"length, and the map's amorphous peak has a sigma of {show('deflection', sigma)}"
        )
    sigma = regions.sigma if math.isnan(sigma) else sigma
    track = math.sqrt(max(sigma**2 - scattering**2, (0.3 * sigma) ** 2) / 2)
    return {
        "radius": crystal.radius,
        "incoming": track,
        "outgoing": track,
        "incidence_zero": regions.alignment or 0.0,
        "deflection_zero": zero,
    }
