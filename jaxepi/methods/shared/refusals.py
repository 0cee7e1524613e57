"""Refusing by name the derivatives that would be wrong, or zero though the input matters.

They are looked for in the model's own leaves. In the table of flows, a number that is
differentiated shares its array with others that are not.
"""

import itertools
from collections.abc import Iterator

import equinox as eqx
from jaxtyping import Array, PyTree

from jaxepi._numerics.autodiff import derivative_order, refuse_gradient
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import epsilon
from jaxepi._numerics.patterns import NO_DURATIONS, Periodic
from jaxepi._numerics.programs import Program, nodes_in
from jaxepi._numerics.rate_functions import Responsive
from jaxepi._numerics.schedules import Schedule, known_values
from jaxepi.methods.shared.start import Start
from jaxepi.methods.shared.state import State, parts_of
from jaxepi.methods.shared.times import Times
from jaxepi.models.flows import Rule
from jaxepi.models.layout import Layout
from jaxepi.models.model import Model, flows_of, switches_of
from jaxepi.populations.structure import AbstractMixing

_LEAST = 1e-12  # A smaller rate moves too few people to tell it from 0.


def refuse_times(times: Times, method: str) -> None:
    """For a method that takes a whole number of steps between two saved times."""
    refuse_gradient(
        times,
        f"{method} has no gradient in ts. Keep ts fixed and shift the times in the rates, "
        "or use ODE.",
    )


def refuse_move_times(model: Model, method: str) -> None:
    """For a method in which a move waits for a step, so that its effect is a staircase."""
    for move in flows_of(model)[1]:
        refuse_gradient(
            move.at,
            f"{method} has no gradient in the time of {move.rule.name}, since it makes the "
            "move at the start of a step. Use ODE, or compare runs at several times. To "
            "hold the time fixed, apply jax.lax.stop_gradient to it.",
        )


def refuse_switch_levels(model: Model, method: str) -> None:
    """For a method that does not find the instant at which a count passes a level."""
    for switch in switches_of(model):
        refuse_gradient(
            switch.numbers,
            f"{method} has no gradient in the levels or the duration of Switch "
            f"{switch.name}, since it sees the count only in steps. Use ODE, or compare "
            "runs at several levels. To hold them fixed, apply jax.lax.stop_gradient.",
        )


def refuse_hidden_jumps(tree: PyTree) -> None:
    """For numbers that only decide where a schedule jumps, as `day` does in `t < day`."""
    for pattern in nodes_in(tree, Periodic):
        refuse_gradient(pattern.durations, NO_DURATIONS)
    for program in nodes_in(tree, Program):
        refuse_gradient(
            [*itertools.compress(program.arrays, program.only_compared())],
            "A rate function only compares or rounds a number that is differentiated, as "
            "in jnp.where(t < day, a, b), so its slope would be 0. Use "
            "Steps([day], [a, b]) for a jump in time, or a Switch for one at a level. To "
            "hold the number fixed, apply jax.lax.stop_gradient to it.",
        )


def refuse_jumps_in_counts(tree: PyTree, layout: Layout) -> None:
    """For `ODE`. Any input may move the instant at which a count passes a function's level,
    and the solver does not know of that instant."""
    names = sorted(layout.states + layout.switches)
    for rate in nodes_in(tree, Responsive):
        for name in itertools.compress(names, rate.fn.only_compared()[-len(names) :]):
            if name in layout.states:
                refuse_gradient(
                    tree,
                    f'A Responsive jumps at a level of totals["{name}"], and a gradient '
                    "would miss how that instant moves. Declare a Switch for it.",
                )


def edge_faults(model: Model, mixing: AbstractMixing) -> Faults:
    """The derivatives that a mean field or an exact distribution cannot give."""
    sizes, faults = mixing.people(), []
    if eqx.is_inexact_array(sizes) and sizes.ndim:
        message = (
            "A group is empty, and there is no derivative in its size of <value>: its "
            "share of cases is 0 / 0. Give it a small size, such as 0.001."
        )
        faults.append(
            require((derivative_order(sizes) == 0) | (sizes > 0), sizes, message)
        )
    for flow in (x for x in flows_of(model)[0] if x.rule.by and x.rate.per_step):
        p = known_values(flow.rate.value)[0]
        message = (
            f"{flow.rule.rate_name} is the probability <value>, where rounding spoils a "
            "second derivative. Keep it at 0.999 or below."
        )
        faults.append(
            require((derivative_order(p) < 2) | (1 - p > 1000 * epsilon()), p, message)
        )
    return merge(*faults)


def arrival_faults(model: Model, sizes: Array) -> Faults:
    """Of an open model whose groups end with these sizes. The first to reach an empty group
    would meet only each other, which no derivative at zero people can follow."""
    flows, pulses = flows_of(model)
    if not any(x.rule.by for x in flows):
        return merge()
    ways = [
        x for x in (*flows, *pulses) if x.route or not (x.rule.source or x.rule.parents)
    ]
    message = (
        "A group stays empty, so there is no derivative in the rates at which people would "
        "reach it. Start those rates above 0, or give it some people."
    )
    return require((derivative_order(ways) == 0) | (sizes > 0), 0, message)


def pair_faults(model: Model) -> Faults:
    """The pair closure knows the neighbours of those at risk only while there are some. So
    it misses the first who would join them, and the last who would stay."""
    exposed = {flow.rule.source for flow in flows_of(model)[0] if flow.rule.by}
    reason = "the pair closure has no gradient there"
    return merge(
        *(
            _inside(
                x, name, reason, rule.target in exposed, top and rule.source in exposed
            )
            for rule, x, name, top in _rates_and_chances(model)
        )
    )


def score_faults(model: Model, start: Start, mixing: AbstractMixing) -> Faults:
    """The score sees only what can be drawn. At a chance of 0 or 1, that leaves out the
    very outcomes that a change would bring."""
    every = [x[1:] for x in _rates_and_chances(model)]
    if mixing.individuals and not isinstance(start, State):
        every += [(x, f'init["{s}"]', True) for s, x in start.items() if x.ndim]
    reason = "the score has no gradient at a chance of 0 or 1"
    faults = [_inside(x, name, reason, True, top) for x, name, top in every]
    if isinstance(start, State) and (tangents := parts_of(start).tangents):
        message = (
            "The score has no second derivative through a state that is carried on, since "
            "a policy may have read it. Draw the whole run by one call of simulate."
        )
        faults.append(require(derivative_order(tangents.score) < 2, 0, message))
    return merge(*faults)


def _rates_and_chances(model: Model) -> Iterator[tuple[Rule, Schedule, str, bool]]:
    """Each with its rule before it; and after it its name, and whether it ends at 1."""
    flows, pulses = flows_of(model)
    for move in (x for x in pulses if not x.counted):
        yield move.rule, move.amount, f"fraction of {move.rule.name}", True
    for flow in (x for x in flows if not x.route):
        if (x := flow.edged) is not None:
            rule, per_step = flow.rule, flow.rate.per_step
            whole = rule.threshold or (per_step and flow.is_stay)
            yield rule, x, rule.rate_name + ", less its whole part," * whole, per_step


def _inside(
    schedule: Schedule, name: str, reason: str, zero: bool, one: bool
) -> Faults:
    """A fault if it is differentiated while one of its values is on those ends."""
    x = known_values(schedule)[0]
    message = (
        f"{name} is <value>, and {reason}. Move it inside its range. For an entry that "
        "never varies, 1e-10 serves as 0, and 0.9999999 as 1."
    )
    on_edge = ((x < _LEAST) & zero) | ((x == 1) & one)
    return require(~on_edge | (derivative_order(schedule) == 0), x, message)
