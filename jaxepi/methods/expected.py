"""Placing and moving expected numbers of people, for the deterministic methods."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi._numerics.guards import divide, non_negative, with_value
from jaxepi.methods.people import Counts, Flows, in_first_stage, redistribute
from jaxepi.methods.start import Start, in_order
from jaxepi.methods.state import State
from jaxepi.models.layout import Layout
from jaxepi.models.transitions import Move
from jaxepi.populations.base import AbstractPopulation


def place(start: Start, layout: Layout, population: AbstractPopulation) -> Counts:
    """The first counts. A total is spread evenly over the people not yet placed."""
    if isinstance(start, State):
        people = start._people
        if isinstance(people, dict):
            return {s: x.astype(float) for s, x in people.items()}
        return {
            s: jnp.stack([people == code for code in layout.codes(s)]).astype(float)
            for s in layout.states
        }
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


def make_move(move: Move, due: Array, counts: Counts) -> tuple[Counts, Flows]:
    """Make the move if it is `due`, taking alike from everyone who could go."""
    pool, share = counts[move.source], move.fraction
    if move.count is not None:
        held = pool.sum(0) if move.count.ndim else pool.sum()
        share = jnp.where(move.count <= held, divide(move.count, held), 1)
    assert share is not None
    return redistribute(counts, {(move.source, move.target): pool * share * due})
