"""Working in float64 inside a program of float32."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxepi._numerics.autodiff import moving
from jaxepi._numerics.guards import is_float32
from jaxepi._numerics.sealed import sealed
from jaxepi._numerics.settings import searching, usual_settings

Work = Callable[[PyTree], tuple[Array, PyTree]]


def in_float64(fn: Work, args: PyTree) -> tuple[Array, PyTree]:
    """`fn(args)` in JAX's 64-bit mode, with derivatives of its first result.

    JAX applies its rules in the mode that holds when it differentiates and lowers, so
    each derivative is taken and lowered here, inside the mode.
    """
    if not is_float32():
        return fn(args)

    @eqx.filter_custom_jvp
    def call(args: PyTree) -> tuple[Array, PyTree]:
        arrays, rest = eqx.partition(args, eqx.is_array)
        arrays = jax.tree.map(jnp.asarray, arrays)

        @jax.jit
        def wide(arrays: PyTree) -> tuple[Array, PyTree]:
            return _cast(fn(eqx.combine(_cast(arrays, 64), rest)), 32)

        with jax.enable_x64(True), searching(None):
            lowered = jax.export.export(wide)(jax.eval_shape(lambda: arrays))
        return sequential_vmap(lowered.call)(arrays)

    @call.def_jvp
    @usual_settings
    def _(primals: Any, tangents: Any) -> Any:
        varied, fixed = moving(primals[0], tangents[0])

        def with_slopes(args: PyTree) -> tuple[Array, PyTree]:
            x, unravel = ravel_pytree(args[0])

            def value(x: Array) -> tuple[Array, PyTree]:
                out = fn(eqx.combine(unravel(x), args[1]))
                return out[0], out

            jacobian = jax.jacfwd if x.size <= 16 else jax.jacrev
            slopes, (out, rest) = jacobian(value, has_aux=True)(x)
            return jnp.concat([out[..., None], slopes], axis=-1), rest

        both, rest = sealed(in_float64, with_slopes, (varied, fixed))
        tangent = (both[..., 1:] * ravel_pytree(tangents[0])[0]).sum(-1)
        return (both[..., 0], rest), (tangent, jax.tree.map(lambda _: None, rest))

    return call(args)


def _cast(tree: PyTree, bits: int) -> PyTree:
    def leaf(x: Any) -> Any:
        kind = {"f": "float", "i": "int"}.get(x.dtype.kind) if eqx.is_array(x) else None
        return jnp.asarray(x, f"{kind}{bits}") if kind and x.itemsize >= 4 else x

    return jax.tree.map(leaf, tree)
