"""`vrjax track`."""

from pathlib import Path
from typing import Annotated

import typer

from vrjax.cli.options import (
    Json,
    NoSave,
    Out,
    SetUp,
    Text,
    count_option,
    option,
    span_of,
    value_of,
    warn_of_unused,
    with_set_up,
)
from vrjax.cli.output import Folder, quantity_table, report, tell
from vrjax.errors import InputError


@with_set_up
def track(
    set_up: SetUp,
    count: Annotated[int, count_option("How many particles. The default is 20,000.")] = 20_000,
    incidence: Annotated[
        Text, option("One angle, or LOW:HIGH to scan evenly. The default scans past both ends.", "ANGLE")
    ] = None,
    seed: Annotated[int, option("The default is 0.", "N")] = 0,
    scattering: Annotated[bool, typer.Option(help="Collisions with nuclei and electrons.")] = True,
    step: Annotated[
        Text, option("Along the beam, like 0.1um. The default resolves the thermal vibration.", "LENGTH")
    ] = None,
    chunk: Annotated[int | None, count_option("The particles that one device tracks at a time.")] = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="Also save run.csv: a telescope's events, of a 2 mm strip on a goniometer.")
    ] = False,
    torsion: Annotated[Text, option("With --raw: the strip's, like 10urad/mm.", "RATE")] = None,
    resolution: Annotated[Text, option("With --raw: the rms error of a deflection.", "ANGLE")] = None,
    out: Out = None,
    no_save: NoSave = False,
    as_json: Json = False,
) -> None:
    """Track particles through a crystal, and save the events and their map in vrjax-track/.

    The default model here is doyle-turner, since channeling depends on the potential's true shape.
    """
    set_up.require("length", "2mm")
    if not raw or no_save:
        warn_of_unused("without a saved --raw run", torsion=torsion, resolution=resolution)
    optics = value_of(torsion, "torsion") or 0.0, value_of(resolution, "resolution", "incidence") or 0.0
    if optics[1] < 0:
        raise InputError("--resolution must be zero or more")
    ends = span_of(incidence, "--incidence") if ":" in (incidence or "") else 2 * (value_of(incidence, "incidence"),)
    folder = Folder(None if no_save else out or Path("vrjax-track"), set_up.files)

    import numpy as np

    import vrjax as vr
    from vrjax.cli.objects import beam_of, crystal_of, describe
    from vrjax.io.files import write_columns
    from vrjax.io.records import FORMAT, versioned
    from vrjax.text.setting import describe_window
    from vrjax.tracking.telescope import Telescope, raw_events
    from vrjax.tracking.track import check_count

    crystal = crystal_of(set_up, "doyle-turner")
    beam = beam_of(set_up)
    if incidence is None:
        margin = 5 * float(vr.critical_angle(crystal, beam))
        ends = -margin, crystal.length / crystal.radius + margin
    angles = np.linspace(ends[0], ends[1], check_count(count))
    tracks = vr.track(
        crystal, beam, seed, count, angles, scattering, step=value_of(step, "step"), chunk=chunk, progress=True
    )
    title, settings = describe(set_up, crystal, beam, describe_window(ends) + ", without collisions" * (not scattering))
    tracks.setting = settings["setting"]
    values = {"mean_deflection": tracks.deflection.mean(), "median_deflection": np.median(tracks.deflection)}
    values |= {"rms_deflection": tracks.deflection.std(), "step": tracks.step}
    record = versioned(
        "track", values | {"count": count, "seed": seed, "incidence": ends, "scattering": scattering} | settings
    )
    if folder:
        tracks.save(folder.file("events.csv"))
        tell(f"saved {folder.file('events.csv')}")
        if raw:
            columns = raw_events(tracks.incidence, tracks.deflection, float(beam.divergence), Telescope(*optics), seed)
            write_columns(
                folder.file("run.csv"), f"vrjax run, format {FORMAT}. Simulated, not measured", columns, "%.7g"
            )
            tell(f"saved {folder.file('run.csv')}")
        folder.save_json("track.json", record)
        folder.save_figure("track.png", tracks.plot())
    report(record, f"{count:,} simulated particles: {title}\n\n{quantity_table(values)}", as_json)
