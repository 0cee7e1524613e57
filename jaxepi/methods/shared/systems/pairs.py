"""The pair closure: the joint probabilities of each two neighbours.

Given someone's own state, their neighbours are taken as independent. That is exact for
SIR on a tree from a certain start, and an approximation otherwise.

A link has two *halves*, each with a receiver and a sender. Arrays over halves hold first
those whose receiver is the link's second end.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi._numerics.autodiff import derivative_order
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import (
    chance_within,
    log_complement,
    non_negative,
    with_value,
)
from jaxepi._numerics.names import one_of
from jaxepi._numerics.rounding import add_unbiased
from jaxepi._numerics.rows import FEW, each_row, sum_into, take, with_axes
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import OneMove, in_states
from jaxepi.methods.shared.start import Start
from jaxepi.methods.shared.state import PairDensities, State, parts_of
from jaxepi.methods.shared.systems import mean_field
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns, Values
from jaxepi.methods.shared.systems.mean_field import MeanField
from jaxepi.methods.shared.systems.underflow import Underflow
from jaxepi.models.table import Table
from jaxepi.populations.structure import scaled

_ANEW = "Use Layers for contacts that change, or start from a dict of state.detail(s)."


def read_closure(name: str) -> str:
    return one_of("closure", name, ("independent", "pair"))


def closed(closure: str, dynamics: Dynamics) -> AbstractSystem:
    """The equations for expected values, under the moment closure of this name."""
    return Pairs(dynamics) if closure == "pair" else MeanField(dynamics, True)


class Pairs(AbstractSystem):
    """Each site's probabilities, and each link's."""

    def __check_init__(self) -> None:
        table, mixing = self.dynamics.table, self.dynamics.mixing
        counted = [s.rules[0].name for s in table.stacks if s.rules[0].threshold]
        if counted or mixing.exchange(table.layout.states):
            raise ValueError(
                f"The pair closure cannot follow {counted[0] if counted else 'migration'}"
                '. Use closure="independent", or a stochastic method.'
            )

    def underflow(self) -> Underflow:
        return Underflow(self.dynamics, True)

    def start(self, start: Start) -> tuple[Unknowns, Faults]:
        counts = mean_field.place(start, self.dynamics)
        ends = self.dynamics.mixing.links().ends
        if not (earlier := isinstance(start, State) and parts_of(start).pairs):
            counts = self._with_some_at_risk(counts)
            each = counts.reshape(len(counts), -1)
            joint = each[:, None, ends[:, 0]] * each[:, ends[:, 1]]
            return Unknowns(counts, joint), merge()
        if earlier.ends.shape != ends.shape:
            raise ValueError(
                f"init has the pairs of {len(earlier.ends)} edges, and this population "
                f"has {len(ends)}. {_ANEW}"
            )
        message = f"init has the pairs of other edges, at node <value>. {_ANEW}"
        faults = require(earlier.ends == ends, ends, message)
        return Unknowns(counts, earlier.joint), faults

    def _with_some_at_risk(self, counts: Array) -> Array:
        """For a derivative in the start. A node that is surely not at risk has no pairs
        from which to tell the risk that it would run, so it gets a trace of them."""
        table = self.dynamics.table
        exposed = {r.source for s in table.stacks for r in s.rules if r.by}
        healthy = table.layout.first(*exposed.difference(table.layout.infected))
        least = with_axes(1e-12 * np.isin(np.arange(len(counts)), healthy), counts.ndim)
        return counts + jnp.where(
            (counts == 0) & (derivative_order(counts) > 0), least, 0
        )

    def final(self, unknowns: Unknowns) -> dict[str, Any]:
        pairs = PairDensities(unknowns.joint, self.dynamics.mixing.links().ends)
        return {"people": unknowns.counts, "pairs": pairs}

    def change(self, unknowns: Unknowns, values: Values) -> tuple[Unknowns, Array]:
        halves = _by_receiver(unknowns.joint)
        at_sites, at_halves = self._amounts(unknowns.counts, halves, values, None)
        change, flows = mean_field.change(self.dynamics, unknowns.counts, at_sites)
        halves, _ = mean_field.change(self.dynamics, halves, at_halves)
        return Unknowns(change, jnp.add(*_by_end(halves))), flows

    def step(
        self, unknowns: Unknowns, values: Values, dt: float, tick: Array | None = None
    ) -> tuple[Unknowns, Array]:
        (counts, joint), table = unknowns, self.dynamics.table
        halves = _by_receiver(joint)
        at_sites, at_halves = self._amounts(counts, halves, values, dt)
        counts, flows = mean_field.step(self.dynamics, counts, at_sites, dt, tick=tick)
        exits, stay = self.dynamics.joined(at_halves, dt, halves)
        if tick is None:
            return Unknowns(counts, _arrivals(joint, stay, exits, table, True)), flows
        # A chance of staying that is near 1 has lost the digits of the chance of leaving.
        # So a pair that mostly stays gets the difference of its flows, as a site does.
        come = _arrivals(joint, stay, exits, table, False)
        (a, b), (keep_a, keep_b) = _by_end(table.departures(exits)), _by_end(stay)
        few = (leave := a + b - a * b) > 0.5
        base = jnp.where(few, joint * keep_a * keep_b, joint)
        change = jnp.where(few, come, come - joint * leave)
        return Unknowns(counts, add_unbiased(base, change, tick)), flows

    def move(
        self, unknowns: Unknowns, move: OneMove, due: Array
    ) -> tuple[Unknowns, Array]:
        counts, joint = unknowns
        share = mean_field.move_share(move, due, counts)
        for sites in self.dynamics.mixing.links().ends.T:
            joint, _ = move.made(joint, move.pool(joint) * _at(share, sites))
            joint = joint.swapaxes(0, 1)
        counts, moved = mean_field.make_move(move, due, counts)
        return Unknowns(counts, joint), moved

    def _amounts(
        self, counts: Array, halves: Array, values: Values, dt: float | None
    ) -> tuple[Any, Any]:
        """Each stack's amounts at each site; and at each half, by its sender's stage."""
        mixing, table = self.dynamics.mixing, self.dynamics.table
        links = mixing.links()
        senders, receivers = links.ends.T.ravel(), links.ends.T[::-1].ravel()
        own = len(links.ends) if links.directed else len(receivers)
        sites, signed = math.prod(mixing.shape), bool(self.underflow().stages.size)

        def infect(
            per_step: bool,
            weights: Array,
            rate: Array,
            by: Array,
            c: Any,
            at_risk: Array,
        ) -> Any:
            terms = zip(by, c or [jnp.ones(())] * len(by), strict=True)
            reach = weights * sum(mask[:, None] * _at(x, senders) for mask, x in terms)
            force = _at(rate, receivers) * reach
            given, mean = _hazards(per_step, force, at_risk, dt, signed)
            whole = jax.ops.segment_sum(mean[:own], receivers[:own], sites)
            others = whole[receivers] - mean
            others = jnp.where(whole[receivers] < 0, others, non_negative(others))
            if len(given) > FEW:
                return whole.reshape(mixing.shape), given + others
            # Row by row, the gradient is a plain sum. XLA's reduction would be slow.
            rows = [x + others for x in jnp.unstack(given)]
            return whole.reshape(mixing.shape), jnp.stack(rows)

        both = []
        contacts = self.dynamics.contacts(values)
        for stack, value, met in zip(table.stacks, values, contacts, strict=False):
            x = stack.amounts(value)
            # In a community, who infects someone is all but independent of them.
            crowd = met and met.community()
            apart = self.dynamics.by_contact(stack, x, counts, crowd) if crowd else x
            apart = apart, each_row(lambda x: _at(x, receivers), apart)
            if not (met and mixing.through(stack.layers).acting(community=False)):
                both.append(apart)
                continue
            by = scaled(table.stages_by(stack), table.profile_of(stack))  # pyright: ignore
            sources = [table.layout.index(rule.source) for rule in stack.rules]
            at_risk = in_states(halves, table.layout, sources)
            parts = x, by, stack.weights, at_risk
            weights = jnp.concat(met.links()[1:3])
            near = each_row(
                functools.partial(infect, stack.rate.per_step, weights), *parts
            )
            both.append(
                (near[0] + apart[0], near[1] + apart[1][:, None]) if crowd else near
            )
        return [x for x, _ in both], [x for _, x in both]


def _hazards(
    per_step: bool, force: Array, senders: Array, dt: float | None, signed: bool
) -> tuple[Array, Array]:
    """Each half's hazard by its sender's stage; and overall, if `senders` weighs those.

    If `signed`, a weight may be a little below zero, so that an underflow's mark grows.
    """
    at_risk = _total(non_negative(senders))
    senders = with_value(senders, jnp.maximum(senders, -0.1 * at_risk if signed else 0))
    some = at_risk > 1e-15  # Its square, in the gradient, is still a float32.

    def mean(x: Array) -> Array:
        return jnp.where(some, _total(senders * x) / jnp.where(some, at_risk, 1), 0)

    if dt is None:
        return force, mean(force)
    if per_step:
        return -log_complement(force), -log_complement(mean(force))
    return force, -log_complement(mean(chance_within(force * dt))) / dt


def _arrivals(
    joint: Float[Array, "stages stages links"],
    stay: Float[Array, "stages sender halves"],
    exits: Float[Array, "rows sender halves"],
    table: Table,
    with_stayers: bool,
) -> Float[Array, "stages stages links"]:
    """The pairs after a step, in which each end takes one *way*: it stays, or takes a row.

    Unless `with_stayers`, those in which both ends stay are left out.
    """
    stages = np.arange(len(joint))
    old, new = (np.concat([stages, x]) for x in table.columns[:2])
    moves = np.arange(len(old)) >= len(stages)
    kept = moves[:, None] | moves | with_stayers
    if len(old) > FEW:
        second, first = jnp.split(_columns(jnp.concat([stay, exits]), old), 2, -1)
        both = _columns(take(joint, old), old) * first * second.swapaxes(0, 1)
        both = sum_into(len(stages), (new, jnp.where(kept[..., None], both, 0)))
        return sum_into(len(stages), (new, both.swapaxes(0, 1))).swapaxes(0, 1)
    # Written out, a gradient takes half the time: it need not pad each slice with zeros.
    ways = *jnp.unstack(stay), *jnp.unstack(exits)
    chance = [[jnp.split(x, 2) for x in jnp.unstack(way)] for way in ways]
    before = [jnp.unstack(x) for x in jnp.unstack(joint)]
    after = [[jnp.zeros_like(joint[0, 0]) for _ in stages] for _ in stages]
    for i, j in zip(*kept.nonzero(), strict=True):
        a, b = old[i], old[j]
        after[new[i]][new[j]] += before[a][b] * chance[i][b][1] * chance[j][a][0]
    return jnp.stack([x for row in after for x in row]).reshape(joint.shape)


def _by_receiver(joint: Array) -> Float[Array, "receiver sender halves"]:
    return jnp.concat([joint.swapaxes(0, 1), joint], axis=-1)


def _by_end(halves: Array) -> tuple[Array, Array]:
    """Those of each link's first end and of its second, laid out as `joint` is."""
    second, first = jnp.split(halves, 2, -1)
    return first, second.swapaxes(0, 1)


def _total(x: Array) -> Array:
    return x.sum(0) if len(x) > FEW else sum(jnp.unstack(x), jnp.zeros(()))


def _columns(x: Array, index: np.ndarray) -> Array:
    return take(x.swapaxes(0, 1), index).swapaxes(0, 1)


def _at(value: Array, sites: Array) -> Array:
    return value.ravel()[sites] if value.ndim else value
