"""Keeping a tangent from coming back through a user's code.

A count that is read from a sample bears the sample's score as its tangent. If a policy
makes a rate from that count, the score would flow into the next step's own, and bias it.
The two parts of the rate's tangent cannot be told apart by their values. But while JAX
builds a program, each traced value knows the operation that made it. So the rate's tangent
is made again by the same operations, from a score of zero.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxepi._numerics.arrays import is_traced

T = TypeVar("T")


def detached(tree: T, source: Array) -> T:
    """`tree`, without its derivatives from `source`, or from what was `marked`."""
    traced, rest = eqx.partition(
        tree, lambda x: eqx.is_inexact_array(x) and is_traced(x)
    )
    leaves, structure = jax.tree.flatten(traced)
    if not (leaves and is_traced(source)):
        return tree
    return eqx.combine(structure.unflatten(_detach_p.bind(source, *leaves)[1:]), rest)


def marked(source: Array) -> Array:
    """`source`, as one that every later call of `detached` cuts off."""
    return _detach_p.bind(source)[0] if is_traced(source) else source


class _Cut(Primitive):
    """The identity, on tangents: that of a source, and then those that are cut from it."""

    def bind(self, source: Array, *xs: Array) -> list[Array]:  # pyright: ignore
        return super().bind(source, *_made_again(xs, source))


def _made_again(xs: Sequence[Array], source: Array) -> list[Array]:
    """What the operations that led to `xs` give, if the sources are zero."""
    new: dict[int, Array] = {}  # By the old tracer's identity.
    results: dict[int, Sequence[Array] | None] = {}  # By that of an operation.
    stack = [*xs]  # A recursion could not go as deep as a loop in Python.
    while stack:
        x = stack.pop()
        eqn = getattr(x, "parent", None)
        if x is source or (eqn and eqn.primitive is _cut_p and len(eqn.outvars) == 1):
            new[id(x)] = jnp.zeros_like(x)
        elif not eqn or eqn.primitive is _cut_p:
            new[id(x)] = x
        elif waiting := [y for y in eqn.in_tracers if id(y) not in new]:
            stack += [x, *waiting]
        else:
            if id(eqn) not in results:
                inputs = [new[id(y)] for y in eqn.in_tracers]
                same = all(a is b for a, b in zip(inputs, eqn.in_tracers, strict=True))
                results[id(eqn)] = None if same else _rebound(eqn, inputs)
            out = results[id(eqn)]
            new[id(x)] = x if out is None else out[eqn.outvars.index(x.val)]  # pyright: ignore
    return [new[id(x)] for x in xs]


def _rebound(eqn: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
    params = eqn.primitive.get_bind_params(eqn.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # JAX 0.8
    out = eqn.primitive.bind(*functions, *inputs, **params)
    return out if eqn.primitive.multiple_results else [out]


def _detach_jvp(
    xs: Sequence[Array], tangents: Sequence[Array]
) -> tuple[PyTree, PyTree]:
    tangents = [*tangents]
    moving = [i for i, t in enumerate(tangents) if type(t) is not ad.Zero]
    # With the source alone, the cut is a mark.
    if moving[0] == 0 and (len(moving) > 1 or len(xs) == 1):
        cut = _cut_p.bind(*(tangents[i] for i in moving))
        for i, t in zip(moving, cut, strict=True):
            tangents[i] = t
    return _detach_p.bind(*xs), tangents


def _untraced(source: Array, *xs: Array) -> list[Array]:
    if xs:
        raise TypeError(
            "In forward mode outside jit, a step cannot tell whether a policy has read the "
            "state, which would bias the score. Apply jax.jit, or use jax.grad."
        )
    return [source]


def _as_identity(
    primitive: Primitive, evaluate: Callable[..., Sequence[Array]]
) -> Primitive:
    def transpose(cotangents: Sequence[Array], *xs: Array) -> list[Array | None]:
        wanted = map(ad.is_undefined_primal, xs)
        return [c if w else None for c, w in zip(cotangents, wanted, strict=True)]

    def batched(
        xs: Sequence[Array], axes: Sequence[int | None]
    ) -> tuple[PyTree, PyTree]:
        return primitive.bind(*xs), axes

    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(lambda *xs: xs)
    mlir.register_lowering(primitive, lambda _, *xs: xs)
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = _detach_jvp
    ad.primitive_transposes[primitive] = transpose
    return primitive


_detach_p = _as_identity(Primitive("detach"), lambda *xs: xs)
_cut_p = _as_identity(_Cut("cut"), _untraced)
