"""Placing and moving whole people at random, for a block of trials."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.binomial import binomial
from jaxepi._numerics.choose import choose, tally, thin
from jaxepi._numerics.faults import Faults, merge
from jaxepi._numerics.fusion import stored
from jaxepi._numerics.guards import divide
from jaxepi._numerics.random import Stream, uniform
from jaxepi.methods.exits import Chances
from jaxepi.methods.people import (
    Counts,
    Flows,
    Leaving,
    People,
    Target,
    code_type,
    in_first_stage,
    in_state,
    redistribute,
)
from jaxepi.methods.start import Amounts, in_order
from jaxepi.models.layout import Layout
from jaxepi.models.transitions import Move
from jaxepi.populations.base import AbstractPopulation


def place(
    amounts: Amounts, layout: Layout, population: AbstractPopulation, stream: Stream
) -> tuple[People, Faults]:
    """The first people. A total is drawn from among those not yet placed."""
    shape = (*population.shape, stream.seed.shape[-1])
    placed, totals = in_order(amounts, layout, len(shape))
    if population._individual:
        u, edge = uniform(stream.bits("start", population.shape)), 0.0
        free = jnp.ones(shape, bool)
        for state, chance in placed.items():
            edge = edge + chance
            placed[state] = free & (u < edge)
            free = free & ~placed[state]
    else:
        placed = {s: jnp.broadcast_to(x.astype(int), shape) for s, x in placed.items()}
        sizes = population._people().astype(int)[..., None]
        free = jnp.broadcast_to(sizes, shape) - sum(placed.values())
    faults = merge()
    for state, total in totals.items():
        faults[too_few_left(state)] = (total > tally(free), total)
        placed[state] = choose(stream, f"start {state}", free, total.astype(int))
        free = free ^ placed[state] if free.dtype == bool else free - placed[state]
    if population._individual:
        codes = jnp.zeros(shape, code_type(layout))
        for state, mask in placed.items():
            codes = jnp.where(mask, layout.codes(state).start, codes)
        return codes, faults
    placed.setdefault(layout.states[0], free)
    return {
        state: in_first_stage(placed.get(state, jnp.zeros_like(free)), stages)
        for state, stages in zip(layout.states, layout.stages, strict=True)
    }, faults


def too_few_left(state: str) -> str:
    return (
        f'init["{state}"] is <value>, more than the chances given for other states left '
        "in one trial. Lower it, or give it as chances too."
    )


def make_move(
    moves: Sequence[Move],
    i: int,
    due: Array,
    people: People,
    layout: Layout,
    stream: Stream,
) -> tuple[People, Flows]:
    """Make the move with index `i` where it is `due`."""
    move = moves[i]
    pair = (move.source, move.target)
    purpose = f"move {pair} {sum(str(earlier) == str(move) for earlier in moves[:i])}"
    if isinstance(people, dict):
        pool = people[move.source]
    else:
        pool = in_state(people, layout, move.source)[None]
    if move.count is not None:
        count = jnp.where(due, move.count.astype(int), 0)
        moved = choose(stream, purpose, pool, count, per_site=count.ndim > 1)
    else:
        share = jnp.where(due, jnp.asarray(move.fraction), 0)
        moved = thin(stream.bits(purpose, pool.shape[:-1]), pool, share, 1 - share)
    if isinstance(people, dict):
        return redistribute(people, {pair: moved})
    return jnp.where(moved[0], layout.codes(move.target).start, people), {
        pair: moved[0]
    }


def draw_counts(
    counts: Counts, chances: Mapping[str, Chances], stream: Stream
) -> tuple[Leaving, Counts]:
    """Who leaves and who stays: a multinomial for each state, as a binomial for each exit.

    An exit of chance zero changes no other draw, to the last bit.
    """
    left, leaving = {state: counts[state] for state in chances}, {}
    for turn in itertools.zip_longest(*(_in_turn(*x) for x in chances.items())):
        # The states share one draw, since each use of the sampler is slow to compile.
        exits, ps, qs = zip(*filter(None, turn), strict=True)
        pools = [left[source] for source, _ in exits]

        def joined(xs: Iterable[Array], pools: list[Array] = pools) -> Array:
            parts = (
                jnp.broadcast_to(x, n.shape) for x, n in zip(xs, pools, strict=True)
            )
            return stored(jnp.concat(list(parts)))

        stages = [len(pool) for pool in pools]
        purposes = [
            f"{e} {i}" for e, n in zip(exits, stages, strict=True) for i in range(n)
        ]
        bits = stream.bits(purposes, pools[0].shape[1:-1])
        drawn = stored(binomial(bits, joined(pools), joined(ps), joined(qs)))
        for way, moved in zip(
            exits, jnp.split(drawn, np.cumsum(stages[:-1])), strict=True
        ):
            leaving[way], left[way[0]] = moved, left[way[0]] - moved
    return leaving, left


def _in_turn(
    source: str, chances: Chances
) -> Iterator[tuple[tuple[str, Target], Array, Array]]:
    """Each exit, with its chance and the complement among those who took no earlier one."""
    earlier = None
    for i, (target, chance) in enumerate(chances.exits.items()):
        p, q = chance, sum(list(chances.exits.values())[i + 1 :], chances.stay)
        if earlier is not None:
            rest = jnp.where(earlier > 0.5, p + q, 1 - earlier)
            p, q = divide(p, rest), jnp.where(rest == 0, 1, divide(q, rest))
        yield (source, target), p, q
        earlier = chance if earlier is None else earlier + chance
