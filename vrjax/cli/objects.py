"""From set-up options to a potential, a crystal and a beam."""

import math
from contextlib import AbstractContextManager
from typing import Any

from vrjax.beam import Beam
from vrjax.cli.options import POTENTIAL_VALUES, SetUp, flag
from vrjax.core.pytree import POSITIVE
from vrjax.crystal import Crystal
from vrjax.errors import InputError, warn_of_data
from vrjax.matter.materials import material_symbol, plane_name
from vrjax.matter.particles import species
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import model_name, standard_potential, to_record
from vrjax.potentials.parabolic import Parabolic
from vrjax.potentials.tabulated import Tabulated
from vrjax.text.progress import waiting
from vrjax.text.setting import Default, Setting, describe_setting, setting_of
from vrjax.units import GeV

_LONG_WAIT = 15  # seconds
_PARABOLIC = POTENTIAL_VALUES[:3]
_ATOMIC = POTENTIAL_VALUES[3:]


def beam_of(set_up: SetUp) -> Beam:
    return Beam(
        **{"momentum": 400 * GeV} | set_up.given("momentum", "divergence"),
        particle=set_up.particle or Default("proton"),
    )


def potential_of(set_up: SetUp, usual_model: str = "parabolic") -> Potential:
    material = set_up.material or "Si"
    plane = set_up.plane or "110"
    if set_up.bending_angle and not set_up.given("radius", "length"):
        raise InputError("--bending-angle needs --length or --radius")
    if set_up.fit:
        set_up.refuse(("model", "potential", *POTENTIAL_VALUES), "with --fit, which sets the potential")
        return saved_fit(set_up).potential
    if set_up.potential:
        set_up.refuse(("model", *_PARABOLIC, "thermal_amplitude"), "to a tabulated potential")
        return Tabulated.read(set_up.potential, material).replace(**set_up.given("scale"))
    given = set_up.given(*_PARABOLIC)
    model = model_name(set_up.model or ("parabolic" if given else usual_model))
    set_up.refuse(_ATOMIC if model == "parabolic" else _PARABOLIC, f"to the {model} model")
    standard = standard_potential(model, material, plane)
    if "spacing" not in given:
        return standard.replace(**set_up.given(*POTENTIAL_VALUES))
    if len(given) == 3:
        raise InputError("give two of --depth, --max-force and --spacing: spacing = 4·depth/max_force")
    spacing = POSITIVE.check("spacing", given["spacing"])
    depth = (
        POSITIVE.check("max_force", given["max_force"]) * spacing / 4
        if "max_force" in given
        else given.get("depth", standard.depth)
    )
    return Parabolic.from_spacing(depth, spacing, material)


def saved_fit(set_up: SetUp) -> Any:
    """The result in --fit, with the potential of --material and --plane put first."""
    from vrjax.fitting.result import FitResult

    return FitResult.load(set_up.fit or "").for_crystal(set_up.material, set_up.plane).trusted()


def crystal_of(set_up: SetUp, usual_model: str = "parabolic") -> Crystal:
    radius = set_up.require("radius", "10m")
    return Crystal(potential_of(set_up, usual_model), radius, set_up.value("length"), set_up.shape())


def stated(
    set_up: SetUp, potential: Potential, beam: Beam, crystal: Crystal | None = None, selection: str | None = None
) -> Setting:
    """The setting of a model's result, with what the options left to a default."""
    setting = setting_of(potential, beam, crystal, selection)
    given = {"particle": set_up.particle, "momentum": set_up.momentum_text, "material": set_up.material or set_up.fit}
    given["plane"] = set_up.plane or set_up.fit or set_up.potential
    if set_up.fit:
        setting |= saved_fit(set_up).origin()
    elif set_up.plane or not set_up.potential:
        setting["plane"] = plane_name(set_up.plane or "110")
    if (nucleons := species(beam.particle).nucleons) > 1:
        setting["per_nucleon"] = float(beam.momentum) / nucleons
    return setting | {"defaults": [name for name, text in given.items() if text is None]}


def stated_of_data(set_up: SetUp, known: Setting | None) -> Setting:
    """The setting of measured data: what its file knows, and what the options add. Nothing is assumed."""
    given: Setting = dict(set_up.given("momentum", "radius", "length", "divergence"))
    tidy: Any = {"particle": lambda name: species(name).name, "material": material_symbol, "plane": plane_name}
    given |= {name: spell(text) for name, spell in tidy.items() if (text := getattr(set_up, name))}
    setting: Setting = dict.fromkeys(("particle", "momentum", "material", "plane")) | (known or {})
    for name, value in given.items():
        if setting.get(name) and not (
            setting[name] == value if name in tidy else math.isclose(setting[name], value, rel_tol=0.01)
        ):
            warn_of_data(f"{flag(name)} differs from the {name} that the file was simulated with")
    return setting | given | {"defaults": [name for name in setting.get("defaults") or () if name not in given]}


def describe(set_up: SetUp, crystal: Crystal, beam: Beam, selection: str | None = None) -> tuple[str, dict[str, Any]]:
    """A title, and the same as a record."""
    setting = stated(set_up, crystal.potential, beam, crystal, selection)
    incoming = {"momentum": beam.momentum, "particle": beam.particle, "divergence": beam.divergence}
    record = {"potential": to_record(crystal.potential), "radius": crystal.radius, "length": crystal.length}
    return describe_setting(setting), record | {"beam": incoming, "setting": setting}


def solving(grid: Any, crystal: Crystal | None = None) -> AbstractContextManager[None]:
    """While the transport solver runs: what it does and, if that is long, for about how long.

    With a `crystal` it solves that crystal's map, and otherwise the three parts of one beam.
    """
    is_even = crystal is None or crystal.curvature_shape is None
    solves = 3 if crystal is None else grid.rows(is_even).solves
    label = f"Solving {grid.describe(solves)}"
    if (seconds := grid.seconds(solves) if crystal is None else grid.map_seconds(is_even)) > _LONG_WAIT:
        label += (
            f", which takes about {seconds / 60:.0f} min" if seconds > 90 else f", which takes about {seconds:.0f} s"
        )
        label += ". --method averaged takes seconds" * (grid.method == "resolved")
    return waiting(label)
