"""Which of a map's optional terms the data ask for."""

import dataclasses

import numpy as np

from vrjax.fitting.build_likelihood import Problem
from vrjax.fitting.build_solved import OPTIONAL_TERMS
from vrjax.fitting.map_errors import LEAST_EXPECTED, rows_of
from vrjax.fitting.minimum import inspect_values, rough_minimum

_NEEDED_GAIN = 9  # in χ², for a term to stay: three errors
_FIRST_BEND_SPREAD = 0.01  # the cost is flat at zero


def _change(problem: Problem, freed: set[str], held: dict[str, float], fixed: set[str]) -> None:
    problem.set_parameters(
        [
            dataclasses.replace(each, value=held[each.name], free=False)
            if each.name in held
            else dataclasses.replace(each, free=each.free or each.name in freed - fixed)
            for each in problem.parameters
        ]
    )


def free_spot_terms(problem: Problem, values: np.ndarray, fixed: set[str]) -> np.ndarray:
    """The stretch and the spread of the bend, for each map that has its channeling spot."""
    maps = [term.name for term in problem.maps if term.shows_bend]
    spreads = {f"{name}.bend_spread" for name in maps} - fixed
    _change(problem, spreads | {f"{name}.stretch" for name in maps}, {}, fixed)
    is_flat = [each.name in spreads and value == 0 for each, value in zip(problem.parameters, values, strict=True)]
    return np.where(is_flat, [min(_FIRST_BEND_SPREAD, each.high) for each in problem.parameters], values)


def _needless_terms(problem: Problem, values: np.ndarray, named: set[str]) -> dict[str, float]:
    """Each is tried against the fit that has them all."""
    likelihood, maps = problem.likelihood, {term.name: term for term in problem.maps}
    here = inspect_values(likelihood, values)
    cost, needless = rough_minimum(likelihood, values, (), here)[1].sum(), {}
    for index, name in enumerate(each.name for each in problem.free):
        owner, _, term = name.rpartition(".")
        if owner in maps and term in OPTIONAL_TERMS and name not in named:
            own = here.deviances[rows_of(problem, maps[owner]) & (here.expected > LEAST_EXPECTED)]
            trial = values.copy()
            trial[likelihood.free_at[index]] = OPTIONAL_TERMS[term]
            if rough_minimum(likelihood, trial, (index,), here)[1].sum() - cost < _NEEDED_GAIN * max(own.mean(), 1):
                needless[name] = OPTIONAL_TERMS[term]
    return needless


def choose_terms(problem: Problem, values: np.ndarray, named: set[str]) -> tuple[np.ndarray, list[str]]:
    """Hold the needless terms, which are returned, and free the finer points of those that are needed."""
    needless = _needless_terms(problem, values, named)
    by_name = dict(zip((each.name for each in problem.parameters), values, strict=True))
    needed = [each.name for each in problem.free if each.name not in needless]
    tails = {name.replace("tail_share", "tail_ratio") for name in needed if name.endswith(".tail_share")}
    # Only a blur that is wider than a track's error shows its own tail.
    tails |= {
        f"{name}_tail_share"
        for name in needed
        if name.endswith(".blur") and by_name[name] > by_name[name.removesuffix("blur") + "outgoing"]
    }
    _change(problem, tails, needless, named)
    return np.array(list((by_name | needless).values())), list(needless)
