"""`parametrise`: our objects as well-scaled, unbounded numbers, for an optimiser or a sampler."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.core.pytree import FINITE, Node, Real, any_magnitude, is_concrete
from vrjax.core.scaling import Scaling
from vrjax.crystal import BEND, Crystal
from vrjax.errors import InputError
from vrjax.potentials.atomic import AtomicPotential
from vrjax.potentials.base import Potential
from vrjax.potentials.free_form import FreeForm

T = TypeVar("T")
REACH = 1000.0  # the factor by which a positive quantity can grow or shrink
POTENTIAL_REACH = 20.0  # for a potential's, since a parabola's width is the ratio of two


def _squashed(v: Real, low: Real, high: Real) -> Array:
    """Never beyond low < 0 or high > 0, and v to a percent until three quarters of the way there."""
    end = jnp.where(v > 0, np.maximum(high, 1e-9), np.minimum(low, -1e-9))
    share = jnp.minimum(v / end, 100.0)
    return end * share * (1 + share**8) ** -0.125 * (1 - 1e-5)


class _Axis(NamedTuple):
    """One quantity on the scale that `fit` uses too, with v = 0 at its start."""

    start: Any
    size: float | None  # None if it is positive
    low: Real  # the ends of v
    high: Real

    def value(self, v: Any) -> Any:
        def moved(start: Real, v: Real) -> Array:
            v = _squashed(v, self.low, self.high)
            return Scaling(True, start).values(v) if self.size is None else start + Scaling(False, self.size).values(v)

        return jax.tree.map(moved, self.start, v)


def _own_names(node: Node) -> list[str]:
    names = [name for name in node.leaf_names if not isinstance(getattr(node, name), Node | None)]
    stand_ins = ["depth", "max_force"] * isinstance(node, AtomicPotential)
    return names + stand_ins + ["spacing"] * getattr(node, "has_closed_forms", False)


def _axis(node: Node, name: str) -> _Axis:
    start = getattr(node, name)
    numbers = np.concatenate([np.ravel(each) for each in jax.tree.leaves(start)]).astype(float)
    allowed = node.ranges.get(name, FINITE)
    is_whole = isinstance(node, Potential) and name in node.leaf_names and node._is_whole(name)
    if allowed.low >= 0 and not numbers.all():
        raise InputError(f"{name} starts at zero, where it has no size to count steps in. Start it above zero")
    if allowed.low < 0 and (is_whole or name in node.ranges or np.any(numbers <= 0)):
        size = float(node.depth) if isinstance(node, FreeForm) else math.sqrt(np.mean(numbers**2)) or 1.0
        size = 1e-5 if allowed.magnitude and not numbers.any() else size  # an angle, of about θ_c
        reach = allowed.magnitude.usual[1] / size if allowed.magnitude else REACH
        return _Axis(start, size, -reach, reach)
    reach = POTENTIAL_REACH if isinstance(node, Potential) else REACH
    start = np.asarray(start, float)
    low = np.maximum(start / reach, allowed.low)
    high = np.minimum(
        start * reach, min(allowed.high, allowed.magnitude.possible[1] if allowed.magnitude else math.inf)
    )
    if isinstance(node, Crystal) and node.length is not None:
        room = math.sqrt(BEND.possible[1] * np.min(np.asarray(node.radius) / np.asarray(node.length)))
        low = np.maximum(low, start / room) if name == "radius" else low
        high = np.minimum(high, start * room) if name == "length" else high
    return _Axis(start, None, np.log(low / start), np.log(high / start))


def _changed(node: Node, axes: dict[str, _Axis], values: dict[str, Any]) -> dict[str, Any]:
    found = {name: axis.value(values[name]) for name, axis in axes.items()}
    if isinstance(node, AtomicPotential) and axes.keys() >= {"depth", "max_force"}:
        # An atomic shape has only a range of F_max/V₀.
        ratio = axes["max_force"].start / axes["depth"].start
        growth = found["depth"] / axes["depth"].start
        ends = (np.log(each / ratio) for each in node._strengths().ratios)
        relative = _squashed(values["max_force"] - jnp.log(growth), *ends)
        found["max_force"] = axes["max_force"].start * growth * jnp.exp(relative)
    return found


def _is_node(value: Any) -> bool:
    return isinstance(value, Node)


def _map_nodes(visit: Callable[[Node, dict[str, Any]], Node], tree: Any) -> Any:
    """`visit` gets each node, and its inner nodes as they were visited."""

    def whole(node: Any) -> Any:
        if not _is_node(node):
            return node
        return visit(node, {name: whole(inner) for name in node.leaf_names if _is_node(inner := getattr(node, name))})

    return jax.tree.map(whole, tree, is_leaf=_is_node)


def parametrise(tree: T, names: Iterable[str]) -> tuple[dict[str, Any], Callable[[dict[str, Any]], T]]:
    """Numbers that an optimiser can move freely, and the function that turns them back into the objects.

    A positive quantity is start · exp(v), and any other is start + size · v, so a step of 0.01 is a change of about 1%.
    Far out, v levels off so that the objects stay valid: at a factor of 20 for a potential's quantity, and of 1000 for
    any other. An atomic potential's F_max/V₀ also stays between a sine's and that of atoms at rest.

    Args:
        tree: a potential, a crystal, a beam, or any pytree of them.
        names: fields, such as "radius" or "coefficients". "depth" and "max_force" also serve for an atomic potential.

    Returns:
        `values`, which are zeros by name, and `build`, for which `build(values)` is `tree`. If several objects have a
        name, its value is a list with one entry for each. Equal potentials count as one, and stay equal.

    >>> import vrjax as vr
    >>> values, build = parametrise(vr.Crystal(vr.Parabolic(20.0, 6e11), 10.0), ["depth", "radius"])
    >>> round(float(build(values | {"depth": 0.01}).potential.depth), 1)
    20.2
    """
    names = list(dict.fromkeys([names] if isinstance(names, str) else names))
    if not is_concrete(tree):
        raise InputError("parametrise takes plain values. Call it outside jit and grad, and call its `build` inside")
    owners: list[Node] = []

    def place_of(node: Node) -> int:
        if not (
            same := [
                i for i, each in enumerate(owners) if each is node or (isinstance(node, Potential) and each == node)
            ]
        ):
            owners.append(node)
        return same[0] if same else len(owners) - 1

    _map_nodes(lambda node, _: owners[place_of(node)], tree)
    bases = [each.base for each in owners if isinstance(each, FreeForm)]
    known = [[name for name in _own_names(each) if name in each.leaf_names or each not in bases] for each in owners]
    if unknown := [name for name in names if not any(name in each for each in known)]:
        listed = ", ".join(dict.fromkeys(name for each in known for name in each)) or "no potential, crystal or beam"
        raise InputError(f"there is no {unknown[0]!r} to vary. This tree has: {listed}")
    axes = [{name: _axis(node, name) for name in names if name in own} for node, own in zip(owners, known, strict=True)]
    if any(
        node.has_closed_forms and len(own) > 2
        for node, own in zip(owners, axes, strict=True)
        if isinstance(node, Potential)
    ):
        raise InputError("only two of a parabola's depth, max_force and spacing are independent")
    holders = {name: [i for i, own in enumerate(axes) if name in own] for name in names}

    def build(values: dict[str, Any]) -> T:
        def rebuilt(node: Node, inner: dict[str, Any]) -> Node:
            i = place_of(node)
            own = {
                name: values[name][holders[name].index(i)] if holders[name][1:] else values[name] for name in axes[i]
            }
            changes = _changed(node, axes[i], own) | inner
            return node.with_parameters(**changes) if isinstance(node, Potential) else node.replace(**changes)

        with any_magnitude():
            return _map_nodes(rebuilt, tree)

    def zeros(name: str) -> Any:
        found = [jax.tree.map(lambda each: jnp.zeros(np.shape(each)), axes[i][name].start) for i in holders[name]]
        return found if found[1:] else found[0]

    start = {name: zeros(name) for name in names}
    build(start)  # which refuses names that set one another
    return start, build
