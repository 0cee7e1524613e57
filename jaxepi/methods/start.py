"""Reading and checking `init`, before anyone is placed."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.arrays import as_float, as_people, count_limit, is_traced, on_host
from jaxepi._numerics.autodiff import refuse_gradient
from jaxepi._numerics.faults import Faults, merge, require, require_non_negative
from jaxepi._numerics.guards import epsilon
from jaxepi.methods.people import by_state
from jaxepi.methods.state import State
from jaxepi.methods.times import slack
from jaxepi.models.layout import Layout
from jaxepi.models.model import Model, moves_of
from jaxepi.populations.base import AbstractPopulation

Amounts: TypeAlias = dict[str, Array]
Start: TypeAlias = Amounts | State

_ANEW = "Start from a dict instead, such as {s: state.detail(s)} over the states."


def read_start(
    init: Any, layout: Layout, population: AbstractPopulation, whole: bool
) -> Start:
    """`init` with arrays for values, once its names and shapes are seen to fit."""
    if isinstance(init, State):
        _check_state(init, layout, population)
        return init
    if not isinstance(init, Mapping):
        raise TypeError(
            f'init is a {type(init).__name__}. Pass a dict such as {{"I": 1}}, or the '
            "`final` state of an earlier run."
        )
    return {
        layout.known(state): _read_amount(amount, _name(state), population, whole)
        for state, amount in init.items()
    }


def check_shape(x: Any, name: str, population: AbstractPopulation) -> None:
    """Refuse what NumPy might broadcast by accident."""
    if x.shape not in ((), population.shape):
        either = (
            f", or an array of shape {population.shape}" if population.shape else ""
        )
        raise ValueError(
            f"{name} has shape {x.shape}. For this {type(population).__name__}, pass "
            f"one number{either}. To try many values, use jax.vmap."
        )


def require_whole(x: Array, name: str) -> Faults:
    """A fault unless a stochastic method can count `x` people exactly."""
    return merge(
        require(
            x == jnp.floor(x),
            x,
            f"{name} is <value>, but this method counts whole people. Pass a "
            "whole number, or use ODE or Recurrence.",
        ),
        require(
            x.astype(float) < count_limit(),
            x,
            f"{name} is <value>, but counts are integers below {count_limit():,.0f}. "
            'Call jax.config.update("jax_enable_x64", True) first, or use ODE.',
        ),
    )


def refuse_whole_gradient(
    model: Model, population: AbstractPopulation, start: Start, method: str
) -> None:
    """Raise if a number of people is differentiated, for a method that counts them."""
    whole = [population._people(), *(move.count for move in moves_of(model))]
    if not isinstance(start, State):
        whole += [x for x in start.values() if not (population._individual and x.ndim)]
    refuse_gradient(
        whole,
        f"{method} counts whole people, so it has no gradient in a number of people. "
        "Differentiate in rates, chances or fractions, or use ODE or Recurrence.",
    )


def in_order(amounts: Amounts, layout: Layout, ndim: int) -> tuple[Amounts, Amounts]:
    """The amounts given for each site (`ndim` axes), and then the totals."""
    ordered = {s: amounts[s] for s in layout.states if s in amounts}
    at_sites = {s: x for s, x in ordered.items() if x.ndim == ndim}
    return at_sites, {s: x for s, x in ordered.items() if s not in at_sites}


def start_faults(
    start: Start,
    t0: Array,
    layout: Layout,
    population: AbstractPopulation,
    whole: bool,
) -> Faults:
    """Check that the people in `start` are the people of the population."""
    if isinstance(start, State):
        return _state_faults(start, t0, population)
    sizes = population._people()
    faults = [require_non_negative(x * 1, _name(s)) for s, x in start.items()]
    at_sites, totals = in_order(start, layout, sizes.ndim)
    if whole:
        counted = totals if population._individual else start
        faults += [require_whole(x * 1, _name(s)) for s, x in counted.items()]
        sizes, totals = sizes.astype(int), jax.tree.map(lambda x: x.astype(int), totals)
        if not population._individual:
            at_sites = jax.tree.map(lambda x: x.astype(int), at_sites)
    exact = whole and all(x.dtype.kind != "f" for x in at_sites.values())
    rounding = 0 if exact else 2.0**-20 if population._individual else 4 * epsilon()
    room = sizes if exact else sizes.astype(float)
    why = (
        "a node would be in two states at once. Give each chances that sum to 1 or less"
        if population._individual
        else "more people than there are left to place. Lower it, or raise the size"
    )
    for state, x in at_sites.items():
        message = f"{_name(state)} holds <value>: {why}."
        faults.append(require(x - room <= rounding * sizes, x * 1, message))
        room = room - x
    room, spare = room.sum(), rounding * sizes.sum(dtype=room.dtype)
    for state, x in totals.items():
        message = (
            f"{_name(state)} is <value>: more people than there are left. Lower it."
        )
        faults.append(require(x - room <= spare, x * 1, message))
        room = room - x
    if (first := layout.states[0]) in start:
        message = (
            f'init leaves <value> people without a state. Leave out "{first}", which '
            "takes everyone else, or make the numbers add up to the population."
        )
        faults.append(require(room <= spare, room, message))
    return merge(*faults)


def _name(state: str) -> str:
    return f'init["{state}"]'


def _read_amount(
    amount: Any, name: str, population: AbstractPopulation, whole: bool
) -> Array:
    read = as_people if whole else as_float
    if isinstance(amount, Mapping):
        x = jnp.zeros(population.shape, int if whole else float)
        if amount:
            where = zip(*map(population._sites.index, amount), strict=True)
            values = read(list(amount.values()), name)
            x = x.astype(values.dtype).at[tuple(map(jnp.array, where))].set(values)
        return x
    x = jnp.asarray(amount) if is_traced(amount) else on_host(amount, name)
    check_shape(x, name, population)
    return jnp.asarray(x) if whole and x.dtype == bool and x.ndim else read(x, name)


def _check_state(state: State, layout: Layout, population: AbstractPopulation) -> None:
    def describe(layout: Layout) -> dict[str, int]:
        return dict(zip(layout.states, layout.stages, strict=True))

    if (state._layout.states, state._layout.stages) != (layout.states, layout.stages):
        raise ValueError(
            f"init has the states and stages {describe(state._layout)}, but the model "
            f"has {describe(layout)}. {_ANEW}"
        )
    ours, theirs = population._sites, state._sites
    named = ours.labels and theirs.labels
    if (ours.shape, ours.grid) != (theirs.shape, theirs.grid) or (
        named and ours.labels != theirs.labels
    ):
        raise ValueError(
            f"init is for a population of shape {theirs.shape}, whose sites are not "
            f"those of this one, of shape {ours.shape}. Use the same sites and grid."
        )


def check_sampled(state: State, population: AbstractPopulation) -> None:
    """Refuse a state that does not hold this population's whole people."""
    expected = jax.tree.leaves(state._people)[0].dtype.kind == "f"
    if expected or isinstance(state._people, dict) == population._individual:
        raise ValueError(f"init was not sampled on this kind of population. {_ANEW}")


def _state_faults(state: State, t0: Array, population: AbstractPopulation) -> Faults:
    faults = require(
        abs(t0 - state.t) <= slack(t0, state.t, state._clock.origin),
        state.t,
        "init is a state at t = <value>, but ts starts elsewhere. Start ts at that time.",
    )
    if not isinstance(state._people, dict):
        return faults
    held = sum(by_state(state._people, state._layout).values(), jnp.zeros((), int))
    sizes = population._people()
    same = (
        held == sizes if held.dtype.kind == "i" else abs(held - sizes) <= 1e-3 * sizes
    )
    message = (
        "init holds <value> people where the population has another number. Go on in a "
        "population of the same size."
    )
    return merge(faults, require(same, held, message))
