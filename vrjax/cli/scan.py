"""`vrjax scan`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from vrjax.cli.options import (
    Json,
    Method,
    Refinement,
    Scattering,
    SetUp,
    Text,
    Texts,
    assignments,
    count_option,
    names_in,
    option,
    value_of,
    warn_of_unused,
    with_set_up,
)
from vrjax.cli.output import Folder, report, tell
from vrjax.errors import InputError
from vrjax.text.quantities import show
from vrjax.text.setting import Default

_KINDS = ("csv", "npz", "zarr")
_MOST_PRINTED = 40
_MOST_IN_JSON = 10_000
_USUAL_CSV = 100_000


@with_set_up
def scan(
    set_up: SetUp,
    axis: Annotated[
        Texts, option("Like radius=1m:100m:50, radius=1m:100m:50:log or radius=1m,5m. Repeat for more.", "NAME=VALUES")
    ] = None,
    observable: Annotated[
        Texts,
        option(
            "mean_angle (the default), angle_spread, efficiency and so on. With --scattering, "
            "peak_angle. Repeat for more.",
            "NAME",
        ),
    ] = None,
    gradients: Annotated[bool, typer.Option("--gradients", help="Also give the gradients by every axis.")] = False,
    gradient: Annotated[Texts, option("Also give the gradient by this parameter.", "NAME")] = None,
    nu: Annotated[Text, option("For thick_angle.", "NUMBER")] = None,
    beyond: Annotated[Text, option("For efficiency.", "ANGLE")] = None,
    incidence: Annotated[Text, option("For efficiency, reflection_angle and --scattering.", "ANGLE")] = None,
    impact: Annotated[Text, option("For reflection_angle.", "LENGTH")] = None,
    carried: Annotated[Text, option("For capture_probability.", "ANGLE")] = None,
    out: Annotated[Path, option("A folder (the default is vrjax-scan), or a .csv, .npz or .zarr path.", "PATH")] = Path(
        "vrjax-scan"
    ),
    kind: Annotated[
        Text, option("csv, npz or zarr. The default is csv up to 100,000 points, then zarr.", "KIND", "--format")
    ] = None,
    scattering: Scattering = False,
    method: Method = None,
    refinement: Refinement = 1.0,
    float32: Annotated[bool, typer.Option("--float32", help="Compute and store in single precision.")] = False,
    chunk: Annotated[int | None, count_option("The most points that one device computes at a time.")] = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Join the other tasks of a Slurm or MPI job.")
    ] = False,
    coordinator: Annotated[Text, option("Without a cluster: where process 0 listens.", "HOST:PORT")] = None,
    processes: Annotated[int | None, option("With --coordinator: how many there are.", "N")] = None,
    process_id: Annotated[int | None, option("With --coordinator: which this is, from 0.", "N")] = None,
    as_json: Json = False,
) -> None:
    """Compute observables and gradients over a grid. Run it again to resume a Zarr store."""
    import jax

    import vrjax as vr
    from vrjax.cli.cluster import joined
    from vrjax.cli.objects import beam_of, potential_of, stated
    from vrjax.io.records import versioned
    from vrjax.scanning.grid import Axis
    from vrjax.text.setting import describe_setting

    scattering = scattering or method is not None
    # Joining comes first, so that a refusal on one host reaches the others.
    with joined(distributed, coordinator, processes, process_id):
        axes = assignments(axis, "--axis", "radius=1m:100m:50:log")
        if not axes:
            raise InputError("a scan needs an axis, like --axis radius=1m:100m:50:log")
        set_up.refuse(tuple(name for name in axes if name in vars(set_up)), "when it is also an axis")
        if "momentum" in axes:
            set_up.refuse(("energy", "kinetic_energy"), "when the momentum is an axis")
        if axes.keys() & {"radius", "length"}:
            set_up.refuse(("bending_angle",), "when the radius or the length is an axis")
        if kind is not None and kind.lower() not in _KINDS:
            raise InputError(f"--format must be csv, npz or zarr, not {kind!r}")
        if kind is not None and out.suffix.lower()[1:] in set(_KINDS) - {kind.lower()}:
            raise InputError(f"--format {kind} contradicts the ending of {out}")
        if not scattering:
            warn_of_unused("without --scattering", refinement=refinement != 1)
        texts = {"nu": nu, "beyond": beyond, "incidence": incidence, "impact": impact, "carried": carried}
        arguments = {name: value_of(text, name) for name, text in texts.items() if text is not None}

        points = math.prod(Axis.of(name, text, set_up.particle or "proton").count for name, text in axes.items())
        kind = kind or ("csv" if points <= _USUAL_CSV and jax.process_count() == 1 else "zarr")
        path = out if out.suffix.lower()[1:] in _KINDS else out / f"scan.{kind.lower()}"
        folder = Folder(path.parent, set_up.files)
        if set_up.spacing:
            # The parabola's width then stays as given, whatever else varies.
            arguments["spacing"] = set_up.value("spacing")
        crystal = vr.Crystal(
            potential_of(set_up, "doyle-turner" if scattering else "parabolic"),
            100.0 if "radius" in axes else set_up.require("radius", "10m"),
            set_up.value("length"),
            set_up.shape(),
        )
        by = [*(axes if gradients else ()), *names_in(gradient)]
        options: dict[str, Any] = {
            "gradients": by,
            "scattering": scattering,
            "method": method,
            "refinement": refinement,
            "out": folder.file(path.name),
            "float32": float32,
            "chunk": chunk,
            "progress": jax.process_index() == 0,
        }
        beam = beam_of(set_up)
        setting = stated(set_up, crystal.potential, beam)
        options["setting"] = {name: value for name, value in setting.items() if name in ("plane", "fit_flags")}
        options["setting"]["defaults"] = [name for name in setting["defaults"] if name not in axes]
        result = vr.scan(crystal, beam, axes, names_in(observable) or Default("mean_angle"), **options, **arguments)
    if jax.process_index() > 0:
        return
    tell(f"saved {path}")
    folder.clear(f"{path.stem}.png")
    if result.bad_points:
        tell(f"warning: {result.bad_points:,} of {points:,} points are not finite")

    from vrjax.plots.scan import varying_axes

    if len(varying_axes(result)) in (1, 2):
        folder.save_figure(f"{path.stem}.png", result.plot())
    values = {name: result[name] for name in result.axes | result.variables} if points <= _MOST_IN_JSON else None
    record = versioned(
        "scan", result.about | {"setting": result.setting, "path": str(path), "points": points, "values": values}
    )
    summary = (
        f"{describe_setting(result.setting)}\n{points:,} points over {' × '.join(result.axes)}, of which "
        f"{result.bad_points:,} are bad"
    )
    report(record, summary + (f"\n\n{_table(result)}" if points <= _MOST_PRINTED else ""), as_json)


def _table(result: Any) -> str:
    from vrjax.text.tables import text_table

    columns = result.columns()
    return text_table(list(columns), [list(map(show, columns, row)) for row in zip(*columns.values(), strict=True)])
