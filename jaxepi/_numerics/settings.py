"""Settings that hold while jaxepi's own code is traced, and never outside it."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])

# Set while a search traces a user's function, to the kind of derivative that it will
# take: "forward" or "any". A failed check then gives NaN and does not call the host, so
# the search can step back, and JAX's persistent cache can keep the program. The value
# is part of the key of every `jit`, so no trace made under it is used outside it.
searching = jax.make_user_context(None)
# Set by `both_ways` to the derivatives that will be taken of what is traced: "none",
# "forward" or "any".
derivatives = jax.make_user_context(None)
# Set while a function is traced to run as one thread of a kernel.
in_kernel = jax.make_user_context(False)


def derivative_mode() -> Literal["none", "forward", "any"] | None:
    """Return the derivatives that will be taken of what is traced now, if that is known."""
    return "forward" if searching.value == "forward" else derivatives.value


def kernel_mode() -> str:
    """Return the environment variable `JAXEPI_KERNELS`."""
    mode = os.environ.get("JAXEPI_KERNELS") or "auto"
    if mode not in ("auto", "off", "host"):
        raise ValueError(f"JAXEPI_KERNELS is {mode!r}. Set it to auto, off or host.")
    return mode


def present_settings() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Return a context that brings back the settings under which code is traced now."""
    states = jax.enable_x64, jax.default_matmul_precision, searching, derivatives
    values = [state.value for state in states]

    @contextlib.contextmanager
    def restored() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for state, value in zip(states, values, strict=True):
                stack.enter_context(state(value))
            yield

    return restored


def quiet_about_nan(fn: F) -> F:
    """`usual_settings`, for code in which NaN and infinity are ordinary values."""

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.debug_nans(False), jax.debug_infs(False):
            return usual_settings(fn)(*args, **kwargs)

    return wrapped  # pyright: ignore[reportReturnType]


def usual_settings(fn: F) -> F:
    """Run `fn` with NumPy's broadcasting and JAX's mixing of types, even if a user has
    turned them off to check their own code; and with matrix products at full precision,
    where a GPU would round numbers of people to three digits."""

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with contextlib.ExitStack() as stack:
            if jax.numpy_rank_promotion.value != "allow":
                stack.enter_context(jax.numpy_rank_promotion("allow"))
            if jax.numpy_dtype_promotion.value != "standard":
                stack.enter_context(jax.numpy_dtype_promotion("standard"))
            if jax.default_matmul_precision.value is None:
                stack.enter_context(jax.default_matmul_precision("highest"))
            return fn(*args, **kwargs)

    return wrapped  # pyright: ignore[reportReturnType]
