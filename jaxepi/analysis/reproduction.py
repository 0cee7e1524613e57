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
    return enforce(
        *_r0(setting.replace(method=None).converted(with_programs), when, setting.dt)
    )


@compiled
def _r0(setting: Setting, t: Array, dt: float | None) -> tuple[Array, Faults]:
    setting = setting.converted()
    dynamics, cases = setting.dynamics(), cases_of(setting.model).certain("r0")
    table, layout = dynamics.table, dynamics.table.layout
    faults, recorder = setting.faults(dynamics, False), setting.recorder()
    counts, infected = place(setting.start, dynamics), layout.stages_in(*cases.infected)
    held = dynamics.values(recorder.totals(counts), lambda _, s, n: s.at(t, n))
    faults = merge(faults, dynamics.faults(held))
    sources, targets, pairs, _ = table.columns
    new = np.flatnonzero(
        np.isin(pairs, [layout.pair_index(*x) for x in cases.infections])
    )
    if not new.size:
        return jnp.zeros(()), faults
    others = np.setdiff1d(np.arange(len(counts)), infected)
    healthy = sum_into(len(counts), (others, take(counts, others)))

    def per_person(counts: Array, values: list[Array]) -> Array:
        amounts = dynamics.amounts(values, counts)
        if dt is None:
            return dynamics.hazards(amounts, counts)
        return dynamics.joined(amounts, dt, counts)[0]

    def progress(x: Array) -> Array:
        moved = table.at_risk(sum_into(len(counts), (infected, x))) * per_person(
            healthy, held
        )
        return take(table.arrivals(moved) - table.departures(moved), infected)

    def new_cases(x: Array) -> Array:
        # A rate that reads the cases, and needs no contact, is the force of infection.
        people = healthy + sum_into(len(counts), (infected, x))
        forces = [not stack.rules[0].by for stack in table.stacks]
        now = dynamics.values(recorder.totals(people), lambda _, s, n: s.at(t, n))
        values = [
            a if force else b for a, b, force in zip(now, held, forces, strict=False)
        ]
        moved = take(healthy, sources[new]) * take(
            per_person(people, values + held[len(values) :]), new
        )
        return take(sum_into(len(counts), (targets[new], moved)), infected)

    zero = take(healthy, infected)
    value, failed = _largest_root(progress, jax.linearize(new_cases, zero)[1], zero)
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
