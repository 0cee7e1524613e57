"""Any diffrax solver, with the checks on a step that its error estimate does not make."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.rounding import add_unbiased

# (totals, args) -> how far each switch is from turning.
Margins: TypeAlias = Callable[[Array, PyTree], Array]
# (t, y before, y after, its error, args) -> the last two anew, and whether y has changed.
Guard: TypeAlias = Callable[..., tuple[Array, Array, Array]]
# The solver's own, the number of the step, and whether the guard has changed y.
_State: TypeAlias = tuple[PyTree, Array, Array | None]

_PARTS = 4  # Of a step, in each of which a count is taken to turn at most once.


class StepChecks(NamedTuple):
    """What is done after each step from the time a to b, in diffrax's loop or in ours."""

    # (a, b, args) -> a first step's number in the run, had all been as long.
    number: Callable[[Array, Array, PyTree], Array]
    # (a, b, y, args) -> whether a rate has a pulse or a dip within the step.
    hides: Callable[[Array, Array, Array, PyTree], Array] | None
    totals: Callable[[Array], Array]  # The people in each state. It is linear in y.
    margins: Margins | None
    guarded: Guard | None
    # (a, b, y before, y after, args) -> an error, in tolerances, that stands for that of
    # the derivatives.
    overlong: Callable[[Array, Array, Array, Array, PyTree], Array] | None


class Checked(diffrax.AbstractWrappedSolver):
    """A solver whose steps lose no slow flow, and pass over no pulse and no switch.

    A step that would is given an infinite error, so the controller tries a shorter one.
    """

    solver: diffrax.AbstractSolver
    checks: StepChecks = eqx.field(static=True)
    tolerances: tuple[ArrayLike, ArrayLike] | None  # For `overlong`: rtol and atol.

    # diffrax takes this for the solver that it wraps, and reads or replaces these.
    term_structure = property(lambda self: self.solver.term_structure)  # pyright: ignore
    interpolation_cls = property(lambda self: self.solver.interpolation_cls)  # pyright: ignore
    root_finder = property(lambda self: self.solver.root_finder)
    scan_kind = property(lambda self: self.solver.scan_kind)

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> PyTree:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(
        self, terms: PyTree, t0: PyTree, t1: PyTree, y0: PyTree, args: PyTree
    ) -> _State:
        changed = jnp.array(False) if self.checks.guarded else None
        number = (
            self.checks.number(t0, t1, args) if eqx.is_array(y0) else jnp.zeros((), int)
        )
        return self.solver.init(terms, t0, t1, y0, args), number, changed

    def step(
        self,
        terms: PyTree,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: _State,
        made_jump: PyTree,
    ) -> tuple[PyTree, PyTree, PyTree, _State, diffrax.RESULTS]:
        (state, number, changed), checks = solver_state, self.checks
        # After a change in y, the slope that the last step left is out of date.
        rest = args, state, made_jump if changed is None else made_jump | changed
        forward = eqx.is_array(y0)  # Or else this is the way back of BacksolveAdjoint.
        one_step = isinstance(self.solver, diffrax.AbstractRungeKutta | diffrax.Euler)
        if forward and one_step and y0.dtype == jnp.float32:
            # Solving for the change, from zero, leaves the last addition to us.
            shifted = diffrax.ODETerm(lambda t, x, args: terms.vf(t, y0 + x, args))
            change, error, dense, state, result = self.solver.step(
                shifted, t0, t1, jnp.zeros_like(y0), *rest
            )
            y1 = add_unbiased(y0, change, number)
            dense = dense | {"y0": y0, "y1": y1}
        else:
            y1, error, dense, state, result = self.solver.step(terms, t0, t1, y0, *rest)
        if forward and checks.guarded:
            # Unless y1 is stored, its rounding is worked out again for each of its uses.
            y1, error, changed = checks.guarded(t0, y0, materialise(y1), error, args)
        if not forward or error is None:
            return y1, error, dense, (state, number + 1, changed), result
        if checks.overlong and self.tolerances:
            rtol, atol = self.tolerances
            scale = atol + rtol * lax.stop_gradient(jnp.maximum(abs(y0), abs(y1)))
            least = checks.overlong(t0, t1, y0, y1, args) * scale
            error = jnp.where(least > abs(error), least, error)
        if checks.hides:
            error = jnp.where(checks.hides(t0, t1, y0, args), jnp.inf, error)
        if checks.margins:
            error = jnp.where(
                may_dip(self, checks, t0, t1, dense, args), jnp.inf, error
            )
        return y1, error, dense, (state, number + 1, changed), result


def may_dip(
    solver: diffrax.AbstractSolver,
    checks: StepChecks,
    t0: Array,
    t1: Array,
    dense: PyTree,
    args: PyTree,
) -> Bool[Array, ""]:
    """Whether a switch's margin may fall below zero within the step, and come back.

    diffrax finds an event only by the signs at a step's ends. Where a margin turns from
    falling to rising, it stays above the lower of the tangents at the two sides. As the
    steps shrink, either that clears zero or a step ends beyond the level.
    """
    t0, t1, dense, args = lax.stop_gradient((t0, t1, dense, args))
    totals = jnp.vectorize(checks.totals, signature="(y)->(states)")
    path = solver.interpolation_cls(t0=t0, t1=t1, **jax.tree.map(totals, dense))

    def margins(part: Array) -> Array:
        t = t0 + (t1 - t0) * part / _PARTS
        return checks.margins(path.evaluate(t), args)  # pyright: ignore

    parts = jnp.arange(_PARTS + 1.0)
    left, slope = jax.jvp(jax.vmap(margins), (parts,), (jnp.ones_like(parts),))
    turns = (slope[:-1] < 0) & (slope[1:] > 0)
    lowest = jnp.minimum(left[:-1] + slope[:-1], left[1:] - slope[1:])
    dips = (jnp.where(turns, lowest, left[1:]) < 0).any(0)
    return (dips & (left[-1] >= 0)).any()


class Shrinking(diffrax.PIDController):
    """A controller whose steps may be as short as floats allow, which is `dtmin`.

    A step of a few floats, less a tenth, rounds to the same step, and would be rejected
    for ever. So here a rejected step shrinks by `dtmin` at least.
    """

    def adapt_step_size(self, t0: Array, t1: Array, *rest: PyTree) -> PyTree:  # pyright: ignore
        kept, start, end, *others = super().adapt_step_size(t0, t1, *rest)
        assert self.dtmin is not None
        shorter = jnp.maximum(jnp.minimum(end, t1 - self.dtmin), t0 + self.dtmin)
        return kept, start, jnp.where(kept, end, shorter), *others
