"""Any system of equations, integrated by diffrax."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxepi._numerics.autodiff import FEW_INPUTS, both_ways, derivative_order
from jaxepi._numerics.batching import each_trial, in_blocks, width
from jaxepi._numerics.faults import Faults, for_each, merge, require
from jaxepi._numerics.guards import epsilon, non_negative
from jaxepi._numerics.placement import Places, has_kernels, placed
from jaxepi._numerics.programs import Program, nodes_in
from jaxepi._numerics.settings import derivative_mode, derivatives, in_kernel
from jaxepi.methods.ode.explicit import Form
from jaxepi.methods.ode.solve import Solver, Watched, solve
from jaxepi.methods.ode.unseen import longest_step, roughness, unseen_entries
from jaxepi.methods.shared.method import Result, Setting
from jaxepi.methods.shared.people import state_totals
from jaxepi.methods.shared.start import largest_count
from jaxepi.methods.shared.stops import Advanced, Stretch, follow
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns

# From this many trials on, the written-out solver repays its compiling. It runs that many
# at a time, which stay in the cache.
WIDE = 256


def integrate(
    ode: Any,
    setting: Setting,
    system: Callable[[Setting], AbstractSystem],
    mean_field: bool,
) -> Result:
    """`system(setting)` gives the equations. Those of the `mean_field` have a faster loop
    in a kernel, and for one group under a wide `vmap`."""
    explicit = (
        isinstance(ode.solver, diffrax.AbstractERK) and Solver(ode).own_controller
    )
    plain = explicit and mean_field and type(ode.solver) is diffrax.Tsit5
    plain, places = plain and not setting.layout.switches, setting.places

    def run(args: tuple[PyTree, Setting], form: Form | None = None) -> Result:
        mode, (ode, setting) = derivative_mode(), args
        if ode.adjoint is not None:
            mode = "any"
        elif (explicit and mode != "none") or (plain and in_kernel.value):
            form = "plain"
        elif explicit and jax.sharding.get_abstract_mesh().manual_axes:
            # diffrax's loop fails in `shard_map`, if a mesh is set.
            form = form or "plain"
        solver = Solver(ode, len(setting.times.ts) - 1, mode, form)
        return _integrate(solver, system(setting), setting)

    def each_alone(args: tuple[PyTree, Setting]) -> Result:
        # A thread has no room for the checkpoints of reverse mode.
        reversible = derivative_mode() == "any"
        return placed(
            run, args, Places(False, places.host_beats_xla) if reversible else places
        )

    def side_by_side(args: tuple[PyTree, Setting]) -> Result:
        arrays, rest = eqx.partition(args, eqx.is_array)

        def trials(_: None, block: PyTree) -> Result:
            form = "rows" if width(block) >= WIDE else None
            with derivatives("none"):  # A batching rule is traced later.
                return each_trial(lambda x: run(eqx.combine(x, rest), form), block)

        return in_blocks(trials, None, arrays, args[1].side_by_side, args[1].needed)

    if ode.adjoint is not None:
        return run((ode, setting))
    value = functools.partial(placed, side_by_side, places=places)
    value = value if plain and not setting.mixing.shape else None
    # Outside a kernel, retracing the steps is faster than even two columns of a Jacobian.
    forward = not explicit or (places.kernel and has_kernels())
    return both_ways(each_alone, (ode, setting), value, FEW_INPUTS if forward else 0)


def _integrate(solver: Solver, system: AbstractSystem, setting: Setting) -> Result:
    dynamics, underflow, ode = system.dynamics, system.underflow(), solver.ode
    recorder = setting.recorder()
    # Users' functions can be checked only where the solver evaluates them. So their
    # negative parts are integrated too, and must come to zero.
    watched = {i: s.names for i, s in enumerate(dynamics.schedules) if s.is_function}
    no_deficit = [jnp.zeros(len(names)) for names in watched.values()]
    first = system.start(setting.start)[0]
    is_open = dynamics.table.layout.is_open and first.counts is not None
    none = recorder.no_incidence(float)
    _, unravel = ravel_pytree((first, none, no_deficit))

    def ravel(*parts: Any) -> Array:
        return ravel_pytree(parts)[0]

    def field(t: Array, y: Any, stretch: Stretch) -> Any:
        # A step that is far too long is rejected, but must not overflow on the way:
        # reverse mode would turn that into NaN.
        system = stretch.system
        most = (
            largest_count()
            if is_open
            else system.dynamics.mixing.people().astype(float)
        )
        unknowns = _by_size(_bounded, most, unravel(y)[0])
        values = stretch.values(t, unknowns)
        change, flows = system.change(unknowns, values)
        rows = (lax.stop_gradient(values[i]) for i in watched)
        incidence = recorder.add(recorder.no_incidence(float), flows)
        deficit = [x.reshape(len(x), -1).min(1, initial=0) for x in rows]
        return ravel(change, incidence, deficit)

    def rates(t: Array, y: Array, stretch: Stretch) -> list[Array]:
        values = stretch.values(t, unravel(y)[0])
        return [values[i] for i in timed]

    def totals(y: Array) -> Array:
        return state_totals(unravel(y)[0].counts, setting.layout)

    def margins(totals: Array, stretch: Stretch) -> Array:
        # A little past its level, a count is seen to have passed it, whatever the rounding.
        return stretch.system.switches.margins(totals, 16 * epsilon())  # pyright: ignore

    def guarded(
        t: Array, old: Array, new: Array, error: Array, stretch: Stretch
    ) -> tuple[Array, Array, Array]:
        underflow, (rtol, atol) = stretch.system.underflow(), solver.tolerances()
        before, (after, *rest) = unravel(old)[0], unravel(new)
        values = stretch.values(t, before)
        if solver.own_controller and ode.atol is None and not solver.implicit:
            # The controller has one `atol`, so a finer one makes the error look larger.
            finer = underflow.tolerance(before.counts, atol, values)
            size = rtol * jnp.maximum(abs(before.counts), abs(after.counts))
            (counts, joint), *others = unravel(error)
            counts = counts * lax.stop_gradient((atol + size) / (finer + size))
            error = ravel(counts, joint, *others)
        after, any_marked = underflow.marked(before, after, values)
        return ravel(after, *rest), error, any_marked

    def overlong(
        t: Array, length: Array, old: Array, new: Array, stretch: Stretch
    ) -> Array:
        t, length, old, new, stretch = lax.stop_gradient((t, length, old, new, stretch))
        (rtol, atol), size = solver.tolerances(), ravel(first).size

        def slope(y: Array) -> Array:
            unknowns = unravel(jnp.concat([y, old[size:]]))[0]
            return ravel(
                stretch.system.change(unknowns, stretch.values(t, unknowns))[0]
            )

        unseen = unseen_entries(old[:size], new[:size], rtol, atol) & differentiated
        elapsed = (
            t - lax.stop_gradient(setting.times.ts[0]) if solver.implicit else None
        )
        longest = longest_step(slope, old[:size], unseen, rtol, solver.order, elapsed)
        error = (length / longest) ** solver.order
        if not (watched and varied):
            return error

        def functions(numbers: list[Array], share: Array) -> Array:
            own = eqx.tree_at(_closed_over, stretch, numbers)
            unknowns = unravel(old + share * (new - old))[0]
            values = own.values(t - (1 - share) * length, unknowns)
            return jnp.concat([values[i].ravel() for i in watched])

        return jnp.maximum(
            error, roughness(functions, _closed_over(stretch), varied, length, rtol)
        )

    # An adjoint of the user's is there for values too.
    differentiated = ode.adjoint is None or derivative_order(setting) > 0
    varied = [derivative_order(x) > 0 for x in _closed_over(system)]
    # The continuous adjoint is solved anew, with its own control of the error.
    backwards = isinstance(ode.adjoint, diffrax.BacksolveAdjoint)
    unseen_error = solver.derivatives != "none" and not backwards
    timed = [i for i in watched if not dynamics.schedules[i].steady]
    watch = Watched(
        rates if timed else None,
        totals,
        margins if system.switches else None,
        guarded if underflow.stages.size else None,
        overlong if solver.adaptive and unseen_error else None,
    )

    def check(t: Array, counts: Any, deficit: list[Array], done: Any) -> Faults:
        def positive(x: Array, name: str) -> Faults:
            message = (
                f"{name} is negative for a while: that part integrates to <value>. Keep "
                "the function at zero or above."
            )
            return require(~done | (x == 0), x, message)

        # A message must not depend on the mode of differentiation.
        most_steps = Solver(
            ode, solver.intervals, "none" if solver.adaptive else "any"
        ).max_steps(bool(watched))
        stalled = (
            f"The ODE solver failed before t = <value>, within max_steps={most_steps}. "
            "If a rate is very fast, the model is stiff: pass ODE(diffrax.Kvaerno5()), or "
            "Gillespie() for MasterEquation. Otherwise take shorter steps, raise "
            "max_steps, or see that no rate is NaN."
        )
        pairs = zip(watched.values(), deficit, strict=True)
        negative = [for_each(names, positive, x) for names, x in pairs]
        return merge(*negative, underflow.faults(counts, t), require(done, t, stalled))

    def advance(
        stretch: Stretch,
        unknowns: Any,
        incidence: Any,
        t: Array,
        length: Array,
        step: Array | None,
    ) -> Advanced:
        y = ravel(unknowns, incidence, no_deficit)
        end, done, left, step = solve(
            solver, field, y, t, length, stretch, bool(watched), watch, step
        )
        reached, _, deficit = unravel(end)
        sizes = dynamics.mixing.people().astype(float)
        if is_open:
            sizes = (
                jnp.maximum(abs(unknowns.counts).sum(), abs(reached.counts).sum())
                + 1e-3
            )
        sound = _by_size(
            lambda x, n: (x >= -1e-2 * n) & jnp.isfinite(x), sizes, reached
        )
        for ok in jax.tree.leaves(sound):
            done = done & ok.all()
        unknowns, incidence, _ = unravel(jnp.where(done, end, y))
        unknowns = underflow.lifted(unknowns)
        incidence = jax.tree.map(non_negative, incidence)
        faults = check(t + length, reached.counts, deficit, done)
        return Advanced(
            unknowns, incidence, merge(system.size_faults(reached), faults), left, step
        )

    faults = check(setting.times.ts[0], first.counts, no_deficit, jnp.array(True))
    # A value starts each stretch afresh, so that a run may be cut anywhere and go on alike.
    remembers = solver.form and solver.derivatives != "none" and ode.dt0 is None
    return follow(
        system,
        setting,
        advance,
        faults,
        jnp.array(1e30, float) if remembers else None,
    )


def _closed_over(tree: PyTree) -> list[PyTree]:
    """The arrays that users' functions in the tree close over."""
    return [x for p in nodes_in(tree, Program) for x in p.arrays]


def _bounded(x: Array, most: Array) -> Array:
    """`x`, clipped to about twice that.

    The slope of `clip` asks whether its result equals `x`. XLA may work `x` out twice for
    that, round it differently, and so drop the slope.
    """
    bound = lax.stop_gradient(2 * most + 1)
    return jnp.where(x > bound, bound, jnp.where(x < -bound, -bound, x))


def _by_size(fn: Any, most: Any, unknowns: Unknowns) -> Unknowns:
    """`fn(x, the most that x can be)` for each array, given the most that a count can."""
    pairs = zip(unknowns, (most, 1.0), strict=True)
    return Unknowns(*(None if x is None else fn(x, most) for x, most in pairs))
