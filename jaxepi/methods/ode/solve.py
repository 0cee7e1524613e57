"""One call of a solver, over a stretch of time in which the equations are smooth."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxepi._numerics.enclosure import hides_change
from jaxepi._numerics.guards import divide, epsilon, is_float32
from jaxepi.methods.ode.checked import Checked, Guard, Margins, Shrinking, StepChecks
from jaxepi.methods.ode.explicit import Form, runge_kutta

USUAL_STEPS, MOST_CONSTANT_STEPS = 16**3, 16**6


class Solver(NamedTuple):
    """An `ODE`, and how it is to run."""

    ode: Any
    intervals: int = 1  # Between the run's saved times.
    derivatives: Literal["none", "forward", "any"] | None = "none"
    form: Form | None = None  # Of the loop in `explicit.py`; None is diffrax's loop.

    @property
    def adaptive(self) -> bool:
        if self.ode.stepsize_controller is None:
            return isinstance(self.ode.solver, diffrax.AbstractAdaptiveSolver)
        kind = diffrax.AbstractAdaptiveStepSizeController
        return isinstance(self.ode.stepsize_controller, kind)

    @property
    def own_controller(self) -> bool:
        """Whether the steps are adaptive, and left to the default controller."""
        return self.adaptive and self.ode.stepsize_controller is None

    @property
    def implicit(self) -> bool:
        return isinstance(self.ode.solver, diffrax.AbstractImplicitSolver)

    @property
    def bounded(self) -> bool:
        """Whether the loop is diffrax's reversible one, whose cost grows with its bound."""
        return self.derivatives == "any" and self.form is None

    @property
    def order(self) -> int:
        return self.ode.solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1

    def tolerances(self) -> tuple[float, float]:
        """The adaptive controller's `rtol` and `atol`."""
        if (own := self.ode.stepsize_controller) is not None:
            return own.rtol, own.atol
        rtol, atol = (1e-6, 1e-9) if is_float32() else (1e-9, 1e-12)
        slack = 100 if self.implicit else 1  # Its root finder asks 100 times more.
        atol = slack * atol if self.ode.atol is None else self.ode.atol
        rtol = slack * rtol if self.ode.rtol is None else self.ode.rtol
        return rtol, atol

    def max_steps(self, may_jump: bool) -> int:
        """The most steps between two stops: the `ODE`'s own, unless that is the default."""
        if self.ode.max_steps != USUAL_STEPS:
            return int(self.ode.max_steps)
        if not self.adaptive and not self.bounded:
            return MOST_CONSTANT_STEPS
        # Each undeclared jump takes some 50 steps to find, so few intervals need more
        # each. In diffrax's reverse mode, each factor of 16 doubles the time to trace.
        whole_run = 0 if not may_jump else 16**4 if self.bounded else 2**18
        # A derivative may take shorter steps than the value: see `unseen.py`.
        usual = USUAL_STEPS * (1 if self.derivatives == "none" or self.bounded else 16)
        return max(usual, whole_run // max(self.intervals, 1))


class Watched(NamedTuple):
    """What no step may pass over. Each is None if the model has no such thing."""

    # (t, y, args) -> the values of users' functions that read the time.
    rates: Callable[[Array, Array, PyTree], list[Array]] | None
    totals: Callable[[Array], Array]  # As in `StepChecks`, and so are the next two.
    margins: Margins | None
    guarded: Guard | None
    # (a step's end, its length, y before, y after, args) -> the error, in tolerances, that
    # stands for that of the derivatives.
    derivative_error: Callable[[Array, Array, Array, Array, PyTree], Array] | None


class Solved(NamedTuple):
    """The end of a stretch."""

    y: Array
    done: Bool[Array, ""]  # Whether the solver got there.
    left: Array | None  # The time that is left, if a switch's level came first.
    step: Array | None  # The length of the step to begin the next stretch with.


def solve(
    solver: Solver,
    field: Callable[[Array, PyTree, PyTree], Array],
    y0: PyTree,
    t0: Array,
    length: Array,
    args: PyTree,
    may_jump: bool,
    watched: Watched,
    step: Array | None,
) -> Solved:
    """Go on to `t0 + length`, or to where a watched margin falls to zero.

    The solver's own clock is held fixed and mapped onto that stretch, so the gradients in
    its ends flow through the equations. They are right even when its length is zero.
    """
    ode, dt0, controller = solver.ode, solver.ode.dt0, solver.ode.stepsize_controller
    span = lax.stop_gradient(length)
    span = jnp.where(span > 0, span, 1.0 if dt0 is None else dt0)
    if controller is None and dt0 is None:
        # With Python numbers, diffrax checks them now and never calls the host.
        first, last, dt0, unit, finest = 0.0, 1.0, 1.0, 1 / span, epsilon() / 2
    else:
        # A user's controller may name times. Otherwise, floats are finest near zero.
        first = jnp.zeros(()) if controller is None else lax.stop_gradient(t0)
        last, unit, finest = first + span, 1.0, epsilon() * span
    if solver.own_controller:
        controller = (Shrinking if may_jump else diffrax.PIDController)(
            *solver.tolerances(),
            norm=_largest,
            dtmax=jnp.maximum(unit, last / 1024),
            # No step that floats can hold crosses an undeclared jump within tolerance.
            # A root finder needs several floats.
            dtmin=(8 if solver.implicit else 1) * finest if may_jump else None,
        )

    def real(s: Array, args: PyTree) -> tuple[Array, Array, PyTree]:
        """The time at `s` on the solver's clock, its pace, and the caller's `args`."""
        t0, pace, first, args = structure.unflatten(args)
        return t0 + (s - first) * pace, pace, args

    def stretched(s: Any, y: PyTree, args: PyTree) -> PyTree:
        t, pace, args = real(s, args)
        return pace * field(t, y, args)

    def number(a: Array, b: Array, args: PyTree) -> Array:
        t, pace, _ = real(a, args)
        return jnp.round(divide(t, (b - a) * pace)).astype(int)

    def hides(a: Array, b: Array, y: Array, args: PyTree) -> Array:
        (a, _, own), (b, _, _) = real(a, args), real(b, args)
        return hides_change(lambda t: rates(t, y, own), a, b)  # pyright: ignore

    def guard(s: Array, *rest: PyTree) -> tuple[Array, Array, Array]:
        t, _, args = real(s, rest[-1])
        return guarded(t, *rest[:-1], args)  # pyright: ignore

    def overlong(a: Array, b: Array, old: Array, new: Array, args: PyTree) -> Array:
        t, pace, args = real(b, args)
        return derivative_error(t, (b - a) * pace, old, new, args)  # pyright: ignore

    def margin(totals: Array, args: PyTree) -> Array:
        return margins(totals, structure.unflatten(args)[-1])  # pyright: ignore

    def sign_of_margin(t: Any, y: PyTree, args: PyTree, **_: Any) -> Array:
        # So small that only the width of the bracket ends the bisection.
        return margin(totals(y), args).min() * epsilon() ** 2

    # As leaves, since diffrax's BacksolveAdjoint fails on an empty tuple among them.
    args, structure = jax.tree.flatten((t0, length / (last - first), first, args))
    rates, totals, margins, guarded, derivative_error = watched
    checks = StepChecks(
        number,
        hides if rates and solver.own_controller else None,
        totals,
        margin if margins and solver.adaptive else None,
        guard if guarded else None,
        overlong if derivative_error else None,
    )
    max_steps = solver.max_steps(may_jump)
    if solver.form:
        assert isinstance(controller, diffrax.PIDController) and dt0 is not None
        field_at = functools.partial(stretched, args=args)
        unit = length / last  # Of the solver's clock.
        if step is not None:
            # A little under the whole stretch is no reason to split it.
            dt0 = jnp.where(step < 0.9 * span, step * last / span, last)
        end = runge_kutta(
            ode.solver,
            field_at,
            y0,
            last,
            dt0,
            controller,
            max_steps,
            checks,
            args,
            solver.form,
        )
        if step is not None:  # One step says little if its stretch was short.
            later = end.dt * span / last
            step = jnp.where(end.attempts == 1, jnp.maximum(later, step), later)
        if end.crosses is None:
            return Solved(end.y[0], end.t == last, None, step)
        left = jnp.where(end.crosses, last - end.t, 0) * unit
        return Solved(end.y[0], (end.t == last) | end.crosses, left, step)

    adjoint = diffrax.DirectAdjoint() if solver.bounded else diffrax.ForwardMode()
    bisection = optx.Bisection(2 * epsilon(), epsilon() / 16, flip=True)  # pyright: ignore
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(stretched),
        Checked(ode.solver, checks, solver.tolerances() if derivative_error else None),
        first,
        last,
        dt0,
        y0,
        args,
        stepsize_controller=controller or diffrax.ConstantStepSize(),
        adjoint=ode.adjoint or adjoint,
        event=margins and diffrax.Event(sign_of_margin, bisection, direction=False),
        max_steps=max_steps,
        throw=False,
    )
    assert solution.ys is not None and solution.ts is not None
    if margins is None:
        return Solved(
            solution.ys[0], solution.result == diffrax.RESULTS.successful, None, None
        )
    early = solution.result == diffrax.RESULTS.event_occurred
    left = jnp.where(early, last - solution.ts[0], 0) * (length / (last - first))
    return Solved(solution.ys[0], diffrax.is_okay(solution.result), left, None)


def _largest(x: Array) -> Array:
    # The usual root mean square would let a large, quiet graph hide its active nodes.
    # XLA's maximum may pass over a NaN.
    return jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)).max()
