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
from jaxepi._numerics.rounding import add_unbiased
from jaxepi._numerics.settings import in_kernel
from jaxepi.methods.ode.checked import StepChecks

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
    checks: StepChecks,
    args: PyTree,
) -> tuple[PyTree, Bool[Array, ""]]:
    """y at `last`, from `y0` at 0, and whether it got there. It has no reverse mode."""
    # A step takes in a sliver that it would leave, unless there may be a jump in that.
    shortest, sliver = (0, 1e-6) if controller.dtmin is None else (controller.dtmin, 0)

    def guard(t: Array, three: Array) -> Array:
        assert checks.guarded
        return jnp.concat(checks.guarded(t, *jnp.split(three, 3), args)[:2])

    apart, zero = len(y0) <= MOST_ENTRIES and not in_kernel.value, jnp.zeros(())
    if apart:
        start, slopes = list(y0), written_out(field, zero, y0)
    else:
        start, slopes = [y0], lambda t, y: [field(t, *y)]

    first = checks.number(zero, jnp.minimum(dt0, controller.dtmax), args)  # pyright: ignore

    def attempt(carry: Any) -> Any:
        t, dt, y, count = carry
        dt = jnp.clip(dt, shortest, controller.dtmax)
        forced, until = dt <= shortest, t + dt
        until = jnp.where(until >= last * (1 - sliver), last, until)
        dt = until - t
        change, error = _step(slopes, t, dt, y)
        add = functools.partial(add_unbiased, step=first + count)
        new = jax.tree.map(add, y, change)
        if checks.guarded and apart:
            both = written_out(guard, zero, jnp.tile(y0, 3))(t, y + new + error)
            new, error = both[: len(y)], both[len(y) :]
        elif checks.guarded:
            new, error = ([x] for x in checks.guarded(t, *y, *new, *error, args)[:2])

        def excess(error: Array, a: Array, b: Array) -> Array:
            scale = controller.atol + controller.rtol * jnp.maximum(abs(a), abs(b))
            return jnp.where(jnp.isfinite(b), abs(error) / scale, jnp.inf).max()

        parts = jax.tree.map(excess, *lax.stop_gradient((error, y, new)))
        worst = _stored(functools.reduce(jnp.maximum, jax.tree.leaves(parts)))
        if checks.hides:
            hidden = checks.hides(t, until, jnp.stack(y).ravel(), args)
            worst = jnp.where(hidden, jnp.inf, worst)
        kept = (worst <= 1) | forced
        factor = jnp.clip(0.9 * jnp.exp(-0.2 * jnp.log(worst)), 0.2, 10)
        after = dt * jnp.where(worst < jnp.inf, factor, 0.2)
        if controller.dtmin is not None:  # As in `Shrinking`.
            after = jnp.where(kept, after, jnp.minimum(after, dt - shortest))
        return (
            jnp.where(kept, until, t),
            after,
            jax.tree.map(lambda a, b: jnp.where(kept, a, b), new, y),
            count + 1,
        )

    carry = (jnp.zeros(()), jnp.asarray(dt0, float), start, 0)
    t, _, y, _ = fast_while(
        lambda c: (c[0] < last) & (c[3] < max_steps), attempt, carry
    )
    return jnp.stack(y).ravel(), t == last


def _step(field: Field, t: Array, dt: Array, y: PyTree) -> tuple[PyTree, PyTree]:
    """The change in `y`, and its error. `vmap` turns each number into a row of trials."""

    def combined(weights: np.ndarray) -> PyTree:
        def leaf(*ks: Array) -> Array:
            terms = [float(w) * k for w, k in zip(weights, ks, strict=False)]
            return dt * sum(terms[1:], terms[0])

        return jax.tree.map(leaf, *slopes)

    # Unless stored, each stage is worked out again in every later one.
    slopes = [_stored(field(t, y))]
    for time, weights in zip(_TIMES[1:], _WEIGHTS[1:], strict=True):
        at = jax.tree.map(jnp.add, y, combined(weights))
        slopes.append(_stored(field(t + float(time) * dt, at)))
    return combined(_WEIGHTS[-1]), combined(_TABLEAU.b_error)
