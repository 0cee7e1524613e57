"""Noticing when a user's function has changed behind the same name.

`jit` knows a function by its identity, so it would go on using the old value of a
global variable. Users never asked for `jit` here, so their function is traced at each
call, and what it computes joins the key of the compilation cache.
"""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal

from jaxepi._numerics.arrays import is_traced


class _Traced:
    """Stands for a traced value, and equals nothing else."""


def fingerprint(fn: Callable[..., Any], *args: Any) -> Hashable:
    """A value that differs whenever `fn(*args)` would be computed differently."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    return _of_program(jax.make_jaxpr(lambda xs: fn(*eqx.combine(xs, rest)))(arrays))


def closes_over_tracer(fingerprint: Any) -> bool:
    return any(isinstance(constant, _Traced) for constant in fingerprint[0])


def _of_program(program: Any) -> Hashable:
    jaxpr = getattr(program, "jaxpr", program)
    numbers = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(v: Any) -> Hashable:
        if isinstance(v, Literal):
            return _of_array(v.val)
        return numbers.setdefault(v, len(numbers))

    steps = tuple(
        (
            eqn.primitive,
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            tuple(_of_parameter(p, eqn.primitive.name) for p in eqn.params.values()),
        )
        for eqn in jaxpr.eqns
    )
    constants = tuple(map(_of_array, getattr(program, "consts", ())))
    return constants, steps, tuple(map(name, jaxpr.outvars))


def _of_parameter(parameter: Any, primitive: str) -> Hashable:
    if isinstance(parameter, tuple | list):
        return tuple(_of_parameter(p, primitive) for p in parameter)
    # A jitted function is traced once, so the identity of its program is enough.
    if hasattr(parameter, "eqns") and primitive != "jit":
        return _of_program(parameter)
    if primitive.startswith("custom_"):
        return None  # Derivative rules are wrapped anew at each trace.
    return parameter if isinstance(parameter, Hashable) else object()


def _of_array(x: Any) -> Hashable:
    if is_traced(x):
        return _Traced()
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            x = jax.random.key_data(x)
    x = np.asarray(x)
    return x.shape, x.dtype, hashlib.blake2b(x.tobytes()).digest()
