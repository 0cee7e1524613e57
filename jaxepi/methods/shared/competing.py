"""Competing exits in one step of discrete time."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.guards import chance_within, epsilon, with_value
from jaxepi._numerics.rows import sum_into, take, with_axes
from jaxepi.models.stacks import HAZARDS, SHARES


class Piece(NamedTuple):
    """At its `level` of a step, each of the `rows` gets the one of `amounts` in `which`:
    a chance, or a hazard times the step's length."""

    level: int
    rows: np.ndarray
    which: np.ndarray
    amounts: Array


class Chances(NamedTuple):
    """For some stages: the chance of each of their rows in one step, and of none."""

    rows: np.ndarray
    stages: np.ndarray
    exits: Array
    stay: Array


def in_one_step(
    stages: np.ndarray,
    sources: np.ndarray,
    pieces: list[Piece],
    fresh: Array | None = None,
) -> Chances:
    """Level by level, each acting on those whom the earlier ones leave.

    In a round of a leap, `fresh` has each row's share of newcomers: see `for_newcomers`.
    """
    rows = np.flatnonzero(np.isin(sources, stages))
    source, levels = np.searchsorted(stages, sources[rows]), {}
    for level, to, which, x in pieces:
        if (here := np.isin(to, rows)).any():
            term = (np.searchsorted(rows, to[here]), take(x, which[here]))
            levels.setdefault(level, []).append(term)
    ndim = max((x.ndim for terms in levels.values() for _, x in terms), default=1)
    ndim = ndim if fresh is None else fresh.ndim
    exits = with_axes(jnp.zeros(len(rows)), ndim)
    stay = with_axes(jnp.ones(len(stages)), ndim)
    for level, terms in sorted(levels.items()):
        p = with_axes(sum_into(len(rows), *terms), ndim)
        whole = sum_into(len(stages), (source, p))
        if fresh is not None and level in (SHARES, HAZARDS):
            share, exponent = take(fresh, rows), take(whole, source)
            if level == SHARES:  # Of all births, only some add to these parents.
                exponent = jnp.clip(share / jnp.maximum(1 - share, 0.5), 0, exponent)
            p = p * for_newcomers(share, exponent)
            whole = sum_into(len(stages), (source, p))
        alone = len({*source}) == len(source)
        if level == HAZARDS:
            leave = take(chance_within(whole), source)
            p = leave if alone else _share(leave, p, take(whole, source))
        exits, stay = exits + take(stay, source) * p, stay * _escaping(level, whole)
    return Chances(rows, stages, exits, stay)


def one_by_one(levels: Sequence[int], amounts: Sequence[Array]) -> list[Array]:
    """`in_one_step`, for the exits of one stage in the order of their levels. Nothing is
    stacked, so all fuses into one loop."""
    exits, stay = [], 1.0
    for level, pairs in itertools.groupby(
        zip(levels, amounts, strict=True), lambda x: x[0]
    ):
        own = [x for _, x in pairs]
        whole = functools.reduce(operator.add, own)
        if level == HAZARDS:
            leave = chance_within(whole)
            own = [_share(leave, x, whole) for x in own] if own[1:] else [leave]
        exits += [stay * x for x in own]
        stay = 1 - functools.reduce(operator.add, exits)
    return exits


def for_newcomers(share: Array, hazard: Array) -> Array:
    """The factor on a hazard, times a step's length, by which the `share` of people who
    came in the step before make up for the exits that they could not take in it."""
    return jnp.maximum(1 + share * catching_up(hazard), 0)


def catching_up(x: Array) -> Array:
    """What a second step must add for each one that the first missed, in a flow that grows
    or decays by the exponent x in a step.

    1 gives the second order. This is the series of (exp(2x) - 1 - 2x - x**2) / x**2, which
    makes the mean of a pure birth process exact, so that births and deaths stay balanced.
    It cancels most of the third order's error in the mean of a stay too.
    """
    x = jnp.minimum(x, 0.125)
    return 1 + x * (4 / 3 + x * (2 / 3 + x * 4 / 15))


def _share(leave: Array, own: Array, whole: Array) -> Array:
    """The chance that a hazard gives the first event, if all hold still in the step."""
    # For a small whole, the quotient's derivatives cancel. Its series has them right.
    small = whole < epsilon() ** (1 / 3)
    x = jnp.where(abs(whole) < epsilon() ** (1 / 3), whole, 0)  # A mark is negative.
    series = 1 - x * (1 / 2 - x / 6)
    return own * jnp.where(small, series, leave / jnp.where(small, 1, whole))


def _escaping(level: int, whole: Array) -> Array:
    if level == HAZARDS:
        return jnp.exp(-whole)
    escape = 1 - whole  # 0.7 and 0.3 leave nobody behind.
    return with_value(escape, jnp.where(escape < epsilon(), 0, escape))
