"""Expected numbers of people, with sites taken as independent."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.guards import divide, non_negative, with_value
from jaxepi.methods.exits import Chances, Exits, Moment
from jaxepi.methods.people import Counts, Flows, as_counts, in_first_stage, redistribute
from jaxepi.methods.start import Start, in_order
from jaxepi.methods.state import State
from jaxepi.methods.systems.base import AbstractSystem, Held
from jaxepi.models.layout import Layout
from jaxepi.models.transitions import Move
from jaxepi.populations.base import AbstractPopulation


class Independent(AbstractSystem):
    """The mean-field equations."""

    guards_underflow: ClassVar[bool] = True

    def start(self, start: Start) -> tuple[Held, Faults]:
        return Held(place(start, self.layout, self.population)), merge()

    def change(self, held: Held, values: Sequence[Array]) -> tuple[Held, Flows]:
        rates, flows = change(held.counts, self._moment(held, values).hazards())
        if exchange := self.population._exchange(self.model.states):
            states, around = self.model.states, self.population._at(())._pressure
            for state, swaps in zip(states, exchange[1], strict=True):
                partners = sum(
                    (
                        held.counts[s].sum(0) * x
                        for s, x in zip(states, swaps, strict=True)
                    ),
                    jnp.zeros(()),
                )
                own = held.counts[state]
                net = jax.vmap(around)(own) * partners - own * around(partners)
                rates[state] += exchange[0] * net
        return Held(rates), flows

    def step(
        self, held: Held, values: Sequence[Array], dt: float
    ) -> tuple[Held, Flows]:
        counts, flows = step(held.counts, self._moment(held, values).chances(dt))
        return Held(counts), flows

    def move(self, held: Held, move: Move, due: Array) -> tuple[Held, Flows]:
        counts, flows = make_move(move, due, held.counts)
        return Held(counts), flows

    def _moment(self, held: Held, values: Sequence[Array]) -> Moment:
        n = len(self.rules)
        contacts = self.population._at(values[n:])
        return Moment(self.rules, values[:n], contacts, self.layout, held.counts)


def change(counts: Counts, hazards: Mapping[str, Exits]) -> tuple[Counts, Flows]:
    """The rate of change of the counts under these hazards."""
    return redistribute(jax.tree.map(jnp.zeros_like, counts), _leaving(counts, hazards))


def step(counts: Counts, chances: Mapping[str, Chances]) -> tuple[Counts, Flows]:
    """The expected counts after these chances."""
    # Each form keeps its digits where the other would lose them.
    staying = {
        s: jnp.where(
            stay < 0.5, counts[s] * stay, counts[s] - counts[s] * sum(exits.values())
        )
        for s, (exits, stay) in chances.items()
    }
    leaving = _leaving(counts, {s: c.exits for s, c in chances.items()})
    return redistribute(counts, leaving, staying)


def _leaving(counts: Counts, exits: Mapping[str, Exits]) -> dict:
    return {
        (source, target): counts[source] * x
        for source in exits
        for target, x in exits[source].items()
    }


def place(start: Start, layout: Layout, population: AbstractPopulation) -> Counts:
    """The first counts. A total is spread evenly over the people not yet placed."""
    if isinstance(start, State):
        return as_counts(start._people, layout, float)
    free = population._people().astype(float)
    placed, totals = in_order(start, layout, free.ndim)
    free = non_negative(free - sum(placed.values()))
    for state, total in totals.items():
        share = divide(total, free.sum())
        placed[state] = free * with_value(
            share, jnp.where(total < free.sum(), share, 1)
        )
        free = non_negative(free - placed[state])
    placed.setdefault(layout.states[0], free)
    return {
        state: in_first_stage(placed.get(state, jnp.zeros_like(free)), stages)
        for state, stages in zip(layout.states, layout.stages, strict=True)
    }


def move_share(move: Move, due: Array, counts: Counts) -> Array:
    """The share of its source that the move takes: alike from everyone who could go."""
    if move.count is None:
        return jnp.asarray(move.fraction) * due
    held = counts[move.source].sum(0 if move.count.ndim else None)
    return jnp.where(move.count <= held, divide(move.count, held), 1) * due


def make_move(move: Move, due: Array, counts: Counts) -> tuple[Counts, Flows]:
    moved = non_negative(counts[move.source]) * move_share(move, due, counts)
    return redistribute(counts, {(move.source, move.target): moved})
