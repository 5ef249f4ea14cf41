"""From the arguments of `fit` to a checked request."""

from collections.abc import Iterable, Mapping
from typing import Any

from vrjax.core.arguments import check_by_name, check_number, check_pair
from vrjax.core.pytree import NON_NEGATIVE, SMALL
from vrjax.errors import InputError, warn_of_data
from vrjax.fitting.costs import Cost, GaussianConstraint, MeanAngleCost
from vrjax.fitting.costs.map import MapCost
from vrjax.fitting.parameters import Choices
from vrjax.fitting.problem import Request
from vrjax.io.measurements.angles import DATA_SETS
from vrjax.potentials.base import Potential
from vrjax.potentials.catalogue import model_name, to_record
from vrjax.text.setting import Default
from vrjax.transport.methods import check_method

_COMMON_ERRORS = ("radius_error", "common_offset", "common_scale")


def _names(argument: str, names: Any) -> list[str]:
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{argument} must hold the names of parameters, not {names!r}")
    return listed


def make_request(data: tuple[Any, ...], given: Mapping[str, Any]) -> tuple[Request, dict[str, Any]]:
    """The request, and the options as they are saved."""
    options = {
        name: value for name, value in given.items() if name not in ("progress", "intervals", "contour", "toys", "seed")
    }
    items = [item for each in data or DATA_SETS[:1] for item in (each if isinstance(each, list | tuple) else [each])]
    terms = [term for item in items for term in (item if isinstance(item, Cost) else MeanAngleCost(item)).terms()]
    model = options["model"]
    spacing = options["spacing"]
    fixed = options["fixed"]
    is_usual = isinstance(model, Default) and spacing is None
    has_maps = any(isinstance(term, MapCost) for term in terms)
    model = "parabolic" if isinstance(model, Default) and not is_usual else model
    is_parabola = model.has_closed_forms if isinstance(model, Potential) else model_name(model) == "parabolic"
    scattering = bool(not is_parabola if options["scattering"] is None else options["scattering"])
    method = options.pop("method", None)
    method = method if method is None else check_method(method)
    if scattering or has_maps:
        options |= {"scattering": scattering, "method": method or ("resolved" if has_maps else None)}
    else:
        options.pop("scattering")
        if options.pop("refinement", 1) != 1 or method is not None:
            warn_of_data("refinement and method are unused by a fit without the transport solver")
    model = model if isinstance(model, Potential) else model_name(model)

    def each_of(argument: str, check: Any) -> dict[str, Any]:
        by_name = check_by_name(argument, options[argument])
        return {name: check(f"{argument}[{name!r}]", value) for name, value in by_name.items()}

    options |= {
        "model": to_record(model) if isinstance(model, Potential) else model,
        "free": _names("free", options["free"]),
        "fixed": dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(_names("fixed", fixed)),
        "start": each_of("start", check_number),
        "bounds": each_of("bounds", lambda name, value: check_pair(name, value, open_ends=True)),
        "constraints": each_of("constraints", check_pair),
    }
    held = each_of("fixed", lambda name, value: value if value is None else check_number(name, value))
    start = dict(options["start"])
    if spacing is not None:
        if isinstance(model, str) and model != "parabolic":
            raise InputError(f"spacing applies to the parabola. The {model} model takes its spacing from the lattice")
        (start if "spacing" in options["free"] else held)["spacing"] = check_number("spacing", spacing)
    terms += [GaussianConstraint(name, *pair) for name, pair in options["constraints"].items()]

    common = {name: NON_NEGATIVE.check(name, check_number(name, options[name])) for name in _COMMON_ERRORS}
    SMALL.check("common_offset", common["common_offset"])
    for name in ("radius_error", "common_scale"):
        if common[name] > 1:
            raise InputError(f"{name} is a share, as 0.05 is for 5%, and cannot be {common[name]:g}")
    request = Request(
        tuple(terms),
        model,
        Choices(options["free"], held, start, options["bounds"]),
        **common,
        scattering=scattering,
        refinement=options.get("refinement", 1),
        method=method,
        frees_both=is_usual and not has_maps,
    )
    return request, options
