"""`vrjax fit`."""

from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from vrjax.cli.options import (
    Correction,
    Json,
    NoSave,
    Out,
    Refinement,
    Scattering,
    SetUp,
    Text,
    Texts,
    assignments,
    bounds_of,
    count_option,
    flag,
    names_in,
    option,
    value_of,
    warn_of_unused,
    with_error,
    with_set_up,
)
from vrjax.cli.output import Folder, report, tell
from vrjax.cli.reading import AmorphousWindow, FileOptions
from vrjax.errors import InputError
from vrjax.text.quantities import dimension_of, parse
from vrjax.text.setting import Default

_STARTS = ("depth", "max_force", "scale", "thermal_amplitude")


@with_set_up
def fit(
    set_up: SetUp,
    files: FileOptions,
    data: Annotated[
        Texts, typer.Argument(help="Tables, or the sets ua9-si110 (the default), ua9-si111 and ua9-si111-180gev.")
    ] = None,
    free: Annotated[Texts, option("Free a parameter. This and the next four can be repeated.", "NAME")] = None,
    fix: Annotated[Texts, option("Hold a parameter, like depth or depth=22eV.", "NAME[=VALUE]")] = None,
    start: Annotated[
        Texts, option("Start from a value. So do --depth, --max-force and the like.", "NAME=VALUE")
    ] = None,
    bound: Annotated[Texts, option("Like depth=15eV:25eV. An end may be left out.", "NAME=LOW:HIGH")] = None,
    constrain: Annotated[Texts, option("A Gaussian constraint, like depth=21eV+-1eV.", "NAME=VALUE+-ERROR")] = None,
    widths: Annotated[bool, typer.Option("--widths", help="Also fit the tables' sigmas.")] = False,
    width_systematic: Annotated[Text, option("A further error on each sigma, like 0.3urad.", "ANGLE")] = None,
    radius_error: Annotated[Text, option("On each radius that has no error of its own, like 5%.", "SHARE")] = None,
    common_error: Annotated[
        Texts, option("Common to all mean angles: a shift, like 0.4urad, or a scale, like 2%.", "ERROR")
    ] = None,
    profile: Annotated[
        Texts,
        option(
            "Also fit a histogram or event file. Needs --radius, --momentum and --range. "
            "To fit several, add their own options: 'FILE,radius=3m,window=16urad:32urad'.",
            "FILE",
        ),
    ] = None,
    span: Annotated[
        Text, option("The deflections to fit in a profile or a map, like -30urad:10urad.", "LOW:HIGH", "--range")
    ] = None,
    amorphous: Annotated[
        Text, option("A histogram out of alignment, which fixes the smearing and the offset.", "FILE")
    ] = None,
    amorphous_window: AmorphousWindow = None,
    subtract_amorphous: Annotated[
        bool, typer.Option("--subtract-amorphous", help="Count each of a table's angles from its amorphous_angle.")
    ] = False,
    background: Annotated[
        Text, option("The degree of the profile's background, or none. The default is 1.", "DEGREE")
    ] = None,
    maps: Annotated[
        Texts,
        option(
            "Fit a whole map, from a 2-D histogram or events. Needs --radius, --length and --momentum.", "FILE", "--map"
        ),
    ] = None,
    map_table: Annotated[
        Text, option("Fit the maps that a table lists, each with its crystal and beam.", "TABLE", "--maps")
    ] = None,
    map_bins: Annotated[Text, option("A map's bins in incidence and deflection, like 12,6urad.", "WIDTHS")] = None,
    scattering: Scattering = False,
    method: Correction = None,
    refinement: Refinement = 1.0,
    intervals: Annotated[bool, typer.Option("--intervals", help="Find the profile-likelihood intervals.")] = False,
    contour: Annotated[Text, option("Find the 68% and 95% contours, like depth,max_force.", "NAME,NAME")] = None,
    toys: Annotated[int, count_option("Test the intervals' coverage on this many synthetic experiments.")] = 0,
    seed: Annotated[int, option("Of the toys. The default is 0.", "N")] = 0,
    out: Out = None,
    no_save: NoSave = False,
    as_json: Json = False,
) -> None:
    """Fit a potential to measured angles, widths, profiles and maps, and save the result and figure in vrjax-fit/."""
    set_up.refuse(("fit",), "to a fit")
    shared = {"range": span, "amorphous": amorphous, "amorphous_window": amorphous_window, "background": background}
    has_maps = bool(maps or map_table)
    if not has_maps:
        set_up.refuse(("curvature_shape",), "without --map or --maps")
        warn_of_unused("without --map or --maps", map_bins=map_bins)
    # Each option for histograms, unless something that is given can use it.
    stray = (
        {}
        if profile
        else shared
        | {"radius": None if maps else set_up.radius}
        | ({"range": None} if has_maps else files.given() | {"columns": None, "flip": None})
    )
    if names := [name for name, text in stray.items() if text is not None]:
        raise InputError(f"{flag(names[0])} applies to a histogram given with --profile FILE")
    warn_of_unused("by a fit", divergence=set_up.divergence)
    if not toys:
        warn_of_unused("without --toys", seed=seed or None)
    pair = names_in([contour] if contour else [])
    if len(pair) not in (0, 2):
        raise InputError("--contour needs two names, like depth,max_force")
    options: dict[str, Any] = _choices(set_up, free, fix, start, bound, constrain) | _common_errors(
        common_error, radius_error
    )

    import vrjax as vr
    from vrjax.cli.fit_data import listed_map_costs, map_cost, profile_cost, table_costs

    systematic = value_of(width_systematic, "width_systematic", "incidence")
    costs = table_costs(
        set_up,
        files,
        subtract_amorphous,
        data or ([] if profile or has_maps else ["ua9-si110"]),
        widths or systematic is not None,
        systematic or 0.0,
    )
    costs += [profile_cost(set_up, files, text, shared) for text in profile or ()]
    of_maps = {"range": span, "map_bins": map_bins}
    costs += [map_cost(set_up, files, text, of_maps) for text in maps or ()]
    costs += listed_map_costs(set_up, files, map_table, of_maps) if map_table else []
    folder = Folder(None if no_save else out or Path("vrjax-fit"), [*set_up.files, map_table])
    if set_up.potential:
        set_up.refuse(("model", "spacing"), "to a tabulated potential")
    model = (
        vr.Tabulated.read(set_up.potential, set_up.material or "Si")
        if set_up.potential
        else set_up.model or ("parabolic" if set_up.given("depth", "max_force") else Default("parabolic"))
    )
    with ThreadPoolExecutor(1) as meanwhile:
        # These load on a second core while XLA compiles.
        meanwhile.map(import_module, ["scipy.special", "scipy.optimize", *(["vrjax.plots.common"] if folder else [])])
        result = vr.fit(
            *costs, model=model, scattering=scattering, refinement=refinement, method=method, progress=True, **options
        )
    folder.inputs += [each["source"] for each in result.inputs]
    if result.converged:
        _uncertainties(result, intervals, pair, toys, seed)
    else:
        warn_of_unused("as the fit failed", intervals=intervals, contour=contour, toys=toys or None)
    if folder:
        folder.clear("contour.png")
        folder.save_json("fit.json", result.to_dict())
        folder.save_figure("fit.png", result.plot())
        if result.contours:
            folder.save_figure("contour.png", vr.plots.plot_contour(result, *pair))
    report(result.to_dict(), str(result), as_json)
    for message in result.flags.values() if as_json else ():
        tell(f"warning: {message}")
    raise typer.Exit(0 if result.converged else 1)


def _choices(set_up: SetUp, free: Texts, fix: Texts, start: Texts, bound: Texts, constrain: Texts) -> dict[str, Any]:
    def values(texts: Texts, what: str) -> dict[str, Any]:
        return {
            name: parse(text, dimension_of(name), f"{what} {name}")
            for name, text in assignments(texts, what, "depth=22eV").items()
        }

    held = dict.fromkeys(names_in([each for each in fix or () if "=" not in each]))
    constraints = assignments(constrain, "--constrain", "depth=21eV+-1eV")
    return {
        "spacing": set_up.value("spacing"),
        "free": names_in(free),
        "fixed": held | values([each for each in fix or () if "=" in each], "--fix"),
        "start": set_up.given(*_STARTS) | values(start, "--start"),
        "bounds": bounds_of(bound, "depth=15eV:25eV"),
        "constraints": {name: with_error(text, name, f"--constrain {name}") for name, text in constraints.items()},
    }


def _common_errors(common: Texts, radius: Text) -> dict[str, float]:
    if radius is not None and not radius.strip().endswith("%"):
        raise InputError(f"--radius-error: write {radius!r} as a share of the radius, like 5%")
    errors = {"radius_error": value_of(radius, "radius_error") or 0.0}
    for text in common or ():
        name = "common_scale" if text.strip().endswith("%") else "common_offset"
        errors[name] = (errors.get(name, 0.0) ** 2 + value_of(text, "common_error", name) ** 2) ** 0.5
    return errors


def _uncertainties(result: Any, intervals: bool, pair: list[str], toys: int, seed: int) -> None:
    # Nuisance parameters are named for their crystal, as in STF49.norm.
    names = [name for name in result.free if "." not in name and not name.startswith("common_")]
    for name in names if intervals else ():
        result.interval(name)
    if pair:
        result.contour(*pair)
        result.contour(*pair, 0.95)
    if toys:
        result.toys(toys, seed=seed, intervals=names)
