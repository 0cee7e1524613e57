"""The tableau of one of diffrax's explicit solvers in a plain loop, where that is faster.

- For a derivative. The stages are written out, so a step is a few fused operations. Reverse
  mode retraces the steps that were accepted, without their checks and rejections.
- For a wide batch of small systems. Under `vmap`, `diffeqsolve` keeps a trial's numbers
  together, and XLA cannot vectorise across trials. Here each number is a row of trials.
- In a GPU's thread.

The steps follow the rule of diffrax's `PIDController`, with its default coefficients.
`benchmarks.gradients` and `benchmarks.wide_ode` have the comparisons.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxepi._numerics.batching import anywhere
from jaxepi._numerics.entries import MOST_ENTRIES, written_out
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.loops import fast_while
from jaxepi._numerics.repeat import repeat
from jaxepi._numerics.rounding import add_unbiased
from jaxepi._numerics.settings import derivative_mode
from jaxepi.methods.ode.checked import StepChecks, may_dip

# With "rows", a small y is written out as single numbers.
Form: TypeAlias = Literal["plain", "rows"]
Parts: TypeAlias = list[Array]  # y whole, or its single numbers.

_stored = functools.partial(materialise, reversible=False)


class Progress(NamedTuple):
    """Where the solver stands."""

    t: Float[Array, ""]
    dt: Float[Array, ""]  # The step to try next.
    y: Parts
    attempts: Int[Array, ""]
    crosses: Bool[Array, ""] | None  # Whether that step takes a margin through zero.


def runge_kutta(
    solver: diffrax.AbstractERK,
    field: Callable[[Array, Array], Array],
    y0: Array,
    last: ArrayLike,
    dt0: ArrayLike,
    controller: diffrax.PIDController,
    max_steps: int,
    checks: StepChecks,
    args: PyTree,
    form: Form,
) -> Progress:
    """Go from `y0` at 0 to `last`, or to where a margin falls to zero."""
    # A step takes in a sliver that it would leave, unless there may be a jump in that.
    shortest, sliver = (0, 1e-6) if controller.dtmin is None else (controller.dtmin, 0)
    apart, zero = form == "rows" and len(y0) <= MOST_ENTRIES, jnp.zeros(())
    if apart:
        start, slopes = list(y0), written_out(field, zero, y0)
    else:  # Traced once for all the stages.
        start, slopes = [y0], jax.jit(lambda t, y: [field(t, *y)])
    assert isinstance(solver.tableau, diffrax.ButcherTableau)
    step = functools.partial(_step, solver.tableau, slopes)
    order = solver.order(diffrax.ODETerm(lambda t, y, _: y)) or 1
    first = checks.number(zero, jnp.minimum(dt0, controller.dtmax), args)  # pyright: ignore

    def guard(t: Array, three: Array) -> Array:
        assert checks.guarded
        return jnp.concat(checks.guarded(t, *jnp.split(three, 3), args)[:2])

    def margin(y: Parts) -> Array:
        return checks.margins(checks.totals(*y), args).min()  # pyright: ignore

    def excess(error: Array, a: Array, b: Array) -> Array:
        scale = controller.atol + controller.rtol * jnp.maximum(abs(a), abs(b))
        return jnp.where(jnp.isfinite(b), abs(error) / scale, jnp.inf).max()

    def attempt(now: Progress) -> Progress:
        t, dt, y, count, crosses = now
        dt = jnp.clip(dt, shortest, controller.dtmax)
        forced, until = dt <= shortest, t + dt
        until = jnp.where(until >= last * (1 - sliver), last, until)
        dt = until - t
        change, error, stages = step(t, dt, y, _stored)
        new = jax.tree.map(
            functools.partial(add_unbiased, step=first + count), y, change
        )
        if checks.guarded and apart:
            both = written_out(guard, zero, jnp.tile(y0, 3))(t, y + new + error)
            new, error = both[: len(y)], both[len(y) :]
        elif checks.guarded:
            new, error = ([x] for x in checks.guarded(t, *y, *new, *error, args)[:2])
        parts = jax.tree.map(excess, *lax.stop_gradient((error, y, new)))
        worst = _stored(functools.reduce(jnp.maximum, parts))
        if checks.overlong:
            worst = jnp.maximum(worst, checks.overlong(t, until, y[0], new[0], args))
        if checks.hides:
            hidden = checks.hides(t, until, jnp.stack(y).ravel(), args)
            worst = jnp.where(hidden, jnp.inf, worst)
        if checks.margins:
            dense = {
                "y0": y[0],
                "y1": new[0],
                "k": dt * jnp.stack([k for (k,) in stages]),
            }
            worst = jnp.where(
                may_dip(solver, checks, t, until, dense, args), jnp.inf, worst
            )
        kept = (worst <= 1) | forced
        factor = jnp.clip(0.9 * jnp.exp(jnp.log(worst) / -order), 0.2, 10)
        after = dt * jnp.where(worst < jnp.inf, factor, 0.2)
        if controller.dtmin is not None:  # As in `Shrinking`.
            after = jnp.where(kept, after, jnp.minimum(after, dt - shortest))
        if checks.margins:
            crosses = kept & (margin(y) > 0) & (margin(new) <= 0)
            kept, after = kept & ~crosses, jnp.where(crosses, dt, after)
        y = jax.tree.map(lambda a, b: jnp.where(kept, a, b), new, y)
        return Progress(jnp.where(kept, until, t), after, y, count + 1, crosses)

    def going(now: Progress) -> Array:
        on = (now.t < last) & (now.attempts < max_steps)
        return on if now.crosses is None else on & ~now.crosses

    def accepted(now: Progress) -> Progress:
        return lax.while_loop(lambda x: going(x) & (x.t == now.t), attempt, now)

    def stepped(now: Progress, dt: Array) -> Parts:
        change, _, _ = step(lax.stop_gradient(now.t), dt, now.y, lambda x: x)
        return jax.tree.map(jnp.add, now.y, change)

    def retrace(before: Progress, after: Progress) -> Progress:
        return after._replace(y=stepped(before, lax.stop_gradient(after.t - before.t)))

    def to_level(now: Progress) -> Progress:
        """The part of the next step that reaches it, with that part's derivatives."""
        dt = _root(
            lambda dt: jnp.where(now.crosses, margin(stepped(now, dt)), -dt),  # pyright: ignore
            now.dt * jnp.asarray(now.crosses),
        )
        return now._replace(t=now.t + dt, y=stepped(now, dt))

    crosses = jnp.array(False) if checks.margins else None
    now = Progress(zero, jnp.asarray(dt0, float), start, jnp.zeros((), int), crosses)
    if derivative_mode() == "any":
        now = repeat(going, accepted, now, retrace)
    elif derivative_mode() == "forward":
        now = lax.while_loop(going, attempt, now)
    else:
        now = fast_while(going, attempt, now)
    if now.crosses is not None:
        now = lax.cond(anywhere(now.crosses), to_level, lambda same: same, now)
    return now._replace(y=[jnp.stack(now.y).ravel()])


def _step(
    tableau: diffrax.ButcherTableau,
    field: Callable[[Array, Parts], Parts],
    t: Array,
    dt: Array,
    y: Parts,
    stored: Callable[[Parts], Parts],
) -> tuple[Parts, Parts, list[Parts]]:
    """The change in `y`, its error, and the slope at each stage."""

    def combined(weights: np.ndarray) -> Parts:
        def leaf(*ks: Array) -> Array:
            terms = [float(w) * k for w, k in zip(weights, ks, strict=True) if w]
            return dt * sum(terms[1:], terms[0])

        return jax.tree.map(leaf, *slopes)

    # Unless stored, each stage is worked out again in every later one.
    slopes = [stored(field(t, y))]
    for time, weights in zip(tableau.c, tableau.a_lower, strict=True):
        at = jax.tree.map(jnp.add, y, combined(weights))
        slopes.append(stored(field(t + float(time) * dt, at)))
    return combined(tableau.b_sol), combined(tableau.b_error), slopes


def _root(fn: Callable[[Array], Array], top: Array) -> Array:
    """Where `fn` falls to zero or just below, between 0 and `top`, by bisection."""

    def bisect(fn: Callable[[Array], Array], top: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            above = fn(middle := (ends[0] + ends[1]) / 2) > 0
            return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

        halvings = jnp.finfo(top.dtype).nmant + 4
        return lax.fori_loop(0, halvings, halve, (0 * top, top))[1]

    return lax.custom_root(
        fn, top, bisect, lambda linear, y: y / linear(jnp.ones_like(y))
    )
