"""What a scan can compute, and the compiled function that computes it for a block of the grid."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.beam import Beam
from vrjax.core.devices import Tile
from vrjax.crystal import Crystal, critical_angle, critical_radius
from vrjax.reflection.angles import angle_spread, mean_angle, thick_angle
from vrjax.reflection.criteria import criteria
from vrjax.reflection.trajectory import reflection_angle
from vrjax.scattering.amorphous import scattering_angle
from vrjax.transport.efficiency import capture_probability


class Observable(NamedTuple):
    function: Callable[..., Array]
    weight: int  # its working memory per point, against that of a parabola's mean
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    needs_thickness: bool = False
    parts: int = 0  # the length of a user's array, of which each entry is a variable
    tile: Tile | None = None  # a solver's, which takes the place of the weight


OBSERVABLES = {
    "mean_angle": Observable(mean_angle, 1, needs_thickness=True),
    "angle_spread": Observable(angle_spread, 128, needs_thickness=True),
    "thick_angle": Observable(thick_angle, 4, ("nu",), needs_thickness=True),
    "reflection_angle": Observable(reflection_angle, 8, ("impact", "incidence")),
    "critical_angle": Observable(critical_angle, 1),
    "critical_radius": Observable(critical_radius, 1),
    "scattering_angle": Observable(scattering_angle, 1),
    "steering_quality": Observable(lambda crystal, beam: criteria(crystal, beam).steering_quality, 1),
    "capture_probability": Observable(capture_probability, 0, (), ("carried",), tile=Tile(16, 3e6)),
}


def parameters_of(crystal: Crystal, beam: Beam) -> dict[str, Any]:
    """The values that an axis can replace, by name."""
    return crystal.potential._scalars() | {
        "radius": crystal.radius,
        "length": crystal.length,
        "momentum": beam.momentum,
        "divergence": beam.divergence,
    }


def set_up_at(crystal: Crystal, beam: Beam, values: dict[str, Any]) -> tuple[Crystal, Beam]:
    def replaced(node: Any, **more: Any) -> Any:
        return node.replace(**{name: values[name] for name in node.leaf_names if name in values} | more)

    if (bend := values.get("bending_angle")) is not None:
        length = values.get("length", crystal.length)
        if length is None or "radius" in values:
            values = values | {"length": values.get("radius", crystal.radius) * bend}
        else:
            values = values | {"radius": length / bend}
    names = (*crystal.potential.leaf_names, "spacing", "depth", "max_force")
    potential = crystal.potential.with_parameters(**{name: values[name] for name in names if name in values})
    return replaced(crystal, potential=potential), replaced(beam)


@functools.partial(jax.jit, static_argnums=(0, 1))
def evaluate_blocks(
    observables: tuple[Observable, ...],
    gradients: tuple[str, ...],
    crystal: Crystal,
    beam: Beam,
    constants: dict[str, Array],
    axes: dict[str, Array],
) -> tuple[list[Array], Array]:
    """For a stack of blocks: each observable, then its gradients, and where the crystal is too thin.

    Each axis has the stack along its first dimension, and length 1 along the other axes' dimensions.
    """

    def one_block(axes: dict[str, Array]) -> tuple[list[Array], Array]:
        values = constants | axes
        shape = jnp.broadcast_shapes(*(each.shape for each in axes.values()))

        def observe(name: str, value: Array) -> list[Array]:
            at = values | {name: value}
            set_up = set_up_at(crystal, beam, at)
            results: list[Array] = []
            for each in observables:
                found = each.function(*set_up, **{n: at[n] for n in each.required + each.optional if n in at})
                results += jnp.unstack(found, axis=-1) if each.parts else [found]
            return results

        def with_slopes(name: str) -> tuple[list[Array], list[Array]]:
            """A point depends on one value of each axis, so one pass forwards gives the gradient everywhere."""
            value = jnp.asarray(values[name])
            return jax.jvp(functools.partial(observe, name), (value,), (jnp.ones_like(value),))

        passes = [with_slopes(name) for name in gradients]
        results = passes[0][0] if passes else observe(*next(iter(axes.items())))
        slopes = [each for _, each in passes]
        columns = [column for i, result in enumerate(results) for column in (result, *(each[i] for each in slopes))]

        bent, incoming = set_up_at(crystal, beam, values)
        thin = jnp.array(False)
        if bent.length is not None and any(each.needs_thickness for each in observables):
            thin = jnp.less(*jnp.broadcast_arrays(bent.length, criteria(bent, incoming).least_length))
        return [jnp.broadcast_to(each, shape) for each in columns], jnp.broadcast_to(thin, shape)

    return jax.vmap(one_block)(axes)
