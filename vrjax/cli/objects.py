"""From set-up options to a potential, a crystal and a beam."""

from typing import Any

from vrjax.beam import Beam
from vrjax.cli.options import POTENTIAL_VALUES, SetUp
from vrjax.core.pytree import POSITIVE
from vrjax.crystal import Crystal
from vrjax.errors import InputError
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import model_name, standard_potential, to_record
from vrjax.potentials.parabolic import Parabolic
from vrjax.potentials.tabulated import Tabulated
from vrjax.text.quantities import show
from vrjax.units import GeV

_PARABOLIC, _ATOMIC = POTENTIAL_VALUES[:3], POTENTIAL_VALUES[3:]


def beam_of(set_up: SetUp) -> Beam:
    return Beam(
        **{"momentum": 400 * GeV} | set_up.given("momentum", "divergence"), particle=set_up.particle or "proton"
    )


def potential_of(set_up: SetUp, usual_model: str = "parabolic") -> Potential:
    material, plane = set_up.material or "Si", set_up.plane or "110"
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

    return FitResult.load(set_up.fit or "").for_crystal(set_up.material, set_up.plane)


def crystal_of(set_up: SetUp, usual_model: str = "parabolic") -> Crystal:
    radius = set_up.require("radius", "10m")
    return Crystal(potential_of(set_up, usual_model), radius, set_up.value("length"))


def describe(crystal: Crystal, beam: Beam) -> tuple[str, dict[str, Any]]:
    """A title, and the same as a record."""
    potential = to_record(crystal.potential)
    plane = f" ({potential['plane']})" if "plane" in potential else ""
    length = "" if crystal.length is None else f", L = {show('length', crystal.length)}"
    title = (
        f"{show('momentum', beam.momentum)} {beam.particle} in {crystal.potential.material}{plane}, "
        f"R = {show('radius', crystal.radius)}{length}, {potential['model']} potential"
    )
    incoming = {"momentum": beam.momentum, "particle": beam.particle, "divergence": beam.divergence}
    return title, {"potential": potential, "radius": crystal.radius, "length": crystal.length, "beam": incoming}
