"""Turning what users pass into arrays, without losing a person to rounding."""

import numbers
from collections.abc import Sized
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.memory import require_memory


def is_traced(x: Any) -> bool:
    """Whether any part of `x` is unknown until the program runs."""
    return any(
        issubclass(t, jax.core.Tracer) for t in set(map(type, jax.tree.leaves(x)))
    )


def is_key(x: Any) -> bool:
    """Whether `x` is an array of JAX's typed random keys."""
    return hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def library_for(*trees: Any) -> Any:
    """NumPy if every number is known, and else `jax.numpy`.

    Outside `jit`, JAX compiles each small operation for each new shape.
    """
    return jnp if is_traced(trees) else np


def on_host(x: Any, name: str) -> np.ndarray:
    """A concrete `x` as a NumPy array of numbers, at its full precision.

    A masked entry becomes NaN, and never the number that lies under the mask.
    """
    if isinstance(x, range):  # NumPy would first make a list of it.
        as_size(length(x), f"The length of {name}", 0, bytes_each=8)
        return np.arange(x.start, x.stop, x.step)
    try:
        rows = x if isinstance(x, list | tuple) else [x]
        if any(map(np.ma.isMaskedArray, rows)):
            x = np.ma.asarray(x, float).filled(np.nan)
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: {x!r}. Give every row the same length."
        ) from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} is {x!r:.80}. Pass a number or an array of numbers.")
    return array


def length(x: Sized) -> int:
    """Return `len(x)`, also for a range that is too long for `len`."""
    return max(-((x.start - x.stop) // x.step), 0) if isinstance(x, range) else len(x)


def constant(x: np.ndarray) -> Array:
    """`x` as a JAX array that can still be read on the host, even under `jit`."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(x)


def as_float(x: Any, name: str) -> Array:
    """`x` in JAX's default float type, so that equal shapes share one compilation."""
    dtype = jnp.result_type(float)
    if isinstance(x, jax.Array) and x.dtype == dtype and not jax.typeof(x).weak_type:
        return x
    if isinstance(x, jax.Array) or is_traced(x):
        return jnp.asarray(x, dtype=float)
    return to_jax(on_host(x, name).astype(dtype))


def as_scalar(x: Any, name: str) -> Array:
    """`as_float`, for a single number."""
    if (x := as_float(x, name)).ndim:
        raise ValueError(f"{name} has shape {x.shape}. Pass one number.")
    return x


def to_jax(x: Any) -> Array:
    """Like `jnp.asarray`, which compiles a program for each new shape."""
    return x if isinstance(x, jax.Array) else jax.device_put(x)


def as_numbers(x: Any, name: str) -> Any:
    """`as_float`, but in NumPy if `x` is known."""
    return as_float(x, name) if is_traced(x) else on_host(x, name).astype(float)


def as_people(x: Any, name: str) -> Array:
    """Numbers of people: integers where they are whole and fit, or else floats."""
    if is_traced(x):
        x = jnp.asarray(x)
        if x.dtype == bool or jnp.can_cast(x.dtype, jnp.result_type(int)):
            return x.astype(int)
        return x.astype(float)
    x = on_host(x, name)
    size = np.abs(x.astype(np.float64))
    if np.all(size == np.floor(size)) and np.all(size < count_limit()):
        return constant(x.astype(jnp.result_type(int)))
    return constant(x.astype(jnp.result_type(float)))


def count_limit() -> float:
    """The first number that JAX's default integers cannot hold."""
    return 2.0 ** (jnp.iinfo(jnp.result_type(int)).bits - 1)


def as_size(x: Any, name: str, least: int = 1, *, bytes_each: int = 0) -> int:
    """A whole number that fixes an array's shape, and so cannot be traced.

    With `bytes_each`, it is refused unless so many things of that size fit in memory.
    """
    if is_traced(x):
        raise TypeError(
            f"{name} is traced, but it fixes the shape of an array. Pass a Python "
            "integer, and mark it static if it is an argument of a jitted function."
        )
    if isinstance(x, np.ndarray | jax.Array) and x.ndim == 0:
        x = x.item()
    whole = isinstance(x, numbers.Real) and float(x).is_integer()
    if isinstance(x, bool) or not whole or float(x) < least:
        raise ValueError(f"{name} is {x!r}. Pass a whole number of at least {least}.")
    size = int(float(x))
    require_memory(size * bytes_each, f"{name} is {size:,}, which", "Make it smaller.")
    return size


def as_shape(x: Any, name: str, axes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a grid with one of the given numbers of axes."""
    if not hasattr(x, "__len__") or len(x) not in axes:
        raise ValueError(f"{name} is {x!r}. Pass (rows, columns), such as (50, 50).")
    return tuple(as_size(n, f"An entry in {name}") for n in x)
