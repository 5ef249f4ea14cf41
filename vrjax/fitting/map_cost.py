"""`MapCost`: a whole measured map, cut, binned and checked against its stated beam."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vrjax.beam import Beam
from vrjax.core.pytree import ANGLE, LENGTH, POSITIVE, SMALL, whole_number
from vrjax.crystal import Crystal, require_single
from vrjax.errors import InputError, warn_of_data
from vrjax.fitting.costs import Cost
from vrjax.io.histograms import read_map
from vrjax.matter.materials import material_symbol, plane_name
from vrjax.measured.histogram import Window
from vrjax.measured.map import MeasuredMap
from vrjax.measured.map_bins import beam_profile, choose_bins, column_shapes, comb_period, with_bins
from vrjax.measured.peak import measure_peak, peak_moments
from vrjax.measured.regions import find_regions
from vrjax.potentials.atomic import DoyleTurner
from vrjax.reflection.angles import mean_angle
from vrjax.scattering.amorphous import scattering_angle
from vrjax.text.quantities import show
from vrjax.text.setting import Default, defaults_among
from vrjax.transport.scales import channel_wavelength

USUAL_SHAPE_TERMS, MOST_SHAPE_TERMS = 3, 6
_MOST_BINS = 20_000
_MOST_STRETCH_ERROR = 0.05
# A reflected peak over the mean angle without scattering, by whether the charge is positive.
_POSSIBLE_PEAKS = {True: (0.75, 1.3), False: (0.6, 1.25)}


class _RoughPeak(NamedTuple):
    angle: float
    sigma: float


class MapCost(Cost):
    """The Poisson likelihood of `deflection_map` for one crystal's map. Each column is normalised to its entries.

    Its parameters are NAME.radius, NAME.stretch, the terms of `Detector` such as NAME.incoming, NAME.background and
    NAME.shape_1, ….

    Args:
        data: a `MeasuredMap`, or anything that `read_map` reads.
        radius: a rough one, in metres.
        length: in metres.
        beam: its particle and momentum.
        window: the incidences to fit, in radians. The default leaves out the outer 0.1% of the entries.
        span: the deflections to fit, in radians. The default reaches past the reflected and the channeled peak.
        bins: their widths in incidence and in deflection, in radians. The default follows the peak's width.
        curvature_shape: how many terms of a smooth shape to fit, up to 6. True is 3.
        material: as for `DoyleTurner`.
        plane: likewise.
        name: labels the parameters. The default is the file's stem.

    >>> import vrjax as vr
    >>> crystal, beam = vr.Crystal(vr.DoyleTurner("Si", "110"), 3.0, 0.3e-3), vr.Beam(400e9)
    >>> events = vr.track(crystal, beam, 0, 20_000, np.linspace(-40e-6, 140e-6, 20_000))  # synthetic
    >>> cost = MapCost(events, radius=2.5, length=0.3e-3, beam=beam)
    >>> round(float(cost.start["radius"]), 1)  # from the channeling spot
    3.0
    """

    def __init__(
        self,
        data: MeasuredMap | Any,
        *,
        radius: float,
        length: float,
        beam: Beam,
        window: Window | None = None,
        span: Window | None = None,
        bins: tuple[float, float] | None = None,
        curvature_shape: bool | int = False,
        material: str = Default("Si"),
        plane: str = Default("110"),
        name: str = "",
    ) -> None:
        whole = data if isinstance(data, MeasuredMap) else read_map(data)
        if whole.variances is not None:
            raise InputError(
                f"{whole.source}: has weighted entries or shares, and a Poisson likelihood needs plain counts"
            )
        self.defaults = defaults_among(particle=beam.particle, material=material, plane=plane)
        self.material, self.plane = material_symbol(material), plane_name(plane)
        self.radius, self.length, self.beam = (
            POSITIVE.check("radius", radius),
            LENGTH.check("length", length),
            beam.replace(divergence=0.0),
        )
        self.name = name or (Path(whole.source).stem if whole.sha256 else "map")
        self.shape_terms = (
            USUAL_SHAPE_TERMS
            if curvature_shape is True
            else whole_number("curvature_shape", int(curvature_shape), MOST_SHAPE_TERMS, 0)
        )
        require_single(Crystal(DoyleTurner(material, plane), radius, length), beam, "MapCost")
        if beam.divergence:
            warn_of_data(
                f"{whole.source}: a map measures each particle's incidence, so the beam's divergence is unused"
            )
        window, span = (None if ends is None else (float(ends[0]), float(ends[1])) for ends in (window, span))
        for ends in filter(None, (window, span)):
            ANGLE.check("an end of the window or the range", ends)

        self.regions = regions = find_regions(whole)
        if regions.flip:
            axes = "incidence and the deflection look" if regions.flip == "both" else f"{regions.flip} looks"
            raise InputError(
                f"{whole.source}: the {axes} flipped: channeling is positive here, and reflection follows "
                f"it. Use --flip {regions.flip}"
            )
        self.start = self._starting_values(whole)
        self.window, self.span = window or self._usual_window(whole), span or self._usual_span(whole)
        fine = whole.within(self.window, self.span)
        self.comb = comb_period(whole.within(self.window), regions.sigma)
        self.bins = (
            choose_bins(fine, regions.sigma, self.comb)
            if bins is None
            else tuple(POSITIVE.of_size(SMALL).check("bins", bins))
        )
        self.data = with_bins(fine, (self.bins[0], self.bins[1]))
        if self.data.counts.size > _MOST_BINS or min(self.data.counts.shape[1], self.data.counts.sum() / 100) < 5:
            raise InputError(
                f"{whole.source}: has {self.data.counts.sum():.0f} entries in "
                f"{' × '.join(map(str, self.data.counts.shape))} "
                f"bins to fit. It needs 500 entries and 5 bins of deflection, and the limit is {_MOST_BINS:,} bins"
            )
        self.profile = beam_profile(whole, regions.sigma)
        self.columns = column_shapes(self.profile, self.data.incidence_edges)
        self.shows_alignment = (
            regions.alignment is not None
            and self.window[0] < regions.alignment + regions.sigma < self.window[1] + 2 * regions.sigma
        )
        self.shows_bend = self.shows_alignment and self.span[1] > (regions.channeling or 0)
        # The phase of the oscillation at the exit would measure the potential to a part in a thousand, if the length
        # and the well's shape were known as well. A stretch with this error leaves the phase free.
        wavelength = float(channel_wavelength(DoyleTurner(self.material, self.plane), self.beam))
        self.stretch_error = min(wavelength / 2 / self.length, _MOST_STRETCH_ERROR)

    def _starting_values(self, data: MeasuredMap) -> dict[str, float]:
        regions = self.regions

        def peak_in(window: Window | None) -> _RoughPeak | None:
            if window is None:
                return None
            part = data.projected(window).within((-np.inf, 4 * regions.sigma))
            try:
                peak = measure_peak(part)
            except InputError:
                return _RoughPeak(*peak_moments(part))
            return _RoughPeak(peak.angle, peak.sigma)

        reflected, amorphous = peak_in(regions.reflection), peak_in(regions.amorphous)
        zero = amorphous.angle if amorphous and abs(amorphous.angle) < regions.sigma else 0.0
        radius = self.length / (regions.channeling - zero) if regions.channeling else self.radius
        if not 0.5 < radius / self.radius < 2:
            if self.beam.charge > 0:
                raise InputError(
                    f"{data.source}: its channeling spot at {show('deflection', regions.channeling or 0)} "
                    f"means a radius of "
                    f"{show('radius', radius)} for this length, not {show('radius', self.radius)}. Check "
                    f"both, and the unit"
                )
            radius = self.radius  # few negative particles stay in a channel to its end
        crystal = Crystal(DoyleTurner(self.material, self.plane), radius, self.length)
        scattering, mean = (
            float(scattering_angle(crystal, self.beam)),
            float(mean_angle(crystal.replace(length=None), self.beam)),
        )
        stated = f"{show('momentum', self.beam.momentum)} {self.beam.particle} in {self.material} ({self.plane})"
        low, high = _POSSIBLE_PEAKS[self.beam.charge > 0]
        if reflected and mean < -regions.sigma / 2 and not low < (ratio := (reflected.angle - zero) / mean) < high:
            raise InputError(
                f"{data.source}: the beam cannot be {stated}: that reflects by about "
                f"{show('deflection', mean)}, and the map "
                f"shows {show('deflection', reflected.angle - zero)}. Check the charge, the crystal and the unit. "
                f"The momentum would be about {show('momentum', float(f'{self.beam.momentum / ratio**2:.2g}'))}"
            )
        sigma = amorphous.sigma if amorphous else regions.sigma
        if amorphous and sigma < 0.7 * scattering:
            raise InputError(
                f"{data.source}: the beam cannot be {stated}: that scatters by "
                f"{show('deflection', scattering)} in this "
                f"length, and the map's amorphous peak has a sigma of {show('deflection', sigma)}"
            )
        track = math.sqrt(max(sigma**2 - scattering**2, (0.3 * sigma) ** 2) / 2)
        return {
            "radius": radius,
            "incoming": track,
            "outgoing": track,
            "incidence_zero": regions.alignment or 0.0,
            "deflection_zero": zero,
        }

    @staticmethod
    def _usual_window(data: MeasuredMap) -> Window:
        below = np.append(0, np.cumsum(data.counts.sum(1))) / data.counts.sum()
        low, high = data.incidence_edges[np.searchsorted(below, [1e-3, 1 - 1e-3]) - [1, 0]]
        return float(low), float(high)

    def _usual_span(self, data: MeasuredMap) -> Window:
        sigma, bend = self.regions.sigma, self.length / self.start["radius"]
        lowest = np.quantile(data.deflections, 0.01, weights=data.counts.sum(0), method="inverted_cdf")
        return max(float(lowest) - 2.5 * sigma, data.deflection_edges[0]), min(
            bend + 5 * sigma, data.deflection_edges[-1]
        )
