"""Checks on values that survive `jit` and `vmap`, and still name the bad value.

A check gives data, not an exception, so that loops carry it without calling the host.
`enforce` turns that data into an error once, at the end.
"""

import contextlib
import contextvars
import functools
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from jaxepi._numerics.arrays import is_traced, library_for
from jaxepi._numerics.batching import anywhere, highest_in_batch
from jaxepi._numerics.compiling import compiled_small
from jaxepi._numerics.guards import nan_where
from jaxepi._numerics.rows import each_row, with_axes_last
from jaxepi._numerics.settings import searching
from jaxepi._numerics.text import warn
from jaxepi._numerics.waiting import fetched

T = TypeVar("T")

# Message -> (failed, the bad value). Causes come before their effects.
# Stacked rows have a message each, and `failed` counts from 1 to the first that did.
Faults: TypeAlias = OrderedDict[str | tuple[str, ...], tuple[Array, Array]]
_NAME = "<name>"
_MANY = 1024  # Among this many values, the bad one is sought only if there is one.
_held_back: contextvars.ContextVar[list[Any]] = contextvars.ContextVar("held back")


def require(ok: Any, value: ArrayLike, message: str) -> Faults:
    """A fault unless `ok` holds everywhere. `<value>` in `message` is filled in."""
    if not is_traced((ok, value)):  # Known now, even while tracing.
        ok, value = np.broadcast_arrays(np.asarray(ok), np.asarray(value))
        failed = ~ok.all()
        worst = value[~ok].min() if failed else value.dtype.type(0)
        return OrderedDict({message: (failed, worst)})  # pyright: ignore
    return OrderedDict({message: _first_failure(ok, lax.stop_gradient(value))})


@compiled_small
def _first_failure(ok: Array, value: Array) -> tuple[Array, Array]:
    ok, value = jnp.broadcast_arrays(ok, value)
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    top = jnp.inf if is_float else jnp.iinfo(value.dtype).max
    failed = ~ok.all()

    def worst() -> Array:
        return jnp.where(failed, jnp.min(value, where=~ok, initial=top), 0)

    if value.size < _MANY:
        return failed, worst()
    return failed, lax.cond(anywhere(failed), worst, lambda: jnp.zeros((), value.dtype))


def require_non_negative(value: Array, name: str) -> Faults:
    """A fault if `value` is negative, infinite or NaN anywhere."""
    xp = library_for(value)
    value = xp.asarray(value)
    return require(
        (value >= 0) & xp.isfinite(value),
        value,
        f"{name} is <value>. It must be finite and not negative.",
    )


def require_levels(levels: Any) -> Faults:
    """A fault unless the levels of `quantiles=` are from 0 to 1."""
    message = "quantiles holds <value>. Give levels from 0 to 1, such as 0.95."
    return require((levels >= 0) & (levels <= 1), levels, message)


def require_confidence(level: Any) -> Faults:
    message = "level is <value>. Pass one such as 0.95."
    return require((level > 0) & (level < 1), level, message)


def only_if(condition: Any, faults: Faults) -> Faults:
    return type(faults)(
        (k, (failed * condition, x)) for k, (failed, x) in faults.items()
    )


def for_each(
    names: Sequence[str], check: Callable[..., Faults], *stacks: Any
) -> Faults:
    """`check(*row, name)` for each row of the stacks, at the cost of one check."""
    if len(names) == 1:
        return check(*jax.tree.map(lambda x: x[0], stacks), names[0])
    try:
        faults = each_row(lambda *row: check(*row, _NAME), *stacks)
    except ValueError as error:  # About their shape, which the rows share.
        raise ValueError(str(error).replace(_NAME, names[0])) from None
    rows = np.arange(1, len(names) + 1)
    return OrderedDict(
        (
            tuple(str(message).replace(_NAME, name) for name in names),
            _first(rows * f, x),
        )
        for message, (f, x) in faults.items()
    )


def merge(*many: Faults) -> Faults:
    """All the checks. Where one was made twice, the earlier failure stands."""
    merged: Faults = OrderedDict()
    for faults in many:
        for message, (failed, value) in faults.items():
            if message in merged:
                before, earlier = merged[message]
                xp = library_for(before, earlier, failed, value)
                failed = xp.where(before, before, failed)
                value = xp.where(before, earlier, value)
            merged[message] = (failed, value)
    return merged


def earliest(faults: Faults) -> Faults:
    """Checks that were stacked along a first axis, each as its first failure."""
    return OrderedDict((message, _first(*pair)) for message, pair in faults.items())


def _first(failed: Any, value: Array) -> tuple[Array, Array]:
    if not len(failed):
        return jnp.zeros((), failed.dtype), jnp.zeros((), value.dtype)
    i = (failed != 0).argmax()
    return failed[i], value[i]


def any_failed(faults: Faults) -> Bool[Array, "*batch"]:
    """Whether any check failed, for each member of a batch."""
    flags = (failed for failed, _ in faults.values())
    return functools.reduce(library_for(faults).logical_or, flags, np.False_)


def raise_known(faults: Faults) -> None:
    """Raise the first failure among the checks whose outcome is known already."""
    for text in _known_failures(faults):
        raise ValueError(text)


def warn_of(faults: Faults) -> None:
    """Warn of any failure: now if it is known, or else as the program runs.

    A search tries points that nobody will see, so it gives no warning.
    """

    def report(faults: Faults) -> None:
        for text in _known_failures(faults):
            warn(text)

    if not is_traced(faults):
        report(faults)
    elif not searching.value:
        first = earliest(jax.tree.map(jnp.ravel, lax.stop_gradient(faults)))
        failed, first = highest_in_batch(any_failed(first), first)
        lax.cond(failed, lambda: jax.debug.callback(report, first), lambda: None)


def deferred(faults: Faults) -> Faults:
    """Checks of an approximation's accuracy, which a search makes only at its optimum.

    Failing at the points on its way would wall the search in, and hide the cause.
    """
    if searching.value and is_traced(faults):
        _held_back.get([]).extend(faults)
        return Faults()
    return faults


@contextlib.contextmanager
def held_back() -> Iterator[list[Any]]:
    """The checks that were `deferred` while a search was traced."""
    token = _held_back.set(messages := [])
    try:
        yield messages
    finally:
        _held_back.reset(token)


def _known_failures(faults: Faults) -> Iterator[str]:
    known = {k: pair for k, pair in faults.items() if not is_traced(pair)}
    flags = fetched([failed for failed, _ in known.values()])
    for (message, (_, value)), failed in zip(known.items(), flags, strict=True):
        if failed.any():
            row, bad = failed[failed != 0][0], np.asarray(value)[failed != 0][0]
            text = message if isinstance(message, str) else message[row - 1]
            yield text.replace("<value>", str(bad))


def enforce(result: T, faults: Faults) -> T:
    """Raise on any failure: now if it is known, or else when `result` is computed."""
    raise_known(faults)
    return _enforce_at_run_time(result, faults) if is_traced(faults) else result


@compiled_small
def _enforce_at_run_time(result: T, faults: Faults) -> T:
    def report(faults: Faults) -> np.ndarray:
        raise_known(faults)
        return np.array(True)

    def call_host() -> Array:
        if jax.device_count() == 1:
            return jax.pure_callback(report, jax.ShapeDtypeStruct((), bool), faults)
        # That would raise on one device, and leave the others waiting for it.
        first = earliest(jax.tree.map(jnp.ravel, faults))
        jax.debug.callback(raise_known, first, partitioned=True)
        return jnp.array(True)

    if searching.value:
        return mark_failed(result, any_failed(faults).any())
    # Under vmap a batched `cond` would call the host whether or not anything failed.
    failed, faults = highest_in_batch(
        any_failed(faults).any(), lax.stop_gradient(faults)
    )
    failed = lax.cond(failed, call_host, lambda: jnp.array(False))
    # Every output depends on the check, so that XLA cannot drop it.
    return mark_failed(result, failed)


def mark_failed(result: T, failed: Bool[Array, "*batch"]) -> T:
    """Where `failed`, make floats NaN, and signed integers -1."""

    def leaf(x: Array) -> Array:
        where = with_axes_last(failed, x.ndim)
        if jnp.issubdtype(x.dtype, jnp.floating):
            return nan_where(where, x)
        return jnp.where(where, ~jnp.zeros((), x.dtype), x)

    return jax.tree.map(leaf, result)
