"""Settings that hold while jaxepi's own code is traced, and never outside it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])

# Set while a search traces a user's function, to the kind of derivative that it will
# take: "forward" or "any". A failed check then gives NaN and does not call the host, so
# the search can step back, and JAX's persistent cache can keep the program. The value
# is part of the key of every `jit`, so no trace made under it is used outside it.
searching = jax.make_user_context(None)


def quiet_about_nan(fn: F) -> F:
    """`usual_promotion`, for code in which NaN and infinity are ordinary values."""

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.debug_nans(False), jax.debug_infs(False):
            return usual_promotion(fn)(*args, **kwargs)

    return wrapped  # pyright: ignore[reportReturnType]


def usual_promotion(fn: F) -> F:
    """Run `fn` with NumPy's broadcasting and JAX's mixing of types, even if a user has
    turned them off to check their own code."""

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with contextlib.ExitStack() as stack:
            if jax.numpy_rank_promotion.value != "allow":
                stack.enter_context(jax.numpy_rank_promotion("allow"))
            if jax.numpy_dtype_promotion.value != "standard":
                stack.enter_context(jax.numpy_dtype_promotion("standard"))
            return fn(*args, **kwargs)

    return wrapped  # pyright: ignore[reportReturnType]
