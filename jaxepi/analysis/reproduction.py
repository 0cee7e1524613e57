"""The reproduction number, by the next-generation matrix."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.closures import explicit, with_programs
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.faults import Faults, enforce, merge
from jaxepi._numerics.schedules import value_at
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.spectral import spectral_radius
from jaxepi.methods.base import AbstractMethod, Init, check_setting
from jaxepi.methods.checks import moment_faults, schedules_of, setting_faults
from jaxepi.methods.exits import Moment
from jaxepi.methods.ode.method import ODE
from jaxepi.methods.people import Counts
from jaxepi.methods.recurrence import Recurrence
from jaxepi.methods.start import Start, read_start, start_faults
from jaxepi.methods.state import State
from jaxepi.methods.systems import independent
from jaxepi.models.model import Model, layout_of, rules_of
from jaxepi.models.rates import After, Prob
from jaxepi.models.transitions import Threshold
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
    real secondary cases, since those use up their neighbours.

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
        stepped = isinstance(model, Model) and any(
            isinstance(rule, Threshold) or isinstance(rule.rate, Prob | After)
            for rule in rules_of(model)
        )
        method = Recurrence() if stepped else ODE()
    check_setting(model, population, method)
    start = read_start(
        {} if init is None else init, layout_of(model), population, False
    )
    when = as_float(getattr(start, "t", 0.0) if t is None else t, "t")
    if when.ndim or jnp.ndim(getattr(start, "t", 0.0)):
        raise ValueError("r0 takes one time and one state. For many, use jax.vmap.")
    if population._exchange(model.states):
        raise ValueError("r0 would ignore the Lattice's migration. Leave it at 0.")
    if getattr(method, "closure", None) == "pair":
        raise ValueError('r0 takes sites as independent. Leave out closure="pair".')
    setting = with_programs((model, population), model.states)
    return enforce(*_r0(*setting, start, when, method._dt))


@compiled
def _r0(
    model: Model,
    population: AbstractPopulation,
    start: Start,
    t: Array,
    dt: float | None,
) -> tuple[Array, Faults]:
    model, population = explicit((model, population), model.states)
    layout = layout_of(model)
    rules, infected = rules_of(model), layout.infected
    faults = merge(
        setting_faults(model, population, False),
        start_faults(
            start, start.t if isinstance(start, State) else t, layout, population, False
        ),
    )
    counts = independent.place(start, layout, population)
    totals = {state: x.sum() for state, x in counts.items()}
    values = [value_at(s, t, totals) for _, s in schedules_of(rules, population)]
    faults = merge(faults, moment_faults(rules, values, population))
    values, contacts = values[: len(rules)], population._at(values[len(rules) :])
    entries = tuple(dict.fromkeys(b for _, b in layout.infections if b in infected))
    if not entries:
        return jnp.zeros(()), faults
    nobody = {s: jnp.zeros_like(x) if s in infected else x for s, x in counts.items()}

    def per_person(cases: Counts) -> dict:
        moment = Moment(rules, values, contacts, layout, nobody | cases)
        if dt is None:
            return moment.hazards()
        return {state: chances.exits for state, chances in moment.chances(dt).items()}

    def unpack(x: Array) -> Counts:
        """Counts of the infected states, from their stages in a row."""
        ends = [
            sum(len(nobody[s]) for s in infected[: i + 1]) for i in range(len(infected))
        ]
        return dict(zip(infected, jnp.split(x, ends[:-1]), strict=True))

    def progress(x: Array) -> Array:
        exits = {s: x for s, x in per_person({}).items() if s in infected}
        change, _ = independent.change(nobody | unpack(x), exits)
        return jnp.concat([change[s] for s in infected])

    def new_cases(x: Array) -> Array:
        exits = per_person(unpack(x))
        new = {s: jnp.zeros_like(nobody[s]) for s in infected}
        for source, target in layout.infections:
            if target in infected and target in exits.get(source, {}):
                flow = (nobody[source] * exits[source][target]).sum(0)
                new[target] = new[target].at[0].add(flow)
        return jnp.concat([new[s] for s in infected])

    zero = jnp.concat([nobody[s] for s in infected])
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
    # A stage is a trap if no path leads from it out of infection.
    leaks = v.sum(-2) > 1e-6 * jnp.diagonal(v, axis1=-2, axis2=-1)
    for _ in range(stages - 1):
        leaks = leaks | ((v < 0) & leaks[..., :, None]).any(-2)

    # Traps get a slow leak. If they matter, the result follows the leak's rate.
    def radius(leak: Array) -> tuple[Array, Faults]:
        stay = jnp.linalg.inv(v + eye * jnp.where(leaks, 0, leak)[..., None])
        return spectral_radius(
            lambda x: infect(
                jnp.einsum("...ab,b...->a...", stay, x, precision="highest")
            ),
            zero.shape,
        )

    (slow, value), faults = jax.vmap(radius)(jnp.array([1e-9, 1.0]))
    return jnp.where(slow > value * (1 + 1e-3), jnp.inf, value), faults
