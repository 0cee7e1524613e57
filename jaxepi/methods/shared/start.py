"""Reading and checking `init`, before anyone is placed."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.arrays import as_float, as_people, count_limit, is_traced, on_host
from jaxepi._numerics.autodiff import refuse_gradient
from jaxepi._numerics.axes import require_known_order
from jaxepi._numerics.faults import (
    Faults,
    for_each,
    merge,
    require,
    require_non_negative,
)
from jaxepi._numerics.guards import epsilon, is_float32
from jaxepi._numerics.labels import read_labelled, split_table
from jaxepi._numerics.rows import scan_rows, take
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import is_coded
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.methods.shared.times import slack
from jaxepi.models.layout import Layout
from jaxepi.models.memory import Memory
from jaxepi.models.table import Table
from jaxepi.populations.sites import Sites
from jaxepi.populations.structure import AbstractMixing

Amounts: TypeAlias = dict[str, Array]
Start: TypeAlias = Amounts | State

_ANEW = "Start from a dict instead, such as {s: state.detail(s)} over the states."


def read_start(init: Any, layout: Layout, mixing: AbstractMixing, whole: bool) -> Start:
    """`init` with arrays for values, once its names and shapes are seen to fit."""
    if isinstance(init, State):
        _check_state(init, layout, mixing.sites)
        return init
    if not isinstance(init, Mapping) and not hasattr(init, "axes"):
        raise TypeError(
            f'init is a {type(init).__name__}. Pass a dict such as {{"I": 1}}, or the '
            "`final` state of an earlier run."
        )
    given = ((layout.states[layout.index(s)], x) for s, x in init.items())
    return {s: _read_amount(x, init_name(s), mixing.sites, whole) for s, x in given}


def init_name(state: str) -> str:
    return f'init["{state}"]'


def require_whole(x: Array, name: str) -> Faults:
    """A fault unless a stochastic method can count `x` people exactly."""
    part = (
        f"{name} is <value>, but this method counts whole people. Pass a whole number, as "
        "jnp.round gives, or use ODE or Recurrence."
    )
    large = (
        f"{name} is <value>, but counts are integers below {count_limit():,.0f}. "
        'Call jax.config.update("jax_enable_x64", True) first, or use ODE.'
    )
    fits = x.astype(float) < count_limit()
    return merge(require(x == jnp.floor(x), x, part), require(fits, x, large))


def refuse_whole_gradient(dynamics: Dynamics, start: Start, method: str) -> None:
    """Raise if a number of people is differentiated, for a method that counts them."""
    mixing, pulses = dynamics.mixing, dynamics.table.pulses
    whole = [mixing.people(), *(moves.amounts for moves in pulses if moves.counted)]
    if not isinstance(start, State):
        whole += [x for x in start.values() if not (mixing.individuals and x.ndim)]
    refuse_gradient(
        whole,
        f"{method} counts whole people, so it has no gradient in a number of people. "
        "Differentiate in rates, chances or fractions, or use ODE or Recurrence.",
    )


def arrays_and_totals(
    amounts: Amounts, layout: Layout, ndim: int
) -> tuple[Amounts, Amounts]:
    """The amounts of people given for each site (`ndim` axes), and then the totals."""
    ordered = {s: amounts[s] for s in layout.living if s in amounts}
    arrays = {s: x for s, x in ordered.items() if x.ndim == ndim}
    return arrays, {s: x for s, x in ordered.items() if s not in arrays}


def in_reservoirs(amounts: Amounts, layout: Layout) -> Amounts:
    return {s: amounts[s] for s in layout.reservoirs if s in amounts}


def first_memory(start: Start, table: Table) -> Memory | None:
    """Before the switches have seen the first people. It is carried over by name."""
    fresh = table.first_memory
    if fresh is None or not isinstance(start, State) or not parts_of(start).memory:
        return fresh
    parts: Any = parts_of(start)
    ours, theirs = (
        (x.switches, x.switches, [(*s, s[0] in x.drifts) for s in x.noise_entries])
        for x in (table.layout, parts.layout)
    )

    def carried(new: Any, old: Any, names: Any, earlier: Any) -> Any:
        if new is None or old is None:
            return new
        new = jnp.broadcast_to(new, (len(new), *old.shape[1:]))
        return take(
            jnp.concat([old, new]), [[*earlier, *names].index(s) for s in names]
        )

    return Memory(*map(carried, fresh, parts.memory, ours, theirs))


def size_faults(counts: Array, whole: bool) -> Faults:
    """Check the number of people and all else that is counted, in floats."""
    wider = 'call jax.config.update("jax_enable_x64", True) first'
    remedy = "See that deaths keep up with births, or end the run sooner"
    remedy += f", or {wider}" * (counts.dtype == jnp.float32)
    most = largest_count(whole)
    message = (
        f"The population reaches <value>, which is too many to count in "
        f"{jnp.result_type(int if whole else float)}. {remedy}."
    )
    return require(~(counts >= most), counts, message)


def largest_count(whole: bool = False) -> float:
    """The most that an integer may count, or a float whose double can still be squared."""
    if whole:
        return count_limit() * (1 - 2**-9)
    return 1e18 if is_float32() else 1e150


def stacked(amounts: Amounts, shape: tuple[int, ...], dtype: Any) -> Array:
    rows = [jnp.broadcast_to(x.astype(dtype), shape) for x in amounts.values()]
    return jnp.stack(rows) if rows else jnp.zeros((0, *shape), dtype)


def start_faults(start: Start, t0: Array, dynamics: Dynamics, whole: bool) -> Faults:
    """Check that the people in `start` are the people of the population."""
    layout, mixing = dynamics.table.layout, dynamics.mixing
    if isinstance(start, State):
        return _state_faults(start, t0, dynamics)
    sizes, faults = mixing.people(), []
    for state, x in start.items():
        mixing.sites.check_shape(x.shape, init_name(state))
    for state, x in (stocks := in_reservoirs(start, layout)).items():
        faults.append(require_non_negative(x, init_name(state)))
        faults += [require_whole(x, init_name(state))] if whole else []
    if stocks:
        everything = sum(x.sum(dtype=float) for x in (sizes, *stocks.values()))
        faults.append(size_faults(jnp.asarray(everything), whole))
    arrays, totals = arrays_and_totals(start, layout, sizes.ndim)
    chances = mixing.individuals and any(x.dtype.kind == "f" for x in arrays.values())
    kind = int if whole and not chances else float
    rounding = 0 if kind is int else 2.0**-20 if mixing.individuals else 4 * epsilon()
    why = "more people than there are left to place. Lower it, or raise the size"
    if mixing.individuals:
        why = (
            "a node would be in two states at once. Give chances that sum to 1 or less"
        )

    def fit(given: Amounts, room: Array, counted: bool, spare: Any, text: str) -> Array:
        def check(x: Array, room: Array, name: str) -> Faults:
            whole = require_whole(x, name) if counted else merge()
            fits = require(x.astype(kind) - room <= spare, x, f"{name} {text}")
            return merge(require_non_negative(x, name), whole, fits)

        if given:
            narrowest = jnp.result_type("int8", *(x.dtype for x in given.values()))
            xs = stacked(given, room.shape, narrowest)
            rows = stacked(given, room.shape, kind)
            room, before = scan_rows(lambda room, x: (room - x, room), room, rows)
            faults.append(for_each([*map(init_name, given)], check, xs, before))
        return room

    counted, spare = whole and not mixing.individuals, rounding * sizes.sum(dtype=float)
    text = f"holds <value>: {why}."
    room = fit(arrays, sizes.astype(kind), counted, rounding * sizes, text)
    text = "is <value>: more people than there are left. Lower it."
    room = fit(totals, room.sum(), whole, spare, text)
    if (first := layout.states[0]) in start:
        message = (
            f'init leaves <value> people without a state. Leave out "{first}", which '
            "takes everyone else, or make the numbers add up to the population."
        )
        faults.append(require(room <= spare, room, message))
    return merge(*faults)


def _read_amount(amount: Any, name: str, sites: Sites, whole: bool) -> Array:
    if isinstance(amount, list | tuple | set) and any(
        isinstance(y, str) for y in amount
    ):
        raise TypeError(
            f"{name} is {amount!r:.80}. To name people, pass {{name: 1, ...}}."
        )
    number = as_people if whole else as_float

    def read(x: Any, name: str) -> Array:
        x = jnp.asarray(x) if is_traced(x) else on_host(x, name)
        if not (sites.labels or sites.strata) or split_table(amount, name)[2] is None:
            sites.check_shape(x.shape, name)
        if split_table(amount, name)[2] is None:
            require_known_order(x, sites.axes, name)
        is_mask = whole and x.dtype == bool and x.ndim
        return jnp.asarray(x) if is_mask else number(x, name)

    if not isinstance(amount, Mapping):
        return read_labelled(amount, name, read)
    if sites.strata and any(isinstance(row, Mapping) for row in amount.values()):
        amount = {(a, b): x for a, row in amount.items() for b, x in row.items()}
    x = jnp.zeros(sites.shape, int if whole else float)
    if amount:
        where = zip(*map(sites.index, amount), strict=True)
        values = number(list(amount.values()), name)
        x = x.astype(values.dtype).at[tuple(map(jnp.array, where))].set(values)
    return x


def _check_state(state: State, layout: Layout, ours: Sites) -> None:
    earlier, theirs = parts_of(state).layout, parts_of(state).sites
    a, b = (dict(zip(x.states, x.stages, strict=True)) for x in (earlier, layout))
    other_stages = list(a.items()) != list(b.items()) or (
        earlier.stays,
        earlier.stepwise,
    ) != (layout.stays, layout.stepwise)
    if other_stages and list(a) == list(b) and (earlier.stays or layout.stays):
        steps = [next((dt for _, dt in x.stays), None) for x in (earlier, layout)]
        raise ValueError(
            f"init has the stages {a} for dt={steps[0]}, and here each Stay is laid out "
            f"otherwise, as {b} for dt={steps[1]}. "
            "To go on, keep dt and the kind of method, and give each Stay its phases=. Or "
            "let all stays begin anew, from a dict such as {s: state.detail(s)}."
        )
    if other_stages:
        raise ValueError(
            f"init has the states and stages {a}, but the model has {b}. {_ANEW}"
        )
    renamed = ours.labels and theirs.labels and ours.labels != theirs.labels
    renamed = renamed or (
        ours.strata and theirs.strata and ours.strata != theirs.strata
    )
    if (ours.shape, ours.grid) != (theirs.shape, theirs.grid) or renamed:
        raise ValueError(
            f"init is for a population of shape {theirs.shape}, whose sites are not "
            f"those of this one, of shape {ours.shape}. Use the same sites and grid."
        )


def check_sampled(state: State, mixing: AbstractMixing) -> None:
    """Refuse a state that does not hold this population's whole people."""
    if parts_of(state).people.dtype.kind != ("u" if mixing.individuals else "i"):
        raise ValueError(f"init was not sampled on this kind of population. {_ANEW}")


def _state_faults(state: State, t0: Array, dynamics: Dynamics) -> Faults:
    people, origin = parts_of(state).people, parts_of(state).clock.origin
    message = "init is a state at t = <value>, but ts starts elsewhere. Start ts there."
    faults = require(abs(t0 - state.t) <= slack(t0, state.t, origin), state.t, message)
    if is_coded(people) or dynamics.table.layout.is_open:
        return faults
    present, sizes = people.sum(0), dynamics.mixing.people()
    same = abs(present - sizes) <= 1e-3 * sizes * (present.dtype.kind == "f")
    message = (
        "init holds <value> people where the population has another number. Go on in a "
        "population of the same size."
    )
    return merge(faults, require(same, present, message))
