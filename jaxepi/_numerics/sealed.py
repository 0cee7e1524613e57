"""Keeping a derivative's rule for the next derivative.

Before version 0.12, when JAX differentiates a `scan`, it opens each `custom_jvp` that is
left in the body and forgets its rule. A second derivative then fails, or is wrong in
silence. So a rule calls such a function through `sealed`, which JAX cannot open.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.core
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxepi._numerics.settings import present_settings

T = TypeVar("T")


def sealed(fn: Callable[..., T], *args: PyTree) -> T:
    """Return `fn(*args)`, which holds only arrays, from a single operation."""
    program, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
    if program.effects:
        out = jax.core.eval_jaxpr(program.jaxpr, program.consts)
    else:
        out = _sealed_p.bind(
            *program.consts, jaxpr=program.jaxpr, settings=present_settings()
        )
    return jax.tree.structure(shapes).unflatten(out)


def _opened(*xs: Array, jaxpr: Jaxpr, settings: Callable) -> list[Array]:
    with settings():
        return jax.core.eval_jaxpr(jaxpr, xs)


def jvp_in_varied(
    fn: Callable[..., list[Array]],
    xs: Sequence[Array],
    tangents: Sequence[Array],
    **params: object,
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """The rule for a primitive that stands for `fn`."""
    given = [None if type(t) is ad.Zero else t for t in tangents]
    out, slopes = eqx.filter_jvp(
        functools.partial(fn, **params), tuple(xs), tuple(given)
    )
    return out, [
        ad.Zero(jax.typeof(y).to_tangent_aval()) if t is None else t
        for y, t in zip(out, slopes, strict=True)
    ]


def _batched(
    xs: Sequence[Array], axes: Sequence[int | None], **params: PyTree
) -> tuple[list[Array], list[int | None]]:
    """Results that all members share stay shared, as a clock does."""
    out_axes: list[int | None] = []
    noted = custom_vmap(lambda out: out)

    @noted.def_vmap
    def _(size: int, batched: PyTree, out: list[Array]) -> PyTree:
        out_axes[:] = [0 if b else None for b in batched[0]]
        return out, batched[0]

    fn = functools.partial(_opened, **params)
    jax.eval_shape(jax.vmap(lambda *xs: noted(fn(*xs)), tuple(axes)), *xs)
    out_axes = out_axes or [None] * len(params["jaxpr"].outvars)
    return sealed(jax.vmap(fn, tuple(axes), out_axes), *xs), out_axes


_sealed_p = Primitive("sealed")
_sealed_p.multiple_results = True
_sealed_p.def_impl(_opened)
_sealed_p.def_abstract_eval(lambda *_, jaxpr, settings: [v.aval for v in jaxpr.outvars])
batching.primitive_batchers[_sealed_p] = _batched
ad.primitive_jvps[_sealed_p] = functools.partial(jvp_in_varied, _opened)
mlir.register_lowering(_sealed_p, mlir.lower_fun(_opened, multiple_results=True))
