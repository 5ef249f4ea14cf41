"""The options that commands share, and how text becomes values."""

import contextlib
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from vrjax.cli.cache import compilation_cache
from vrjax.errors import InputError, warn_of_data
from vrjax.text.quantities import dimension_of, parse, share_unit, show


def option(text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, in metres, radians and eV.")]
NoSave = Annotated[bool, typer.Option("--no-save", help="Save no files.")]
Out = Annotated[Path | None, option("Save results and figures in this folder.", "DIR")]
Text = str | None
Texts = list[str] | None
Scattering = Annotated[
    bool, typer.Option("--scattering", help="Use the transport solver, with doyle-turner by default.")
]
Method = Annotated[
    Text, option("The transport solver's model: resolved, or averaged over orbits, which is far faster.", "NAME")
]
Correction = Annotated[
    Text,
    option("The search is on the averaged model. resolved, the default, corrects it, and averaged does not.", "NAME"),
]
Refinement = Annotated[
    float, option("Multiplies the solver's cells and steps. Try 1.5 to check convergence.", "FACTOR")
]


def count_option(text: str) -> Any:
    """A whole number, which may be written as 1e3 or 20,000."""

    def read(given: Any) -> int:
        with contextlib.suppress(ValueError):
            if (number := float(re.sub(r",(?=\d{3}\b)", "", str(given)))).is_integer():
                return int(number)
        raise typer.BadParameter(f"{given!r} is not a whole number")

    return typer.Option(help=text, metavar="N", show_default=False, parser=read)


def warn_of_unused(reason: str, **options: Any) -> None:
    if unused := [flag(name) for name, value in options.items() if value is not None and value is not False]:
        warn_of_data(f"{' and '.join(unused)} {'is' if len(unused) == 1 else 'are'} unused {reason}")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def value_of(text: Text, name: str, like: str | None = None) -> Any:
    """The option `name` in base units, or None. It has the dimension of the quantity `like`, or of its own name."""
    return None if text is None else parse(text, dimension_of(like or name), flag(name))


def span_of(text: Text, what: str, like: str = "incidence", *, open_ends: bool = False) -> Any:
    """LOW:HIGH in base units, or None."""
    if text is None:
        return None
    ends = share_unit(text.split(":"))
    if len(ends) != 2:
        raise InputError(f"{what}: write {text!r} as LOW:HIGH, each with its unit")
    low, high = (None if open_ends and not end.strip() else parse(end, dimension_of(like), what) for end in ends)
    if low is not None and high is not None and low > high:
        raise InputError(f"{what}: {text!r} is empty. Its first end must be below its second")
    return low, high


def parameter_name(text: str) -> str:
    """ "Max-Force" is max_force. A crystal's name before a dot is kept as it is."""
    owner, dot, name = text.strip().rpartition(".")
    return owner + dot + name.lower().replace("-", "_")


def names_in(texts: Texts) -> list[str]:
    return [parameter_name(name) for text in texts or () for name in text.split(",")]


def assignments(texts: Texts, what: str, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = text.rpartition("=")
        if not (equals and name):
            raise InputError(f"{what}: write {text!r} like {example}")
        if parameter_name(name) in found:
            raise InputError(f"{what}: {name} is given twice")
        found[parameter_name(name)] = value
    return found


def bounds_of(texts: Texts, example: str) -> dict[str, Any]:
    return {
        name: span_of(text, f"--bound {name}", name, open_ends=True)
        for name, text in assignments(texts, "--bound", example).items()
    }


def with_error(text: str, name: str, what: str) -> tuple[float, float]:
    parts = share_unit(re.split(r"±|\+/?-", text))
    if len(parts) != 2:
        raise InputError(f"{what}: write a value and its error, like 0.075angstrom+-0.005angstrom")
    return parse(parts[0], dimension_of(name), what), parse(parts[1], dimension_of(name), what)


@dataclasses.dataclass(frozen=True)
class SetUp:
    """The beam and the crystal as typed."""

    momentum: Annotated[
        Text,
        option(
            "Like 400GeV, the default except for measured data. For an ion, 150AGeV is per nucleon and "
            "6.8ZTeV per charge.",
            "P",
        ),
    ] = None
    energy: Annotated[Text, option("The total energy, in place of the momentum.", "E")] = None
    kinetic_energy: Annotated[Text, option("The kinetic energy, in place of the momentum.", "E")] = None
    particle: Annotated[Text, option("proton (the default), antiproton, pi-, e+, Pb208 and so on.", "NAME")] = None
    divergence: Annotated[Text, option("The beam's rms angle, like 10urad.", "ANGLE")] = None
    radius: Annotated[Text, option("The bending radius, like 10m.", "LENGTH")] = None
    length: Annotated[Text, option("The crystal's length along the beam, like 2mm.", "LENGTH")] = None
    bending_angle: Annotated[Text, option("L/R, like 150urad, in place of the radius or the length.", "ANGLE")] = None
    curvature_shape: Annotated[
        Text,
        option(
            "Relative curvatures from entrance to exit, like 0.5,1,1.5. In fit and design, how many to find.", "LIST"
        ),
    ] = None
    material: Annotated[Text, option("Si (the default), Ge, C or W.", "NAME")] = None
    plane: Annotated[Text, option("100, 110 (the default) or 111.", "HKL")] = None
    model: Annotated[
        Text, option("parabolic, moliere or doyle-turner, which is the default wherever there is scattering.", "NAME")
    ] = None
    depth: Annotated[Text, option("The parabola's V0, like 22.7eV.", "ENERGY")] = None
    max_force: Annotated[Text, option("The parabola's F_max, like 6GeV/cm.", "FORCE")] = None
    spacing: Annotated[Text, option("The parabola's width, like 1.92angstrom. It ties F_max to V0.", "LENGTH")] = None
    scale: Annotated[Text, option("Multiplies an atomic or tabulated potential.", "NUMBER")] = None
    thermal_amplitude: Annotated[Text, option("Of an atomic potential, like 0.075angstrom.", "LENGTH")] = None
    potential: Annotated[Path | None, option("A table of the potential: ECHARM, or two columns.", "FILE")] = None
    fit: Annotated[Path | None, option("Take the potential from a saved fit.json.", "FILE")] = None
    no_cache: Annotated[
        bool,
        typer.Option("--no-cache", help="Keep no compiled programs in the cache folder. So does VRJAX_NO_CACHE=1."),
    ] = False

    def value(self, name: str) -> Any:
        """In base units, whether typed or implied by other options, or None."""
        if name == "momentum":
            from vrjax.matter.kinematics import parse_momentum

            kind, _, text = (self.momentum_text or "").rpartition("=")
            return parse_momentum(text, self.particle or "proton", flag(kind), kind) if kind else None
        if name in ("radius", "length") and self.bending_angle is not None:
            return self._geometry()[name]
        return value_of(getattr(self, name), name)

    @property
    def momentum_text(self) -> Text:
        """As in "energy=150AGeV", which can be read only once the particle is known."""
        kinds = [kind for kind in ("momentum", "energy", "kinetic_energy") if getattr(self, kind) is not None]
        if len(kinds) > 1:
            raise InputError(f"give one of {' and '.join(map(flag, kinds))}")
        return f"{kinds[0]}={getattr(self, kinds[0])}" if kinds else None

    def _geometry(self) -> dict[str, Any]:
        radius, length, bend = (value_of(getattr(self, name), name) for name in ("radius", "length", "bending_angle"))
        if not bend > 0:
            raise InputError("--bending-angle must be greater than zero")
        if radius and length and abs(length / radius / bend - 1) > 0.01:
            raise InputError(
                f"--length over --radius is {show('bending_angle', length / radius)}, which contradicts --bending-angle"
            )
        return {"radius": radius or (length and length / bend), "length": length or (radius and radius * bend)}

    def shape(self) -> list[float] | None:
        return (
            None
            if self.curvature_shape is None
            else [parse(each, "number", "--curvature-shape") for each in self.curvature_shape.split(",")]
        )

    def shape_count(self, usual: int) -> int:
        """How many values of the shape to find."""
        text = (self.curvature_shape or "0").strip().lower()
        if not (text.isdecimal() or text in ("free", "smooth")):
            raise InputError(
                f"--curvature-shape: here the shape is found, so give free, or a number of values such as {usual}"
            )
        return int(text) if text.isdecimal() else usual

    def given(self, *names: str) -> dict[str, float]:
        return {name: value for name in names if (value := self.value(name)) is not None}

    def refuse(self, names: tuple[str, ...], reason: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{flag(name)} does not apply {reason}")

    def require(self, name: str, example: str) -> float:
        if self.value(name) is None:
            raise InputError(f"{flag(name)} is needed, like {flag(name)} {example}")
        return self.value(name)

    @property
    def files(self) -> list[Path | None]:
        return [self.potential, self.fit]


def with_set_up(command: Callable[..., None]) -> Callable[..., None]:
    """Run a command in float64. An argument that is a dataclass, as `SetUp` is, becomes the options in its fields."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        each.name: each.annotation for each in parameters if dataclasses.is_dataclass(each.annotation)
    }
    options = [each for each in parameters if each.name not in groups] + [
        inspect.Parameter(each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=each.type)
        for group in reversed(groups.values())
        for each in dataclasses.fields(group)
    ]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{each.name: given.pop(each.name) for each in dataclasses.fields(group)})
        # A missing unit is reported before the wait for JAX.
        given["set_up"].given("bending_angle", "divergence", "radius", "length", *POTENTIAL_VALUES)
        if given.get("no_save"):
            warn_of_unused("with --no-save", out=given.get("out"))
        import jax

        with jax.enable_x64(True), compilation_cache(not given["set_up"].no_cache):
            command(**given)

    run.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in options}
    return run


POTENTIAL_VALUES = ("depth", "max_force", "spacing", "scale", "thermal_amplitude")
