"""From events or a map to a data sheet: a sample gives the corrections, and all events then give the figures."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from vrjax.beam import Beam
from vrjax.core.arguments import check_kind, check_number, check_pair
from vrjax.core.pytree import ANGLE, POSITIVE, SMALL
from vrjax.crystal import Crystal, critical_angle
from vrjax.errors import DataWarning, InputError, warn_of_data
from vrjax.io.files import plain
from vrjax.io.maps.run import Run
from vrjax.io.reading import Binned
from vrjax.measured.histogram import Window
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.alignment import Alignment, ChanneledPeak, find_channeled_peak, fit_alignment
from vrjax.measuring.channeling import channeling_within, efficiency_curve
from vrjax.measuring.corrections import Corrections, find_corrections, sample_of
from vrjax.measuring.peak import measure_peak
from vrjax.measuring.read import map_of
from vrjax.measuring.regions import core_sigma, find_regions, flipped
from vrjax.measuring.result import DataSheet
from vrjax.potentials.atomic import DoyleTurner
from vrjax.text.progress import progress_bar
from vrjax.text.setting import Default, defaults_among

_STEPS = 1000  # of the progress bar, for each of the two readings


def measure(
    files: Any,
    beam: Beam,
    bend_plane: str = Default("x"),
    x_range: Window | None = None,
    y_range: Window | None = None,
    acceptance: float | None = None,
    *,
    material: str = Default("Si"),
    plane: str = Default("110"),
    length: float | None = None,
    bend: float | None = None,
    alignment: float | None = None,
    window: Window | None = None,
    name: str | None = None,
    progress: bool = False,
    **options: Any,
) -> DataSheet:
    """Measure a crystal's channeling efficiency, bend, reflection angle and torsion, with no model.

    Whatever is given is used in place of what would be found.

    Args:
        files: events or a map, as for `read_map`. A list of files is one run.
        beam: with `material` and `plane`, it sets the critical angle θ_c.
        bend_plane: "x" or "y". The default is x, unless the events have angles in y only.
        x_range: the d0_x within the crystal, in metres.
        y_range: likewise for d0_y.
        acceptance: the efficiency is for incidences within ± this, in radians. The default is θ_c/2.
        material: of the crystal.
        plane: likewise.
        length: of the crystal in metres. The saved map then states it, and the radius.
        bend: in radians.
        alignment: the incidence at which the crystal is aligned, in radians.
        window: the incidences for the reflection angle, counted from alignment.
        name: the object in a ROOT file.
        progress: whether to show a progress bar.
        options: those of `read_map`, such as `torsion`, `goniometer_zero` and `goniometer_sign`.

    Returns:
        A `DataSheet`, with the corrected map as `.map`.

    >>> import numpy as np, vrjax as vr
    >>> random = np.random.default_rng(0)  # synthetic: 70% are channeled within 9 µrad of alignment
    >>> incidence = random.uniform(-40, 40, 100_000)
    >>> deflection = random.normal(150 * (random.random(100_000) < 0.7 * (abs(incidence) < 9)), 6)
    >>> sheet = measure({"incidence [urad]": incidence, "deflection [urad]": deflection}, vr.Beam(400e9))
    >>> round(sheet.efficiency, 1), round(sheet.bend * 1e6)
    (0.7, 150)
    """
    check_kind("beam", beam, Beam)
    theta_c = float(critical_angle(Crystal(DoyleTurner(material, plane), 1.0), beam))
    for key, value in {"acceptance": acceptance, "bend": bend}.items():
        if value is not None:
            POSITIVE.of_size(SMALL).check(key, check_number(key, value))
    if length is not None:
        POSITIVE.check("length", check_number("length", length))
    if alignment is not None:
        ANGLE.check("alignment", check_number("alignment", alignment))
        if options.get("goniometer_zero") is not None:
            raise InputError("the alignment and the goniometer's zero say the same. Give one of them")
    options = {key: value for key, value in options.items() if value is not None}
    stated_plane = None if isinstance(bend_plane, Default) else bend_plane
    run = Run.of(
        files, name, bend_plane=stated_plane, x_range=x_range, y_range=y_range, needs_positions=True, **options
    )
    stated = options | {"x_range": x_range, "y_range": y_range, "bend": bend, "alignment": alignment}
    given = [key for key, value in stated.items() if value is not None and hasattr(DataSheet, key)]
    data, corrections = _corrected_map(run, theta_c, bend, "goniometer_sign" in given, progress)
    data, signs = _upright(data, theta_c, bend)
    peak = find_channeled_peak(data.projected(), core_sigma(data), theta_c, bend)
    peak = peak if peak and peak.centre > 0 else None

    # An alignment is in the file's own sign, and the map may have been flipped since.
    found = corrections.alignment
    if "goniometer_zero" in given or alignment is not None:
        found = Alignment(alignment or 0.0, np.nan, np.nan, np.nan)
    elif peak and not corrections.curves and found is None:
        shares, entries = efficiency_curve(data, peak)
        found = fit_alignment(signs * data.incidences, shares, entries, None, theta_c)
    values = corrections.values | _alignment_values(found, data.selection)
    missing = dict(corrections.missing)
    if found is None:
        missing["alignment"] = "it needs channeling, and incidences on both sides of it. The file's own zero is used"
    else:
        data = dataclasses.replace(data, incidence_edges=data.incidence_edges - signs * found.incidence)
    if "goniometer_zero" in values:
        data.selection["goniometer_zero"] = values["goniometer_zero"]
    if "goniometer_sign" in missing:
        values["goniometer_sign"] = None

    acceptance = acceptance or theta_c / 2
    for part, not_seen in (
        _channeling_values(data, peak, acceptance, theta_c, values.get("alignment_error", np.nan)),
        _reflection_values(data, None if window is None else check_pair("window", window)),
    ):
        values |= part
        missing |= not_seen
    if bend is not None:
        values |= {"bend": bend, "bend_error": None}
        missing.pop("bend", None)
    if not data.has_errors:
        values = {key: value for key, value in values.items() if not key.endswith("_error")}
    setting = {
        "particle": str(beam.particle),
        "momentum": float(beam.momentum),
        "material": str(material),
        "plane": str(plane),
    }
    setting["defaults"] = defaults_among(particle=beam.particle, material=material, plane=plane)
    if length := length or (data.setting or {}).get("length"):
        setting |= {"length": length, "radius": values.get("bend") and length / values["bend"]}
    data = dataclasses.replace(data, setting=setting | {"bending_angle": values.get("bend")})
    curves = corrections.curves | {"efficiency": _efficiency_rows(data, peak, theta_c)}
    about = {"entries": data.counts.sum() if data.has_errors else None, "selection": data.selection, "curves": curves}
    about |= {"given": given, "missing": missing, "setting": setting, "sha256": data.sha256}
    return DataSheet(data.source, acceptance, theta_c, **plain(values | about), _map=data)


def _corrected_map(
    run: Run, theta_c: float, bend: float | None, sign_is_given: bool, progress: bool
) -> tuple[MeasuredMap, Corrections]:
    with progress_bar("Reading", 2 * _STEPS, progress) as advance:
        done = 0

        def move_to(step: int) -> None:
            nonlocal done
            advance(step - done)
            done = step

        first = run.read_with(advance=lambda share: move_to(int(share * _STEPS)))
        with first.opened() as (found, _):
            events = None if isinstance(found, Binned) else sample_of(found, first.reading)
        if events is None:
            reason = "a histogram has no positions"
            corrections = Corrections({}, {}, dict.fromkeys(("torsion", "x_range", "y_range"), reason), None, {})
        else:
            corrections = find_corrections(events, first.reading, theta_c, bend, sign_is_given)
            del events
        second = run.read_with(advance=lambda share: move_to(int((1 + share) * _STEPS)), **corrections.options)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*unused (column|branch)", DataWarning)  # the first reading has said it
            data = map_of(second)
        move_to(2 * _STEPS)
    return data, corrections


def _upright(data: MeasuredMap, theta_c: float, bend: float | None) -> tuple[MeasuredMap, int]:
    """The map with the bend and the reflecting incidences positive, and its incidence's sign against the file's."""
    flip = data.selection.get("flip")
    peak = find_channeled_peak(data.projected(), core_sigma(data), theta_c, bend)
    axes = {"deflection"} if peak and peak.centre < 0 else set()
    if peak and _reflects_below(
        flipped(data, "deflection") if axes else data, peak._replace(centre=abs(peak.centre)), theta_c
    ):
        axes.add("incidence")
    if axes and flip:
        warn_of_data(f"{data.source}: with --flip {flip}, the {' and '.join(sorted(axes))} looks flipped")
    elif axes:
        flip = "both" if len(axes) > 1 else axes.pop()
        warn_of_data(f"{data.source}: has the other sign, so it is read with --flip {flip}")
        data = dataclasses.replace(flipped(data, flip), selection=data.selection | {"flip": flip})
    return data, -1 if flip in ("incidence", "both") else 1


def _reflects_below(data: MeasuredMap, peak: ChanneledPeak, theta_c: float) -> bool:
    """Whether tracks that are not channeled are turned away from the bend more below alignment than above it."""
    shares, entries = efficiency_curve(data, peak)
    if not (weights := np.maximum(shares, 0) ** 4 * (entries > 20)).any():
        return False
    offsets = data.incidences - np.average(data.incidences, weights=weights)
    near_zero = np.abs(data.deflections) < min(peak.centre / 2, 3 * theta_c + 2 * peak.sigma)
    means = []
    for side in (-1, 1):
        rows = (side * offsets > theta_c) & (side * offsets < max(peak.centre / 2, 2 * theta_c))
        counts = data.counts[rows].sum(0) * near_zero
        if counts.sum() < 100 * data.projected().weight:
            return False
        means.append(counts @ data.deflections / counts.sum())
    return bool(means[0] < means[1] - 0.2 * theta_c)


def _alignment_values(found: Alignment | None, selection: dict[str, Any]) -> dict[str, Any]:
    zero = selection.get("goniometer_zero")
    sign = selection.get("goniometer_sign", 1)
    values: dict[str, Any] = {} if zero is None else {"goniometer_sign": sign}
    if found is not None:
        values |= {"alignment": found.incidence if zero is None else 0.0, "alignment_error": found.incidence_error}
        if zero is not None:
            values |= {"goniometer_zero": zero + sign * found.incidence, "goniometer_zero_error": found.incidence_error}
    return values


def _channeling_values(
    data: MeasuredMap, peak: ChanneledPeak | None, acceptance: float, theta_c: float, alignment_error: float
) -> tuple[dict[str, Any], dict[str, str]]:
    narrow = peak and channeling_within(data, acceptance, peak)
    wide = peak and channeling_within(data, theta_c, peak)
    if not (peak and narrow):
        return {}, dict.fromkeys(("efficiency", "bend"), "no channeled peak stands clear of the others at alignment")
    if np.diff(data.incidence_edges)[np.abs(data.incidences).argmin()] > 1.5 * acceptance:
        warn_of_data(
            f"{data.source}: its bins of incidence are about as wide as the acceptance, which lowers the efficiency"
        )
    if data.deflection_edges[-1] < narrow.bend + 2 * peak.sigma:
        warn_of_data(
            f"{data.source}: the deflection's axis ends within the channeled peak, which lowers the efficiency"
        )
    values = narrow._asdict() | {"bend_error": np.hypot(narrow.bend_error, np.nan_to_num(alignment_error))}
    if wide:
        values |= {"efficiency_within_critical_angle": wide[0], "efficiency_within_critical_angle_error": wide[1]}
    return values, {}


def _reflection_values(data: MeasuredMap, window: Window | None) -> tuple[dict[str, Any], dict[str, str]]:
    try:
        if chosen := window or find_regions(data).reflection:
            peak = measure_peak(data.projected(chosen), (-np.inf, 4 * core_sigma(data)))
            return {
                "reflection_angle": peak.angle,
                "reflection_angle_error": peak.angle_error,
                "reflection_window": chosen,
            }, {}
    except InputError:
        if window is not None:
            raise
    return {}, {"reflection_angle": "no range of incidence shows reflection alone. --window gives one"}


def _efficiency_rows(data: MeasuredMap, peak: ChanneledPeak | None, theta_c: float) -> np.ndarray:
    """Rows of an incidence, the share within three sigma of the channeled peak, and its error."""
    if peak is None:
        return np.empty((0, 3))
    coarse = data.merged(max(int(theta_c / 5 / np.median(np.diff(data.incidence_edges))), 1), 1)
    shares, entries = efficiency_curve(coarse, peak)
    errors = np.sqrt(np.abs(shares * (1 - shares)) / np.maximum(entries, 1)) * data.has_errors
    return np.transpose([coarse.incidences, shares, errors])[(entries > 20) & (np.abs(coarse.incidences) < 5 * theta_c)]
