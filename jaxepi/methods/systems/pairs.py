"""The pair closure: the joint probabilities of each two neighbours.

Given someone's own state, their neighbours are taken as independent. That is exact for
SIR on a tree from a certain start, and an approximation otherwise.

A link has two *halves*, each with a receiver and a sender. Arrays over halves hold first
those whose receiver is the link's second end.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import chance_within, log_complement, non_negative
from jaxepi.methods.exits import Moment
from jaxepi.methods.people import Counts, Flows, redistribute
from jaxepi.methods.start import Start
from jaxepi.methods.systems import independent
from jaxepi.methods.systems.base import AbstractSystem, Held
from jaxepi.models.layout import Layout
from jaxepi.models.rates import Prob
from jaxepi.models.transitions import Infection, Move, Threshold
from jaxepi.populations.base import Links

_ANEW = "Use Layers for contacts that change, or start from a dict of state.detail(s)."


class PairState(NamedTuple):
    """What a `State` keeps: the chance of each two codes at the ends of each link."""

    joint: Float[Array, "codes codes links"]
    ends: Int[Array, "links 2"]


class Pairs(AbstractSystem):
    """Each site's probabilities, and each link's."""

    def __check_init__(self) -> None:
        counted = [rule for rule in self.rules if isinstance(rule, Threshold)]
        if counted or self.population._exchange(self.model.states):
            raise ValueError(
                f"The pair closure cannot follow {counted[0] if counted else 'migration'}"
                '. Use closure="independent", or a stochastic method.'
            )

    def start(self, start: Start) -> tuple[Held, Faults]:
        counts = independent.place(start, self.layout, self.population)
        ends = self.population._links().ends
        if not isinstance(earlier := getattr(start, "_joint", None), PairState):
            codes = self._joined(counts).reshape(sum(self.layout.stages), -1)
            return Held(
                counts, codes[:, None, ends[:, 0]] * codes[:, ends[:, 1]]
            ), merge()
        if earlier.ends.shape != ends.shape:
            raise ValueError(
                f"init has the pairs of {len(earlier.ends)} edges, and this population "
                f"has {len(ends)}. {_ANEW}"
            )
        message = f"init has the pairs of other edges, at node <value>. {_ANEW}"
        return Held(counts, earlier.joint), require(earlier.ends == ends, ends, message)

    def final(self, held: Held) -> tuple[Counts, Any]:
        return held.counts, PairState(_joint(held), self.population._links().ends)

    def change(self, held: Held, values: Sequence[Array]) -> tuple[Held, Flows]:
        halves = self._split(_by_receiver(_joint(held)))
        at_sites, at_halves = self._moments(held, halves, values, None)
        change, flows = independent.change(held.counts, at_sites.hazards())
        moved, _ = independent.change(halves, at_halves.hazards())
        second, first = jnp.split(self._joined(moved), 2, -1)
        return Held(change, first + second.swapaxes(0, 1)), flows

    def step(
        self, held: Held, values: Sequence[Array], dt: float
    ) -> tuple[Held, Flows]:
        joint = _joint(held)
        codes, _, links = joint.shape
        at_sites, at_halves = self._moments(
            held, self._split(_by_receiver(joint)), values, dt
        )
        counts, flows = independent.step(held.counts, at_sites.chances(dt))
        # Each half's chance of a new code, by its own old code and its sender's.
        each = jnp.eye(codes)[..., None, None] * jnp.ones((codes, 2 * links))
        at_halves.people = self._split(each)
        moved, _ = independent.step(self._split(each), at_halves.chances(dt))
        second, first = jnp.split(self._joined(moved), 2, -1)
        both = (first * joint)[:, None] * second.swapaxes(1, 2)
        return Held(counts, both.sum((2, 3))), flows

    def move(self, held: Held, move: Move, due: Array) -> tuple[Held, Flows]:
        share = independent.move_share(move, due, held.counts)
        joint = _joint(held)
        for sites in self.population._links().ends.T:
            codes = self._split(joint)
            leaving: dict = {
                (move.source, move.target): codes[move.source] * _at(share, sites)
            }
            joint = self._joined(redistribute(codes, leaving)[0]).swapaxes(0, 1)
        counts, flows = independent.make_move(move, due, held.counts)
        return Held(counts, joint), flows

    def _moments(
        self, held: Held, halves: Counts, values: Sequence[Array], dt: float | None
    ) -> tuple[Moment, Moment]:
        """The rules at each site; and at each half, by the code of its sender."""
        rules, shape = self.rules, self.population.shape
        links = self.population._at(values[len(rules) :])._links()
        receivers = jnp.concat([links.ends[:, 1], links.ends[:, 0]])
        at_sites, at_halves = [], []
        for rule, value in zip(rules, values, strict=False):
            if not isinstance(rule, Infection):
                at_sites.append(value)
                at_halves.append(_at(value, receivers))
                continue
            force = _at(value, receivers) * _reach(rule, links, self.layout)
            given, mean = _hazards(rule, force, halves[rule.source].sum(0), dt)
            own = len(links.ends) if links.directed else len(receivers)
            total = jax.ops.segment_sum(
                mean[:own], receivers[:own], int(np.prod(shape))
            )
            at_sites.append(total.reshape(shape))
            at_halves.append(given + non_negative(total[receivers] - mean))
        return (
            _Forced(rules, at_sites, None, self.layout, held.counts),  # pyright: ignore
            _Forced(rules, at_halves, None, self.layout, halves),  # pyright: ignore
        )

    def _joined(self, counts: Counts) -> Array:
        return jnp.concat([counts[state] for state in self.model.states])

    def _split(self, codes: Array) -> Counts:
        parts = jnp.split(codes, np.cumsum(self.layout.stages[:-1]))
        return dict(zip(self.model.states, parts, strict=True))


class _Forced(Moment):
    """Rules whose infections have their hazard for a value."""

    def _force(self, rule: Infection, value: Array) -> Array:
        return value

    def _log_escape(self, rule: Infection, value: Array) -> Array:
        return -value


def _hazards(
    rule: Infection, force: Array, senders: Array, dt: float | None
) -> tuple[Array, Array]:
    """Each half's hazard by its sender's code; and overall, if `senders` weighs those."""
    senders = non_negative(senders)
    at_risk = senders.sum(0)
    some = at_risk > 1e-15  # Its square, in the gradient, is still a float32.
    senders = jnp.where(some, senders / jnp.where(some, at_risk, 1), 0)
    if dt is None:
        return force, (senders * force).sum(0)
    if isinstance(rule.rate, Prob):
        return -log_complement(force), -log_complement((senders * force).sum(0))
    return force, -log_complement((senders * chance_within(force * dt)).sum(0)) / dt


def _reach(
    rule: Infection, links: Links, layout: Layout
) -> Float[Array, "codes halves"]:
    """Each half's weight times the infectiousness of its sender, by the sender's code."""
    senders = jnp.concat([links.ends[:, 0], links.ends[:, 1]])
    weights = jnp.concat([links.forward, links.backward])
    strengths = rule.infectiousness or (jnp.ones(()),) * len(rule.by)
    terms = (
        np.isin(np.arange(sum(layout.stages)), layout.codes(state))[:, None]
        * _at(strength, senders)
        for state, strength in zip(rule.by, strengths, strict=True)
    )
    return weights * sum(terms)


def _joint(held: Held) -> Array:
    assert held.joint is not None
    return held.joint


def _by_receiver(joint: Array) -> Float[Array, "receiver sender halves"]:
    return jnp.concat([joint.swapaxes(0, 1), joint], axis=-1)


def _at(value: Array, sites: Array) -> Array:
    return value.ravel()[sites] if value.ndim else value
