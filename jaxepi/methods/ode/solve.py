"""One call of diffrax, over a stretch of time in which the equations are smooth."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxepi._numerics.enclosure import hides_change
from jaxepi._numerics.guards import divide, epsilon, is_float32
from jaxepi.methods.ode.checked import Checked, Guard, Margins, Shrinking, StepChecks
from jaxepi.methods.ode.wide import tsit5

USUAL_STEPS, MOST_CONSTANT_STEPS = 16**3, 16**6


class Solver(NamedTuple):
    """An `ODE`, and how it is to run."""

    ode: Any
    reversible: bool  # Whether loops must allow a reverse gradient.
    wide: bool  # Whether to take the loop of `wide.py`, in a kernel or for many trials.
    intervals: int  # Between the run's saved times.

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

    def tolerances(self) -> tuple[Any, Any]:
        """The default controller's `rtol` and `atol`."""
        rtol, atol = (1e-6, 1e-9) if is_float32() else (1e-9, 1e-12)
        slack = 100 if self.implicit else 1  # Its root finder asks 100 times more.
        atol = slack * atol if self.ode.atol is None else self.ode.atol
        rtol = slack * rtol if self.ode.rtol is None else self.ode.rtol
        return rtol, atol

    def max_steps(self, may_jump: bool) -> int:
        """The most steps between two stops: the `ODE`'s own, unless that is the default."""
        if self.ode.max_steps != USUAL_STEPS:
            return int(self.ode.max_steps)
        if not self.adaptive and not self.reversible:
            return MOST_CONSTANT_STEPS
        # Each undeclared jump takes some 50 steps to find, so few intervals need more
        # each. In reverse mode, each factor of 16 doubles the time to trace.
        whole_run = 0 if not may_jump else 16**4 if self.reversible else 2**18
        return max(USUAL_STEPS, whole_run // max(self.intervals, 1))


class Watched(NamedTuple):
    """What no step may pass over. Each is None if the model has no such thing."""

    # (t, y, args) -> the values of users' functions that read the time.
    rates: Callable[[Array, Array, PyTree], list[Array]] | None
    totals: Callable[[Array], Array]  # As in `StepChecks`, and so are the next two.
    margins: Margins | None
    guarded: Guard | None


def solve(
    solver: Solver,
    field: Callable[[Array, PyTree, PyTree], Array],
    y0: PyTree,
    t0: Array,
    length: Array,
    args: PyTree,
    may_jump: bool,
    watched: Watched,
) -> tuple[PyTree, Bool[Array, ""], Array | None]:
    """y at `t0 + length`, and whether the solver got there.

    It stops early where a watched margin falls to zero, and gives the time that is left.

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

    def margin(totals: Array, args: PyTree) -> Array:
        return margins(totals, structure.unflatten(args)[-1])  # pyright: ignore

    def sign_of_margin(t: Any, y: PyTree, args: PyTree, **_: Any) -> Array:
        # So small that only the width of the bracket ends the bisection.
        return margin(totals(y), args).min() * epsilon() ** 2

    # As leaves, since diffrax's BacksolveAdjoint fails on an empty tuple among them.
    args, structure = jax.tree.flatten((t0, length / (last - first), first, args))
    rates, totals, margins, guarded = watched
    checks = StepChecks(
        number,
        hides if rates and solver.own_controller else None,
        totals,
        margin if margins and solver.adaptive else None,
        guard if guarded else None,
    )
    max_steps = solver.max_steps(may_jump)
    if solver.wide:
        assert isinstance(controller, diffrax.PIDController)
        field_at = functools.partial(stretched, args=args)
        return *tsit5(
            field_at, y0, last, dt0, controller, max_steps, checks, args
        ), None

    adjoint = diffrax.DirectAdjoint() if solver.reversible else diffrax.ForwardMode()
    bisection = optx.Bisection(2 * epsilon(), epsilon() / 16, flip=True)  # pyright: ignore
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(stretched),
        Checked(ode.solver, checks),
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
        return solution.ys[0], solution.result == diffrax.RESULTS.successful, None
    early = solution.result == diffrax.RESULTS.event_occurred
    left = jnp.where(early, last - solution.ts[0], 0) * (length / (last - first))
    return solution.ys[0], diffrax.is_okay(solution.result), left


def _largest(x: Array) -> Array:
    # The usual root mean square would let a large, quiet graph hide its active nodes.
    # XLA's maximum may pass over a NaN.
    return jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)).max()
