"""From a problem to its minimum. With the transport solver: the averaged model first, and then its correction."""

from typing import NamedTuple

import numpy as np

from vrjax.core.devices import meanwhile
from vrjax.fitting.gauss_newton import Report
from vrjax.fitting.likelihood import Block
from vrjax.fitting.minimum import Inspection, lowest_minimum
from vrjax.fitting.problem import Problem, problem_alone

_STRENGTHS = ("depth", "max_force", "scale")
_ABSENT = 2e-3  # of its size: an optional term this near to absent is held there


class Solution(NamedTuple):
    problem: Problem  # whose likelihood is the one that was minimised
    best: Inspection
    uncorrected: np.ndarray | None = None  # the parameters and derived quantities at the averaged model's own minimum
    alternatives: dict[int, list[Block]] | None = None  # by a block's number, its correction from each resolved solve
    alone: dict[str, "Solution"] | None = None  # in a joint fit, each map's

    @property
    def quantities(self) -> np.ndarray:
        return self.problem.likelihood.quantities_at(self.best.point)[0]

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.problem.names, self.quantities.tolist(), strict=True))


def starts_of(problem: Problem) -> list[np.ndarray]:
    """The user's start, if there is one, and then the standard one."""
    standard = np.array([each.value for each in problem.free], float)
    chosen = np.array([problem.request.choices.start.get(each.name, each.value) for each in problem.free], float)
    return [standard] if np.array_equal(chosen, standard) else [chosen, standard]


def search(problem: Problem, report: Report) -> Solution:
    starts = starts_of(problem)
    if not problem.likelihood.uses_solver:
        # A stronger potential brings R_c below the radii, where the mean angle has a gradient.
        is_strength = [each.name in _STRENGTHS for each in problem.free]
        fallbacks = [np.where(is_strength, factor, 1.0) * starts[-1] for factor in (4, 0.25, 30)]
        return _sharpened(Solution(problem, lowest_minimum(problem, starts, fallbacks)))
    if problem.maps and sum(bool(term._setups()) for term in problem.terms) > 1:
        found = _joint(problem, report)
    else:
        compiled = meanwhile(_compile_ahead, problem)
        found = Solution(problem, lowest_minimum(problem, starts, report=report))
        compiled.result()
    found = _corrected(found, report) if problem.request.corrects else found
    return _sharpened(_without_absent_terms(found))


def _compile_ahead(problem: Problem) -> None:
    likelihood = problem.likelihood
    likelihood.quantities_at(np.zeros(likelihood.free_at.size))
    for block in likelihood.blocks if problem.request.corrects else ():
        block.compile_correction(likelihood.all_values, likelihood.family)


def _moved_to(found: Solution, problem: Problem, report: Report = lambda _: None) -> Solution:
    """The minimum of a slightly different problem."""
    start = found.quantities[problem.likelihood.free_at]
    return found._replace(problem=problem, best=lowest_minimum(problem, [start], report=report))


def _sharpened(found: Solution) -> Solution:
    problem = found.problem
    likelihood = found.problem.likelihood
    values = found.quantities[: len(problem.parameters)]
    blocks = [block.sharpened(values, likelihood.family) for block in likelihood.blocks]
    is_same = all(new is old for new, old in zip(blocks, likelihood.blocks, strict=True))
    return found if is_same else _moved_to(found, problem.with_blocks(blocks))


def _mean_of(alternatives: list[Block]) -> Block:
    return alternatives[0].replace(correction=np.mean([vars(each)["correction"] for each in alternatives], 0))


def _corrected(found: Solution, report: Report) -> Solution:
    """model(p) = averaged(p) corrected to resolved(p₀) at the averaged minimum p₀, and then the minimum of that."""
    problem = found.problem
    likelihood = found.problem.likelihood
    values = found.quantities[: len(problem.parameters)]
    alternatives = dict(found.alternatives or {})
    blocks = list(likelihood.blocks)
    for number, expected in enumerate(problem.by_block(found.best.expected)):
        if blocks[number].uses_solver and number not in alternatives and np.isfinite(found.best.cost):
            report("correcting by the resolved solver")
            solved = blocks[number].corrections(values, likelihood.family, likelihood.free_at, expected)
            alternatives[number] = [each for each in solved if np.isfinite(vars(each)["correction"]).all()]
        if alternatives.get(number):
            blocks[number] = _mean_of(alternatives[number])
    corrected = problem.with_blocks(blocks)
    if found.alone:
        # Each map's own fit has already found its terms with this correction.
        start = _from_own_fits(corrected, found.alone)
        moved = found._replace(problem=corrected, best=lowest_minimum(corrected, [start], report=report))
    else:
        moved = _moved_to(found, corrected, report)
    return moved._replace(uncorrected=found.quantities, alternatives=alternatives)


def _without_absent_terms(found: Solution) -> Solution:
    """A term that the data do without is no parameter at a limit. It is held, unless the user has freed it."""
    values = found.values
    choices = found.problem.request.choices
    held = {
        each.name: each.absent
        for each in found.problem.free
        if each.absent == each.low and not each.prior and each.name not in choices.free
        if values[each.name] - each.low < _ABSENT * (each.size or 1)
    }
    return _moved_to(found, found.problem.holding(held)) if held else found


def _from_own_fits(problem: Problem, alone: dict[str, Solution]) -> np.ndarray:
    own_values = [each.values for each in alone.values() if np.isfinite(each.best.cost)]
    return np.array(
        [
            np.median([values[each.name] for values in own_values if each.name in values] or [each.value])
            for each in problem.free
        ]
    )


def _joint(problem: Problem, report: Report) -> Solution:
    """The averaged minimum, from each map's own. It keeps each map's correction, which would hardly change."""
    alone = {}
    for term in problem.maps:
        name = term._owner()
        alone[name] = search(problem_alone(problem, term), lambda text, name=name: report(f"{name}: {text}"))  # type: ignore[misc]
    alternatives = {
        number: [
            block.replace(correction=vars(each)["correction"])
            for each in (alone[term._owner()].alternatives or {}).get(0, [])
        ]
        for number, (term, block) in enumerate(zip(problem.block_terms, problem.likelihood.blocks, strict=True))
        if term and term._owner() and block.uses_solver
    }
    return Solution(
        problem, lowest_minimum(problem, [_from_own_fits(problem, alone)], report=report), None, alternatives, alone
    )
