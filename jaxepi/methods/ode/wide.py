"""diffrax's Tsit5 tableau in a plain loop, for wide batches of small systems.

Under `vmap`, `diffeqsolve` keeps a trial's numbers together, and XLA cannot vectorise
across trials. Here each number is a row of trials. `benchmarks.wide_ode` compares them.
In a GPU's thread the plain loop is several times as fast too.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxepi._numerics.entries import MOST_ENTRIES, written_out
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.loops import fast_while
from jaxepi._numerics.settings import in_kernel

Field = Callable[[Array, PyTree], PyTree]

_stored = functools.partial(materialise, reversible=False)
_TABLEAU = diffrax.Tsit5.tableau
_TIMES = np.append(0, _TABLEAU.c)
# The last row also gives the solution.
_WEIGHTS = np.stack([np.pad(row, (0, 7 - len(row))) for row in ([], *_TABLEAU.a_lower)])


def tsit5(
    field: Field,
    y0: Array,
    last: Any,
    dt0: Any,
    controller: diffrax.PIDController,
    max_steps: int,
) -> tuple[PyTree, Bool[Array, ""]]:
    """y at `last`, from `y0` at 0, and whether it got there. It has no reverse mode."""
    shortest = 0 if controller.dtmin is None else controller.dtmin

    start, atol = [y0], [jnp.broadcast_to(controller.atol, y0.shape)]
    if len(y0) <= MOST_ENTRIES and not in_kernel.value:
        start, atol, slopes = (
            list(y0),
            list(atol[0]),
            written_out(field, jnp.zeros(()), y0),
        )
    else:
        slopes = lambda t, y: [field(t, *y)]  # noqa: E731

    def attempt(carry: Any) -> Any:
        t, dt, y, count = carry
        dt = jnp.clip(dt, shortest, controller.dtmax)
        ends = t + dt >= last * (1 - 1e-6)
        dt = jnp.where(ends, last - t, dt)
        new, error = _step(slopes, t, dt, y)

        def excess(error: Array, a: Array, b: Array, atol: Array) -> Array:
            scale = atol + controller.rtol * jnp.maximum(abs(a), abs(b))
            return jnp.where(jnp.isfinite(b), abs(error) / scale, jnp.inf).max()

        parts = jax.tree.map(excess, *lax.stop_gradient((error, y, new, atol)))
        worst = _stored(functools.reduce(jnp.maximum, jax.tree.leaves(parts)))
        kept = (worst <= 1) | (dt <= shortest)
        factor = jnp.clip(0.9 * jnp.exp(-0.2 * jnp.log(worst)), 0.2, 10)
        return (
            jnp.where(kept, jnp.where(ends, last, t + dt), t),
            dt * jnp.where(worst < jnp.inf, factor, 0.2),
            jax.tree.map(lambda a, b: jnp.where(kept, a, b), new, y),
            count + 1,
        )

    carry = (jnp.zeros(()), jnp.asarray(dt0, float), start, 0)
    t, _, y, _ = fast_while(
        lambda c: (c[0] < last) & (c[3] < max_steps), attempt, carry
    )
    return jnp.stack(y).ravel(), t == last


def _step(field: Field, t: Array, dt: Array, y: PyTree) -> tuple[PyTree, PyTree]:
    """For a tree of single numbers, each of which `vmap` turns into a row of trials."""

    def combined(weights: np.ndarray) -> PyTree:
        def leaf(*ks: Array) -> Array:
            terms = [float(w) * k for w, k in zip(weights, ks, strict=False)]
            return dt * sum(terms[1:], terms[0])

        return jax.tree.map(leaf, *slopes)

    # Unless stored, each stage is worked out again in every later one.
    slopes, at = [_stored(field(t, y))], y
    for time, weights in zip(_TIMES[1:], _WEIGHTS[1:], strict=True):
        at = jax.tree.map(jnp.add, y, combined(weights))
        slopes.append(_stored(field(t + float(time) * dt, at)))
    return at, combined(_TABLEAU.b_error)
