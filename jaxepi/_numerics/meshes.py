"""Running under a mesh that a user has set.

There, each array's type says how it is sharded, and few libraries keep track of that.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.core
from jax.sharding import AbstractMesh, PartitionSpec, get_abstract_mesh
from jaxtyping import Array, PyTree

from jaxepi._numerics.compiling import split_arrays

T = TypeVar("T")


def sharded_by_xla(fn: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
    """`fn`, for which a mesh's explicit axes are automatic."""

    @functools.wraps(fn)
    def wrapped(args: PyTree) -> T:
        if not get_abstract_mesh().explicit_axes:
            return fn(args)
        arrays, rest = split_arrays(args)
        automatic: PyTree = jax.sharding.auto_axes(
            lambda xs: split_arrays(fn(rest.joined(xs))), out_sharding=PartitionSpec()
        )
        out, others = automatic(arrays)
        return others.joined(out)

    return wrapped


def without_mesh(fn: Callable[..., T], *xs: Array) -> T:
    """`fn(*xs)` inside `shard_map`, traced as if no mesh were set.

    Under one that is set, JAX fails to fold a constant there, and diffrax folds some.
    """
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        shapes = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)
            for x in map(jax.typeof, xs)
        ]
        program, out = jax.make_jaxpr(fn, return_shape=True)(*shapes)
    results = jax.core.eval_jaxpr(program.jaxpr, program.consts, *xs)
    return jax.tree.structure(out).unflatten(results)
