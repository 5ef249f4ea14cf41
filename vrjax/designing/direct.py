"""A search over the length, the bend and the incidence of one crystal, for an aim other than a deflected share."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from vrjax.core.devices import on_every_core
from vrjax.core.pytree import Real, any_magnitude
from vrjax.crystal import Crystal
from vrjax.errors import InputError
from vrjax.potentials.base import Potential

WORSE = 0.1  # the change of the aim that a tolerance stands for
_MOST_STEPS = 40
_ON_A_BOUND = 1e-4
Ends = tuple[float, float]


class Space(NamedTuple):
    """The variables are z = (ln L, ln(L/R), θ₀/θ_c)."""

    potential: Potential
    theta_c: float
    lengths: Ends
    bends: Ends
    radii: Ends
    incidences: Ends

    def crystal(self, z: np.ndarray) -> Crystal:
        with any_magnitude():
            return Crystal(self.potential, np.exp(z[0] - z[1]), np.exp(z[0]))

    def values(self, z: np.ndarray) -> dict[str, float]:
        return {"radius": np.exp(z[0] - z[1]), "length": np.exp(z[0]), "incidence": z[2] * self.theta_c}

    def narrowed(self) -> "Space":
        """With each range cut to what the other two allow."""
        lengths = (
            max(self.lengths[0], self.radii[0] * self.bends[0]),
            min(self.lengths[1], self.radii[1] * self.bends[1]),
        )
        bends = max(self.bends[0], lengths[0] / self.radii[1]), min(self.bends[1], lengths[1] / self.radii[0])
        if lengths[0] > lengths[1] * (1 + 1e-9) or bends[0] > bends[1] * (1 + 1e-9):
            raise InputError("the bounds on the radius, the length and the bend leave no crystal between them")
        return self._replace(lengths=(min(lengths), lengths[1]), bends=(min(bends), bends[1]))

    @property
    def box(self) -> np.ndarray:
        return np.array([np.log(self.lengths), np.log(self.bends), np.array(self.incidences) / self.theta_c])

    def corners(self) -> Crystal:
        lengths, bends = (each.ravel() for each in np.meshgrid(self.lengths, self.bends))
        with any_magnitude():
            return Crystal(self.potential, lengths / bends, lengths)

    def clipped(self, z: np.ndarray) -> np.ndarray:
        z = np.clip(z, *self.box.T)
        z[1] = np.clip(z[1], *(z[0] - np.log(self.radii[::-1])))
        return z

    def active_bounds(self, z: np.ndarray) -> dict[str, str]:
        ends = dict(zip(("length", "bend", "incidence"), self.box - z[:, None], strict=True))
        ends["radius"] = np.log(self.radii) - (z[0] - z[1])
        marks = {name: (np.abs(each) < _ON_A_BOUND) @ [1, 2] for name, each in ends.items()}
        return {name: ("lower", "upper", "fixed")[mark - 1] for name, mark in marks.items() if mark}


class Best(NamedTuple):
    path: list[np.ndarray]
    converged: bool
    is_allowed: bool
    evaluations: int


def minimise(
    space: Space, goals: Callable[[np.ndarray], Any], starts: list[np.ndarray], report: Callable[[str], None]
) -> Best:
    """`goals` gives a logarithm to minimise and any constraints c ≥ 0, with their Jacobian. The best start goes on."""
    from scipy.optimize import LinearConstraint
    from scipy.optimize import minimize as scipy_minimize

    @functools.cache
    def at(*z: float) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = (np.asarray(each) for each in goals(np.array(z)))
        return np.where(np.isfinite(values), values, [10.0, -10.0][: values.size]), np.nan_to_num(slopes)

    def merit(z: np.ndarray) -> float:
        return at(*z)[0][0] + 10 * np.maximum(-at(*z)[0][1:], 0).sum()

    path = [min(map(space.clipped, starts), key=merit)]
    constraints: list[Any] = [LinearConstraint([[1.0, -1.0, 0.0]], *np.log(space.radii))]
    if at(*path[0])[0].size > 1:
        constraints.append({"type": "ineq", "fun": lambda z: at(*z)[0][1:], "jac": lambda z: at(*z)[1][1:]})

    def stepped(z: np.ndarray) -> None:
        path.append(z.copy())
        report(f"step {len(path) - 1}: {np.exp(z[0]) * 1e3:.3g} mm, bent by {np.exp(z[1]) * 1e6:.4g} µrad")

    options = {"maxiter": _MOST_STEPS, "ftol": 2e-5}
    found = scipy_minimize(
        lambda z: (at(*z)[0][0], at(*z)[1][0]),
        path[0],
        jac=True,
        method="SLSQP",
        bounds=space.box,
        constraints=constraints,
        callback=stepped,
        options=options,
    )
    path.append(min([*path, found.x], key=merit))
    is_allowed = bool(np.all(at(*path[-1])[0][1:] > -1e-3))
    return Best(path, bool(found.success), is_allowed, at.cache_info().misses)


def tolerances(space: Space, z: np.ndarray, logarithm: Callable[[np.ndarray], float]) -> dict[str, list[float]]:
    """How far each value can move down and up, with the others held, before the aim is a tenth worse."""
    least = logarithm(z)
    moves = {
        "radius": np.array([0.0, -1.0, 0.0]),
        "length": np.array([1.0, 1.0, 0.0]),
        "incidence": np.array([0.0, 0.0, 1.0]),
    }

    def allowed(asked: tuple[str, int]) -> float:
        name, sign = asked
        low, high, step = 0.0, np.inf, 0.2
        for _ in range(8):
            is_worse = not logarithm(z + sign * step * moves[name]) - least < np.log1p(WORSE)
            low, high = (low, step) if is_worse else (step, high)
            step = 2 * step if high == np.inf else (low + high) / 2
        change = space.values(z + sign * step * moves[name])[name] - space.values(z)[name]
        return change if high < np.inf else sign * np.inf

    found = list(on_every_core(allowed, itertools.product(moves, (-1, 1))))
    return dict(zip(moves, np.reshape(found, (-1, 2)).tolist(), strict=True))


def traced_crystal(potential: Potential, z: Real) -> Crystal:
    return Crystal(potential, jnp.exp(z[0] - z[1]), jnp.exp(z[0]))
