"""A linear map that is given both ways: forward, and transposed.

`jax.custom_jvp` needs a tangent that JAX can transpose, which a `while_loop` is not, and
`jax.custom_vjp` has no forward mode. A rule that ends in this map has both modes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxepi._numerics.sealed import jvp_in_varied
from jaxepi._numerics.settings import present_settings, usual_settings

# (the point, the vectors) -> the vectors that they map to.
Map: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]


class _Maps(NamedTuple):
    forward: Map
    transposed: Map
    points: int  # How many arrays make up the point.
    results: tuple[jax.core.ShapedArray, ...]


def linear_map(
    forward: Map,
    transposed: Map,
    point: Sequence[Array],
    vectors: Sequence[Array],
    like: Sequence[Array],
) -> list[Array]:
    """Return `forward(point, vectors)`, which is linear in the vectors and shaped `like`.

    Only the function that is needed is traced, and perhaps much later. So neither may close
    over a traced value. Higher derivatives are those of the functions themselves.
    """
    settings = present_settings()

    def later(fn: Map) -> Map:
        @usual_settings
        def call(point: Sequence[Array], vectors: Sequence[Array]) -> Sequence[Array]:
            with settings():
                return fn(
                    [*map(jnp.asarray, point)], vectors
                )  # A literal may be a bool.

        return call

    results = tuple(jax.typeof(x).to_tangent_aval() for x in like)
    maps = _Maps(later(forward), later(transposed), len(point), results)
    return _linear_p.bind(*point, *vectors, maps=maps)


def _applied(*xs: Array, maps: _Maps) -> list[Array]:
    return [*maps.forward(xs[: maps.points], xs[maps.points :])]


def _transpose(
    cotangents: Sequence[Array], *xs: Array, maps: _Maps
) -> list[Array | None]:
    point, vectors = xs[: maps.points], xs[maps.points :]
    wanted = [*map(ad.is_undefined_primal, vectors)]
    shapes = (
        x.aval if w else jax.typeof(x) for x, w in zip(vectors, wanted, strict=True)
    )
    back = _Maps(maps.transposed, maps.forward, maps.points, tuple(shapes))
    pulled = _linear_p.bind(*point, *map(ad.instantiate_zeros, cotangents), maps=back)
    given = (y if w else None for y, w in zip(pulled, wanted, strict=True))
    return [*[None] * maps.points, *given]


def _batched(
    xs: Sequence[Array], axes: Sequence[int | None], *, maps: _Maps
) -> tuple[list[Array], list[int]]:
    """Every vector gets the axis, so the transpose of one that is shared is a sum."""
    pairs, count = [*zip(xs, axes, strict=True)], maps.points
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    vectors = [
        jnp.broadcast_to(x, (size, *x.shape))
        if axis is None
        else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs[count:]
    ]
    forward, transposed = (jax.vmap(fn, (tuple(axes[:count]), 0)) for fn in maps[:2])
    results = tuple(
        jax.core.ShapedArray((size, *x.shape), x.dtype) for x in maps.results
    )
    maps = _Maps(forward, transposed, count, results)
    out = _linear_p.bind(*xs[:count], *vectors, maps=maps)
    return out, [0] * len(out)


_linear_p = Primitive("linear_map")
_linear_p.multiple_results = True
_linear_p.def_impl(_applied)
_linear_p.def_abstract_eval(lambda *_, maps: maps.results)
batching.primitive_batchers[_linear_p] = _batched
ad.primitive_jvps[_linear_p] = functools.partial(jvp_in_varied, _applied)
ad.primitive_transposes[_linear_p] = _transpose
mlir.register_lowering(_linear_p, mlir.lower_fun(_applied, multiple_results=True))
