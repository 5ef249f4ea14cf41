"""Potentials by model name, and as records that can be saved."""

import dataclasses
import re
import warnings
from typing import Any

import jax
import numpy as np

from vrjax.core.pytree import POSITIVE, any_magnitude
from vrjax.errors import InputError, ModelWarning
from vrjax.matter.materials import MATERIALS, material_symbol, plane_name
from vrjax.potentials.atomic import AtomicPotential, DoyleTurner, Moliere
from vrjax.potentials.base import Potential
from vrjax.potentials.free_form import USUAL_TERMS, FreeForm
from vrjax.potentials.parabolic import Parabolic
from vrjax.potentials.tabulated import Tabulated
from vrjax.text.quantities import flag
from vrjax.units import GeV, cm, eV

MODELS: dict[str, Any] = {
    "parabolic": Parabolic,
    "moliere": Moliere,
    "doyle-turner": DoyleTurner,
    "free-form": FreeForm,
}
_SAVED = MODELS | {"tabulated": Tabulated}


def model_name(name: str) -> str:
    text = re.sub(r"[\s_–]|(?<=doyle)(?=turner)|(?<=free)(?=form)", "-", str(name).strip().lower()).replace("è", "e")
    if text not in MODELS:
        raise InputError(f"model must be parabolic, moliere, doyle-turner or free-form, not {name!r}")
    return text


def standard_potential(model: str, material: str, plane: str) -> Potential:
    """The parabola has the paper's V₀ and F_max for Si (110), and Molière's for any other plane."""
    model = model_name(model)
    material = material_symbol(material)
    plane = plane_name(plane)
    if model == "free-form":
        return FreeForm(DoyleTurner(material, plane), np.zeros(USUAL_TERMS))
    if model != "parabolic":
        return MODELS[model](material, plane)
    if (material, plane) == ("Si", "110"):
        return Parabolic(22.7 * eV, 6 * GeV / cm)
    if len(MATERIALS[material].plane_positions(plane)) > 1:
        message = (
            f"one parabola does not describe {material} ({plane}), which has two wells per period. Use an atomic model"
        )
        warnings.warn(message, ModelWarning, stacklevel=2)
    atomic = Moliere(material, plane)
    return Parabolic(float(atomic.depth), float(atomic.max_force), material)


def potential_with(model: str, material: str, plane: str, values: dict[str, float]) -> Potential:
    """The standard one with some values changed. The parabola takes any two of its depth, max_force and spacing."""
    standard = standard_potential(model, material, plane)
    own = [*standard._scalars(), *["spacing"] * standard.has_closed_forms]
    own += ["depth", "max_force"] * isinstance(standard, AtomicPotential)
    if others := [name for name in values if name not in own]:
        raise InputError(f"{flag(others[0])} does not apply to the {model_name(model)} model")
    if len(values) == 3 and standard.has_closed_forms:
        raise InputError("give two of --depth, --max-force and --spacing: spacing = 4·depth/max_force")
    checked = {name: POSITIVE.check(name, value) for name, value in values.items()} if "spacing" in values else values
    return standard.with_parameters(**checked)


def to_record(potential: Potential) -> dict[str, Any]:
    model = next((name for name, kind in _SAVED.items() if type(potential) is kind), type(potential).__name__)
    if isinstance(potential, FreeForm):
        whole = {"base": to_record(potential.base), "coefficients": np.asarray(potential.coefficients).tolist()}
        return {"model": model, "material": potential.material, "plane": potential.plane} | whole
    fields = [each for each in dataclasses.fields(potential) if getattr(potential, each.name) is not None]
    return {"model": model} | {
        f.name: jax.tree.map(lambda x: np.asarray(x).tolist(), getattr(potential, f.name)) for f in fields
    }


def from_record(record: dict[str, Any]) -> Potential:
    fields = dict(record)
    model = fields.pop("model")
    if model not in _SAVED:
        raise InputError(f"the potential is a user's own {model}. Build it from these fields: {fields}")
    if model == "free-form":
        return FreeForm(from_record(fields["base"]), fields["coefficients"])  # type: ignore[arg-type]
    with any_magnitude():
        return _SAVED[model](**fields)
