"""Checking that a model's numbers make sense on a population."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.arrays import as_size
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import (
    Faults,
    deferred,
    for_each,
    merge,
    raise_known,
    require,
    require_non_negative,
)
from jaxepi._numerics.functions import Force
from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.rows import with_axes_last
from jaxepi.methods.shared.dynamics import Dynamics, own_force
from jaxepi.methods.shared.start import require_whole
from jaxepi.models.layout import Layout
from jaxepi.models.model import Model, flows_of, noises_of
from jaxepi.models.table import Table
from jaxepi.models.timing import stay_faults
from jaxepi.populations.neighbours import LARGEST_THRESHOLD
from jaxepi.populations.structure import AbstractMixing


def fixed_faults(dynamics: Dynamics, whole: bool) -> Faults:
    """Check whatever does not change during a run."""
    table, mixing = dynamics.table, dynamics.mixing
    faults = [mixing.faults(), table.faults()]
    if whole and not mixing.individuals:
        sizes = mixing.people(), mixing.people().sum(dtype=float)
        faults += [require_whole(x, "The population's size") for x in sizes]
    for moves in table.pulses:
        kind = "count" if moves.counted else "fraction"
        names = [f"{kind} of {rule.name}" for rule in moves.rules]
        mixing.sites.check_shape(moves.amounts.shape[1:], names[0], not moves.counted)
        if whole and moves.counted:
            faults.append(for_each(names, require_whole, moves.amounts))
    for names, x in (pair for s in table.stacks for pair in s.named_weights()):
        mixing.sites.check_shape(x.shape[1:], names[0], rate=True)
    return merge(*faults, merge() if whole else threshold_faults(dynamics))


def force_faults(dynamics: Dynamics) -> Faults:
    """Try each force that a user wrote, from nobody infectious to everybody."""
    sizes = dynamics.mixing.people().astype(float)

    def check(force: Force, name: str) -> Faults:
        dynamics.mixing.sites.check_shape(jnp.shape(force.fn(sizes, sizes)), name, True)
        tried = with_axes_last(jnp.array([0, *np.logspace(-7, 0, 15)]), 1 + sizes.ndim)
        x = jax.vmap(lambda n: own_force(force, n, sizes, False))(
            jnp.ceil(tried * sizes)
        )
        return require_non_negative(x, f"A value of {name}")

    stacks = [s for s in dynamics.table.stacks if s.force]
    names = [[f"force of {rule.name}" for rule in s.rules] for s in stacks]
    return merge(
        *(for_each(n, check, s.force) for n, s in zip(names, stacks, strict=True))
    )


def read_cap(cap: Any) -> int | None:
    return None if cap is None else as_size(cap, "cap")


def check_sites(model: Model, layout: Layout, mixing: AbstractMixing) -> None:
    """Refuse a layer that is not there; and what needs groups, among individuals."""
    for flow in flows_of(model)[0]:
        mixing.through(flow.rule.layers)
        if flow.force and mixing.individuals:
            raise ValueError(
                f"force of {flow.rule.name} is a function of a group's counts, and each "
                "site here is one person. Use WellMixed, Groups or Strata."
            )
    if layout.is_open and mixing.individuals:
        first, last = layout.living[0], layout.living[-1]
        raise ValueError(
            "Each site of this population holds one person for good, so it has no Birth, "
            "Inflow, Death, Travel or reservoirs. Use WellMixed, Groups or Strata. Or let "
            "a newborn take the place of each who dies, by a transition to the first state "
            f'from every other, as in Transition("{last}", "{first}", mu).'
        )


def repeated_move_faults(table: Table, clock: Clock, dt: float) -> Faults:
    """A step makes each move once at most."""

    def check(at: Array, name: str) -> Faults:
        at = jnp.sort(lax.stop_gradient(at))
        message = (
            f"{name} has two times in the step that holds t = <value>. Take a shorter dt, "
            "or declare a Move for each."
        )
        return require(jnp.diff(jnp.floor(clock.position(at, dt))) > 0, at[1:], message)

    many = (p for p in table.pulses if p.at.shape[1] > 1)
    return merge(*(for_each([r.name for r in p.rules], check, p.at) for p in many))


def blurred_time_faults(dynamics: Dynamics, ts: Array) -> Faults:
    """A user's function gets the calendar's time, which must resolve the saved times."""
    gap = (ts[-1] - ts[0]) / max(len(ts) - 1, 1)
    fine = (len(ts) < 2) | (epsilon() * abs(ts).max() < 0.1 * gap)
    timed = (s.names[0] for s in dynamics.schedules if s.is_function and not s.steady)
    message = (
        "is a function of time, and near t = <value> float32 is too coarse for it. Count "
        "time from the start of the run, use Steps or Knots, or enable jax_enable_x64."
    )
    return merge(*(require(fine, ts[0], f"{name} {message}") for name in timed))


def threshold_faults(dynamics: Dynamics) -> Faults:
    """For methods that find the chance of enough neighbours by `at_least`."""

    def check(number: Any, name: str) -> Faults:
        most = LARGEST_THRESHOLD
        message = (
            f"{name} is <value>, but this method counts only to {most} neighbours."
        )
        return require(number <= most, number, f"{message} Use Chain.")

    crowded = dynamics.mixing.most_neighbours() > LARGEST_THRESHOLD
    stacks = [s for s in dynamics.table.stacks if crowded and s.rules[0].threshold]
    return merge(*(for_each(s.schedules.names, check, s.rate.value) for s in stacks))


def check_time(model: Model, mixing: AbstractMixing, name: str, dt: Any) -> None:
    """Refuse what has no meaning in the method's kind of time."""
    if mixing.exchange(model.states) and dt is not None:
        raise ValueError(
            f"Lattice has a migration, which is a rate in continuous time, and {name} "
            "takes steps. Use Gillespie or ODE, or leave the migration at 0."
        )
    for flow in flows_of(model)[0] if dt is None else ():
        if flow.rate.per_step and not (
            flow.ages or (flow.is_stay and mixing.asynchronous)
        ):
            instead = "an Erlang stay" if flow.is_stay else "a rate"
            raise ValueError(
                f"{flow.rule.name} uses {type(flow.rate).__name__}, which counts in steps, "
                f"and {name} has none. Use Recurrence or Chain, or give it {instead}."
            )


def check_noise(model: Model, name: str, dt: float | None) -> None:
    """Refuse a noise that would not hold for whole steps."""
    for label, noise in noises_of(model):
        steps = noise.dt / dt if noise.dt and dt else 1
        if abs(steps - round(steps)) > 1e-6 * steps:
            raise ValueError(
                f"dt of {label} is {noise.dt:g}, and {name} takes steps of {dt:g}. Make "
                "it a multiple of those, or leave it out."
            )


def check_noise_shapes(layout: Layout, mixing: AbstractMixing) -> None:
    for name, shape in zip(layout.noises, layout.noise_shapes, strict=True):
        if shape and mixing.individuals:
            raise ValueError(
                f"sigma of {name} has shape {shape}, and each site here is one person. "
                "Pass one number, or use Groups or Strata."
            )
        mixing.sites.check_shape(shape, f"sigma of {name}", rate=True)


def law_faults(model: Model) -> Faults:
    """Refuse a `Stay` that its stages do not follow: now, if that is known already."""
    faults = deferred(stay_faults(model))
    raise_known(faults)
    return faults
