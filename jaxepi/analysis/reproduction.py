"""The reproduction number, by the next-generation matrix."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import Faults, enforce, for_each, merge, require
from jaxepi._numerics.functions import Force
from jaxepi._numerics.guards import divide
from jaxepi._numerics.rows import sum_into, take, with_axes
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi.analysis.balance import balanced
from jaxepi.analysis.equilibrium import vector_faults
from jaxepi.analysis.frozen import frozen, read_frozen
from jaxepi.analysis.generations import largest_root
from jaxepi.methods.shared.dynamics import own_force
from jaxepi.methods.shared.method import AbstractMethod, Init, Setting
from jaxepi.models.memory import Memory
from jaxepi.models.model import Model, cases_of
from jaxepi.models.stacks import Stack
from jaxepi.populations.base import AbstractPopulation


@quiet_about_nan
def r0(
    model: Model,
    population: AbstractPopulation,
    init: Init | None = None,
    *,
    t: ArrayLike | None = None,
    method: AbstractMethod | None = None,
) -> Float[Array, ""]:
    """The basic reproduction number: how many people a typical case infects.

    It is the spectral radius of the next-generation matrix F inv(V), where F holds the
    rates of new infections and V those of all other changes among the infected.

    It is differentiable, and infinite if a case can stay infectious for good. Where a
    model can be read in two ways, it asks for `Model(..., infected=[...])`.

    Args:
        model: the disease. Its rates and the contacts are held as they are at time `t`.
        population: who meets whom.
        init: who is not susceptible, as for `simulate`. By default nobody is; or, if the
            model has arrivals or travel, all are at the disease-free equilibrium. So they
            are if it names only reservoirs. With `run.final` this gives the effective
            reproduction number at that point.
        t: the time; by default that of `init` if it is a state, or else 0.
        method: one with a `dt` gives R0 for its steps. The default is the method that led
            to `init`, if that is a state; or else continuous time, or steps of 1 if the
            model has `Prob`, `After` or `Threshold`. Among individuals it must be `ODE` or
            `Recurrence`, and the result is the threshold of their mean-field equations.

    Examples:
        >>> model, town = je.SIR(0.3, 0.1), je.WellMixed(1000)
        >>> print(f"{je.r0(model, town):.1f}, {je.r0(model, town, {'R': 500}):.1f}")
        3.0, 1.5

    References:
        Diekmann, Heesterbeek and Roberts, "The construction of next-generation matrices
        for compartmental epidemic models".
    """
    setting, when, dt = read_frozen("r0", model, population, init, t, method)
    given = setting.start if isinstance(setting.start, dict) else None
    settle = init is None or bool(given and {*given} <= {*model.reservoirs})
    return enforce(*reproduction_number(setting, when, dt, settle))


@compiled
def reproduction_number(
    setting: Setting,
    t: Array,
    dt: float | None,
    settle: bool,
    memory: Memory | None = None,
) -> tuple[Array, Faults]:
    """With `settle`, at the disease-free equilibrium, and not at the setting's start."""
    setting = setting.converted()
    held, counts = frozen(setting, t, dt, memory)
    cases = cases_of(setting.model).certain("r0")
    dynamics, table, layout = held.dynamics, held.dynamics.table, setting.layout
    faults = setting.faults(dynamics, False)
    infected = layout.stages_in(*cases.infected)
    sources, targets, pairs, _ = table.columns
    renewed = (sources == len(counts)) & ~np.isin(targets, infected)
    if settle and (renewed.any() or table.routed):
        faults = merge(faults, dynamics.faults(held.values(counts)))
        counts, failed = balanced(setting, t, dt, cases.infected, False, False)
        faults = merge(faults, failed)
    others = np.setdiff1d(np.arange(len(counts)), infected)
    healthy = sum_into(len(counts), (others, take(counts, others)))
    zero = take(counts, infected) * 0
    # Rates are read just above zero cases, past guards such as max(I, 0).
    few = lax.stop_gradient(jnp.minimum(1e-9 * counts.sum(), 1e-6)) / max(zero.size, 1)

    def with_cases(x: Array) -> Array:
        return healthy + sum_into(len(counts), (infected, x))

    def values_at(x: Array) -> list[Array]:
        return held.values(with_cases(x + few))

    fixed = values_at(take(counts, infected))
    faults = merge(faults, dynamics.faults(fixed), vector_faults(held, counts))
    faults = merge(
        faults,
        *(_slope_faults(s, dynamics.living(counts)) for s in table.stacks if s.force),
    )
    new = np.isin(pairs, [layout.pair_index(*pair) for pair in cases.infections])
    if not new.any():
        return jnp.zeros(()), faults
    least, slopes = jax.jvp(values_at, (zero,), (take(counts, infected),))
    # The force of infection divides by all who live, infected or not.
    sized = held._replace(dynamics=dynamics.among(counts))

    def own(x: Array) -> Array:
        """The rows that cases take themselves, and their births and shedding."""
        people = sum_into(len(counts), (infected, x))
        at_risk = table.at_risk(people) - table.at_risk(0 * people)
        return at_risk * sized.per_person(healthy, fixed)

    def caused(x: Array) -> Array:
        """Those that the healthy take because of them."""
        values, now = list(fixed), values_at(x)
        for i, stack in enumerate(table.stacks):
            if stack.schedules.responds and not stack.rules[0].by:
                # It is the force of infection, and is held at its present size for a case.
                rises = slopes[i] > 1e-3 * least[i]
                scale = jnp.where(rises, divide(fixed[i] - least[i], slopes[i]), 1)
                values[i] = least[i] + scale * (now[i] - least[i])
        return table.at_risk(healthy) * sized.per_person(with_cases(x), values)

    def entering(moved: Array, rows: np.ndarray) -> Array:
        return take(held.arrivals(moved * with_axes(rows, moved.ndim), fixed), infected)

    _, cause = jax.linearize(caused, zero)
    routed = np.isin(
        np.arange(len(new)), [k for i in table.routed for k in table.stacks[i].rows]
    )
    born, reaching = sources == len(counts), np.isin(targets, infected) & ~new
    passed = reaching & np.isin(sources, others)  # To a reservoir that holds no cases.

    def progress(x: Array) -> Array:
        leaving = take(table.departures(own(x)), infected)
        return entering(own(x), ~new & ~born & ~routed) - leaving

    def carry(x: Array) -> Array:
        return entering(own(x), reaching & (born | routed)) + entering(cause(x), passed)

    def infect(x: Array) -> Array:
        return entering(cause(x) + own(x) * with_axes(born, x.ndim), new)

    carries = (reaching & (born | routed | passed)).any()
    maps = (_hoisted(f, zero) for f in (progress, infect, *[carry] * bool(carries)))
    value, failed = largest_root(zero, *maps)
    return value, merge(faults, failed)


def _slope_faults(stack: Stack, sizes: Array) -> Faults:
    def check(force: Force, name: str) -> Faults:
        def slope(x: float) -> Array:
            at = functools.partial(own_force, force, sizes=sizes, signed=True)
            return jax.jvp(at, (0 * sizes + x,), (0 * sizes + 1,))[1]

        message = (
            f"force of {name} has no finite slope at zero cases, so R0 is not defined. Add "
            "imports within the power, as in (I + 1) ** alpha."
        )
        return require(slope(0.0) <= 1.01 * slope(1e-12) + 1e-30, sizes, message)

    return for_each([rule.name for rule in stack.rules], check, stack.force)


def _hoisted(linear: Callable[[Array], Array], zero: Array) -> Callable[[Array], Array]:
    """The same map, as a pytree whose leaves are all that it depends on."""
    return jax.linearize(linear, zero)[1]
