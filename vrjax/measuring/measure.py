"""From events or a map to a data sheet: a sample gives the corrections, and all events then give the figures."""

import dataclasses
from typing import Any

import numpy as np

from vrjax.beam import Beam
from vrjax.core.arguments import check_kind, check_number, check_pair
from vrjax.core.pytree import ANGLE, ANGULAR_WIDTH, POSITIVE, SMALL
from vrjax.crystal import Crystal, critical_angle
from vrjax.errors import InputError, warn_of_data
from vrjax.io.files import plain
from vrjax.io.maps.run import Run
from vrjax.io.reading import Chunk, Reading
from vrjax.measured.histogram import Window
from vrjax.measured.map import MeasuredMap
from vrjax.measuring.aligned import corrected_reading, sample_of
from vrjax.measuring.correcting import find_corrections
from vrjax.measuring.corrections import Corrections
from vrjax.measuring.curves import curves_of
from vrjax.measuring.draft import Draft
from vrjax.measuring.figures import Choices, choose_windows
from vrjax.measuring.read import map_of
from vrjax.measuring.regions import flipped
from vrjax.measuring.result import DataSheet
from vrjax.potentials.atomic import DoyleTurner
from vrjax.text.progress import progress_bar
from vrjax.text.setting import Default, defaults_among
from vrjax.units import urad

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
    incoming_error: float | None = None,
    resolution: float | None = None,
    progress: bool = False,
    **options: Any,
) -> DataSheet:
    """Measure a crystal's channeling efficiency, bend, reflection, dechanneling and torsion, with no model.

    Whatever is given is used in place of what would be found.

    Args:
        files: events or a map, as for `read_map`. A list of files is one run.
        beam: with `material` and `plane`, it sets the critical angle θ_c. Its divergence serves only where the events
            have no incoming track.
        bend_plane: "x" or "y". The default is x, unless the events have angles in y only.
        x_range: the d0_x within the crystal, in metres.
        y_range: likewise for d0_y.
        acceptance: the efficiency is for incidences within ± this, in radians. The default is θ_c/2.
        material: of the crystal.
        plane: likewise.
        length: of the crystal in metres. It adds the dechanneling length and the figures of a perfect crystal.
        bend: in radians.
        alignment: the incidence at which the crystal is aligned, in radians.
        window: the incidences for the reflection angle, counted from alignment.
        name: the object in a ROOT file.
        incoming_error: the rms error of reading of the incoming track, in radians.
        resolution: the telescope's rms error of a deflection, in radians, which its two tracks are taken to share.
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
    potential = DoyleTurner(material, plane)
    theta_c = float(critical_angle(Crystal(potential, 1.0), beam))
    _check_numbers(acceptance, bend, length, alignment, incoming_error, resolution)
    if alignment is not None and options.get("goniometer_zero") is not None:
        raise InputError("the alignment and the goniometer's zero say the same. Give one of them")
    options = {key: value for key, value in options.items() if value is not None}
    stated_plane = None if isinstance(bend_plane, Default) else bend_plane
    run = Run.of(
        files, name, bend_plane=stated_plane, x_range=x_range, y_range=y_range, needs_positions=True, **options
    )
    stated = options | {"x_range": x_range, "y_range": y_range, "bend": bend, "alignment": alignment}
    stated |= {"incoming_error": incoming_error, "resolution": resolution}
    given = {key: value for key, value in stated.items() if value is not None and hasattr(DataSheet, key)}

    data, found, aligned_at = _corrected_map(run, theta_c, given, progress)
    length = length or (data.setting or {}).get("length")
    window = None if window is None else check_pair("window", window)
    choices = Choices(theta_c, acceptance or theta_c / 2, found.peak, window, length=length)
    choices = choose_windows(data, choices, found.bell and found.bell.half_width)
    draft = Draft(data, found, choices, given)
    if window and "reflection_angle" not in draft.figures:
        raise InputError(f"{data.source}: no peak was found for the incidences of --window")
    draft.add_set_up(aligned_at)
    draft.add_telescope(beam)
    draft.add_systematics()
    draft.add_checks()
    draft.add_perfect_crystal(potential, beam)

    setting = {"particle": str(beam.particle), "momentum": float(beam.momentum), "material": str(material)}
    setting |= {"plane": str(plane), "defaults": defaults_among(particle=beam.particle, material=material, plane=plane)}
    values = draft.values()
    if length:
        setting |= {"length": length, "radius": values.get("bend") and length / values["bend"]}
    selection = data.selection | {key: values[key] for key in ("goniometer_zero",) if key in values}
    data = dataclasses.replace(data, setting=setting | {"bending_angle": values.get("bend")}, selection=selection)
    about = {"entries": data.counts.sum() if data.has_errors else None, "selection": selection, "sha256": data.sha256}
    about |= {"given": list(given), "setting": setting, "curves": curves_of(data, found, choices, draft.slices)}
    return DataSheet(data.source, choices.acceptance, theta_c, **plain(values | about), _map=data)


def _check_numbers(*given: float | None) -> None:
    allowed = {"acceptance": POSITIVE.of_size(SMALL), "bend": POSITIVE.of_size(SMALL), "length": POSITIVE}
    allowed |= {"alignment": ANGLE, "incoming_error": ANGULAR_WIDTH, "resolution": ANGULAR_WIDTH}
    for (name, limits), value in zip(allowed.items(), given, strict=True):
        if value is not None:
            limits.check(name, check_number(name, value))


def _rows_of(data: MeasuredMap) -> Chunk:
    """The filled bins, in the file's own signs."""
    data = flipped(data, data.selection.get("flip"))
    rows, columns = np.nonzero(data.counts)
    variances = data.counts if data.variances is None else data.variances
    angles = {"incidence": data.incidences[rows], "deflection": data.deflections[columns]}
    return angles | {"weight": data.counts[rows, columns], "variance": np.abs(variances[rows, columns])}


def _corrected_map(
    run: Run, theta_c: float, given: dict[str, Any], progress: bool
) -> tuple[MeasuredMap, Corrections, float]:
    """The upright map with its incidence counted from alignment, the corrections, and that alignment in the file."""
    knowledge = given.get("bend"), given.get("incoming_error"), "goniometer_sign" in given, True
    with progress_bar("Reading", 2 * _STEPS, progress) as advance:
        done = 0

        def move_to(step: int) -> None:
            nonlocal done
            advance(step - done)
            done = step

        first = run.read_with(advance=lambda share: move_to(int(share * _STEPS)))
        if (events := sample_of(first)) is None:
            data = map_of(run)
            width = float(np.median(np.diff(data.deflection_edges)))
            found = find_corrections(Corrections(_rows_of(data), Reading(data.source), theta_c, width), *knowledge)
            aligned_at = found.bell.centre if found.bell else 0.0
        else:
            found = find_corrections(Corrections(events, first.reading, theta_c), *knowledge)
            reading, aligned_at = corrected_reading(found)
            reading.is_checked, reading.widest_bin = True, urad * 2.0 ** np.floor(np.log2(theta_c / 8 / urad))
            data = map_of(Run(run.parts, reading).read_with(advance=lambda share: move_to(int((1 + share) * _STEPS))))
        move_to(2 * _STEPS)
    if "goniometer_zero" in given or "alignment" in given:
        aligned_at = given.get("alignment", 0.0)
    data, sign = _upright(data, found)
    return dataclasses.replace(data, incidence_edges=data.incidence_edges - sign * aligned_at), found, aligned_at


def _upright(data: MeasuredMap, found: Corrections) -> tuple[MeasuredMap, int]:
    """The map with the bend and the reflecting incidences positive, and its incidence's sign against the file's."""
    flips = {(1, 1): None, (-1, 1): "incidence", (1, -1): "deflection", (-1, -1): "both"}
    flip, wanted = data.selection.get("flip"), flips[found.signs]
    if flip and found.peak and flip != wanted:
        warn_of_data(
            f"{data.source}: with --flip {flip}, it looks flipped. Try {f'--flip {wanted}' if wanted else 'no --flip'}"
        )
    elif wanted and not flip:
        warn_of_data(f"{data.source}: has the other sign, so it is read with --flip {wanted}")
        data, flip = dataclasses.replace(flipped(data, wanted), selection=data.selection | {"flip": wanted}), wanted
    found.signs = next(signs for signs, name in flips.items() if name == flip)
    return data, found.signs[0]
