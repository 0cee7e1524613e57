"""Checking that a model's numbers make sense on a population."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.arrays import as_size, is_traced
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.faults import Faults, for_each, merge, require
from jaxepi._numerics.schedules import known_values
from jaxepi._numerics.text import warn
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.start import require_whole
from jaxepi.models.layout import Layout
from jaxepi.models.model import Model, flows_of
from jaxepi.models.table import Table
from jaxepi.populations.neighbours import LARGEST_THRESHOLD
from jaxepi.populations.structure import AbstractMixing

_LONG_STEP = 0.376  # The rate times dt at which a stay is a fifth too long.
_DIVISORS = [n * 10**k for k in range(12) for n in (1, 2, 5)]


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


def read_cap(cap: Any) -> int | None:
    return None if cap is None else as_size(cap, "cap")


def check_sites(layout: Layout, mixing: AbstractMixing) -> None:
    """Refuse to add or remove people where each site holds just one."""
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
        if flow.rate.per_step and not (flow.is_stay and mixing.asynchronous):
            instead = "an Erlang stay" if flow.is_stay else "a rate"
            raise ValueError(
                f"{flow.rule.name} uses {type(flow.rate).__name__}, which counts in steps, "
                f"and {name} has none. Use Recurrence or Chain, or give it {instead}."
            )


def warn_of_long_steps(model: Model, name: str, dt: float | None) -> None:
    """A stage that is left at the rate r lasts x / (1 - exp(-x)) times too long in steps,
    where x = r dt. Only rates that are known before the run can be checked."""
    leaving: dict[Any, float] = {}
    for rule, rate, _, route in flows_of(model)[0] if dt else ():
        unknown = rule.by or rate.per_step or is_traced((rate.value, route))
        if rule.source and not unknown:
            known = np.asarray(known_values(rate.value)[0])
            if route and route.values is None and known.ndim > 1:
                known = known.sum(-1) - known.diagonal(0, -2, -1)
            fastest = float(known.max(initial=0)) * rate.stages
            if route and route.values is not None:
                fastest *= np.bincount(
                    route.links.starts, np.asarray(route.values), 1
                ).max()
            leaving[rule.source] = leaving.get(rule.source, 0) + fastest
    state = max(leaving, key=leaving.__getitem__, default=None)
    if dt and state and _LONG_STEP < (x := leaving[state] * dt) < math.inf:
        shorter = dt / next(n for n in _DIVISORS if x / n <= 0.1 or n == _DIVISORS[-1])
        warn(
            f"In steps of dt={dt:g}, a stay in {state} lasts {x / -math.expm1(-x):.3g} "
            f"times as long as its rates say, which changes R0 and the timing. Pass "
            f"{name}(dt={shorter:g}), or give chances per step by Prob."
        )
