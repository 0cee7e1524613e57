"""The two ways of holding who is in which state.

*Counts* map each state to an array of shape (stages, *shape, *trials). Sampled
individuals are *codes* instead: one small integer each, as `Layout.codes` numbers them.
"""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.models.layout import Layout, Pair

Counts: TypeAlias = dict[str, Array]
People: TypeAlias = Counts | Array
Flows: TypeAlias = dict[Pair, Array]

# Where people go from a state: another state, or None for the state's next stage.
Target: TypeAlias = str | None
Leaving: TypeAlias = dict[tuple[str, Target], Array]


def code_type(layout: Layout) -> np.dtype:
    return np.min_scalar_type(sum(layout.stages))


def in_state(people: People, layout: Layout, state: str, stage_axis: int = 0) -> Array:
    """The people in `state` at each site: counts, or a mask of individuals."""
    if isinstance(people, dict):
        return people[state].sum(stage_axis)
    codes = layout.codes(state)
    if len(codes) == 1:
        return people == codes.start
    return (people >= codes.start) & (people < codes.stop)


def by_state(people: People, layout: Layout) -> dict[str, Array]:
    return {state: in_state(people, layout, state) for state in layout.states}


def count_in(codes: Array, layout: Layout, state: str) -> Array:
    """How many of a row of individuals are in `state`, with no large array on the way."""
    chunk = min(len(codes), 2**16)
    whole = len(codes) // chunk

    def add(i: Array, total: Array) -> Array:
        part = lax.dynamic_slice_in_dim(codes, i * chunk, chunk)
        return total + in_state(part, layout, state).sum(dtype=int)

    rest = in_state(codes[whole * chunk :], layout, state).sum(dtype=int)
    return lax.fori_loop(0, whole, add, rest)


def as_counts(people: People, layout: Layout, dtype: type) -> Counts:
    if isinstance(people, dict):
        return {state: x.astype(dtype) for state, x in people.items()}
    return {
        state: jnp.stack([people == code for code in layout.codes(state)]).astype(dtype)
        for state in layout.states
    }


def stage_of(people: People, layout: Layout, state: str) -> Array:
    """How far into `state` people are, in a shape that broadcasts against them."""
    if isinstance(people, dict):
        x = people[state]
        return jnp.arange(len(x)).reshape(-1, *(1,) * (x.ndim - 1))
    return people.astype(jnp.int32) - layout.codes(state).start


def in_first_stage(x: Array, stages: int) -> Array:
    return jnp.pad(x[None], [(0, stages - 1)] + [(0, 0)] * x.ndim)


def redistribute(
    counts: Counts,
    leaving: Mapping[tuple[str, Target], Array],
    staying: Counts | None = None,
) -> tuple[Counts, Flows]:
    """Counts after people leave each stage for their targets, and each site's flows.

    `staying` gives, for some states, what is left once those people have gone.
    """
    staying = staying or {}
    counts, flows = counts | staying, {}
    for (source, target), moved in leaving.items():
        if source not in staying:
            counts[source] = counts[source] - moved
        if target is None:
            counts[source] += jnp.concat([jnp.zeros_like(moved[:1]), moved[:-1]])
        else:
            flows[source, target] = moved.sum(0)
            counts[target] += in_first_stage(moved.sum(0), len(counts[target]))
    return counts, flows
