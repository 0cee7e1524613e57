"""The reproduction number, by the next-generation matrix."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import Faults, enforce, merge
from jaxepi._numerics.functions import with_programs
from jaxepi._numerics.guards import divide
from jaxepi._numerics.rows import sum_into, take
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.spectral import spectral_radius
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.shared.method import AbstractMethod, Init, Setting, read_setting
from jaxepi.methods.shared.systems.mean_field import place
from jaxepi.methods.shared.times import Times
from jaxepi.models.model import Model, cases_of, flows_of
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
    """The people whom a typical case infects: the next-generation matrix's largest root.

    It is differentiable, and infinite if a case can stay infectious for good. On a
    graph it is the threshold of the mean-field equations, which is above the number of
    real secondary cases, since those use up their neighbours. Where a model can be read in
    two ways, it asks for `Model(..., infected=[...])`.

    Args:
        model: the disease. Its rates and the contacts are held as they are at time `t`.
        population: who meets whom.
        init: who is not susceptible, as for `simulate`; by default nobody. With
            `run.final` this gives the effective reproduction number at that point.
        t: the time; by default that of `init` if it is a state, or else 0.
        method: a discrete method gives R0 for steps of its `dt`. The default is
            continuous time, or steps of 1 if the model has `Prob`, `After` or `Threshold`.
    """
    if method is None:
        flows = flows_of(model)[0] if isinstance(model, Model) else ()
        stepped = any(x.rule.threshold or x.rate.per_step for x in flows)
        method = Recurrence() if stepped else ODE()
    since = as_float(getattr(init, "t", 0.0), "t")
    when = since if t is None else as_float(t, "t")
    if when.ndim or since.ndim:
        raise ValueError("r0 takes one time and one state. For many, use jax.vmap.")
    start = {} if init is None else init
    setting, _ = read_setting(
        method, model, population, start, Times(since[None]), False
    )
    if setting.mixing.exchange(model.states):
        raise ValueError("r0 would ignore the Lattice's migration. Leave it at 0.")
    if getattr(method, "closure", None) == "pair":
        raise ValueError('r0 takes sites as independent. Leave out closure="pair".')
    blank = setting.replace(method=None).converted(with_programs)  # Only dt matters.
    return enforce(*_r0(blank, when, setting.dt))


@compiled
def _r0(setting: Setting, t: Array, dt: float | None) -> tuple[Array, Faults]:
    setting = setting.converted()
    dynamics, cases = setting.dynamics(), cases_of(setting.model).certain("r0")
    table, layout = dynamics.table, dynamics.table.layout
    faults, recorder = setting.faults(dynamics, False), setting.recorder()
    counts, infected = place(setting.start, dynamics), layout.stages_in(*cases.infected)
    others = np.setdiff1d(np.arange(len(counts)), infected)
    healthy = sum_into(len(counts), (others, take(counts, others)))
    zero = take(counts, infected) * 0
    # Rates are read just above zero cases, past guards such as max(I, 0).
    few = lax.stop_gradient(jnp.minimum(1e-9 * counts.sum(), 1e-6)) / max(zero.size, 1)

    def with_cases(x: Array) -> Array:
        return healthy + sum_into(len(counts), (infected, x))

    def values_at(x: Array) -> list[Array]:
        return dynamics.values(
            recorder.totals(with_cases(x + few)), lambda _, s, n: s.at(t, n)
        )

    fixed = values_at(take(counts, infected))
    faults = merge(faults, dynamics.faults(fixed))
    _, targets, pairs, _ = table.columns
    infections = [layout.pair_index(*pair) for pair in cases.infections]
    new = np.flatnonzero(np.isin(pairs, infections))
    if not new.size:
        return jnp.zeros(()), faults
    least, slopes = jax.jvp(values_at, (zero,), (take(counts, infected),))

    def per_person(counts: Array, values: list[Array]) -> Array:
        amounts = dynamics.amounts(values, counts)
        if dt is None:
            return dynamics.hazards(amounts, counts)
        return dynamics.joined(amounts, dt, counts)[0]

    def progress(x: Array) -> Array:
        people = sum_into(len(counts), (infected, x))
        moved = table.at_risk(people) * per_person(healthy, fixed)
        return take(table.arrivals(moved) - table.departures(moved), infected)

    def new_cases(x: Array) -> Array:
        values, now = list(fixed), values_at(x)
        for i, stack in enumerate(table.stacks):
            if stack.schedules.responds and not stack.rules[0].by:
                # It is the force of infection, and is held at its present size for a case.
                rises = slopes[i] > 1e-3 * least[i]
                scale = jnp.where(rises, divide(fixed[i] - least[i], slopes[i]), 1)
                values[i] = least[i] + scale * (now[i] - least[i])
        moved = take(table.at_risk(healthy) * per_person(with_cases(x), values), new)
        return take(sum_into(len(counts), (targets[new], moved)), infected)

    _, infect = jax.linearize(new_cases, zero)
    value, failed = _largest_root(progress, infect, zero)
    return value, merge(faults, failed)


def _largest_root(
    progress: Callable[[Array], Array], infect: Callable[[Array], Array], zero: Array
) -> tuple[Array, Faults]:
    """The spectral radius of F V^-1. V acts within each site, and F between them."""
    stages = len(zero)
    eye = jnp.eye(stages)
    units = zero + eye.reshape(stages, stages, *(1,) * (zero.ndim - 1))
    v = -jnp.moveaxis(jax.vmap(progress, out_axes=1)(units), (0, 1), (-2, -1))
    # A stage is a trap if all paths from it lead back to it, and none out of infection.
    leaks = v.sum(-2) > 1e-6 * jnp.diagonal(v, axis1=-2, axis2=-1)
    paths = lax.fori_loop(
        0, stages.bit_length(), lambda _, x: x @ x, (v < 0) | (eye > 0)
    )
    traps = (~paths | (paths.mT & ~leaks[..., :, None])).all(-2)
    # Traps get a leak. If they matter, the result follows the time spent in them.
    stay = jnp.linalg.inv(v + eye * traps[..., None])

    def radius(longer: Array) -> tuple[Array, Faults]:
        scaled = stay * jnp.where(traps, longer, 1)[..., None]
        return spectral_radius(Partial(_next_generation, scaled, infect), zero.shape)

    (slow, value), faults = jax.vmap(radius)(jnp.array([1e9, 1.0]))
    return jnp.where(slow > value * (1 + 1e-3), jnp.inf, value), faults


def _next_generation(stay: Array, infect: Callable[[Array], Array], x: Array) -> Array:
    return infect(jnp.einsum("...ab,b...->a...", stay, x))
