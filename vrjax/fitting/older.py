"""A fit that an earlier release pickled holds a likelihood of another form. Its costs make today's."""

from typing import Any

import jax

from vrjax.errors import warn_of_data
from vrjax.fitting.errors.intervals import Neighbourhood
from vrjax.fitting.problem import build_problem
from vrjax.fitting.request import make_request
from vrjax.fitting.search import search


def fitted_again(older: Any, options: dict[str, Any]) -> Neighbourhood:
    """`older` is its `Neighbourhood`, and `options` are as the result saved them."""
    given = {"scattering": False, "refinement": 1} | {name: each for name, each in options.items() if name != "errors"}
    given["constraints"] = {}  # they are among the terms
    if not isinstance(given["model"], str):
        given["model"] = older.likelihood.family.templates[0]
    with jax.enable_x64(True):
        found = search(build_problem(make_request(tuple(vars(older.problem)["terms"]), given)[0]), lambda _: None)
        if found.problem.likelihood.uses_solver:
            warn_of_data(
                "this fit was made by release 0.2. Its cost, intervals and toys are those of "
                "today's model, whose minimum differs"
            )
        return Neighbourhood(found.problem, found.best)
