"""Adding one event at a time to the record of cases, with the writes a turn later."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi._numerics.scalar import entry, read, write
from jaxepi.methods.gillespie.attempts import Attempts, Outcome, Proposals
from jaxepi.methods.shared.infectors import one_of_each
from jaxepi.methods.shared.register import NOBODY, Record, Register


class Note(NamedTuple):
    """What an attempt adds to the record."""

    is_case: Array
    row: Sequence[Array]
    time: Array
    latest: tuple[tuple[Array, Array], ...]  # (site, row)


def no_note(record: Record) -> Note:
    zero = jnp.zeros((), jnp.int32)
    same = ((zero, record.latest[0]),) * 2
    return Note(jnp.array(False), [zero] * 4, jnp.zeros(()), same)


def noted(
    register: Register,
    record: Record,
    attempts: Attempts,
    p: Proposals,
    outcome: Outcome,
    layers: dict[int, Any],
) -> Note:
    """`layers` has the weights of each: a row over the edges, or one for a community."""
    a, effect = outcome.attempt, outcome.effect
    is_case, caught = register.is_case(effect.pair), effect.site != a.site
    swaps = (effect.other_code != a.other_code) & ~caught
    own, theirs = read(record.latest, a.site), read(record.latest, a.other)
    weights = [
        entry([i in x for x in attempts.layers], p.channel)
        * (1.0 if w is None else read(w, a.edge) if w.ndim else w)
        for i, w in layers.items()
    ]
    blamed = a.site, own, one_of_each(p.spare, weights, [*layers]).astype(jnp.int32)
    row = [effect.site, *(jnp.where(caught, x, NOBODY) for x in blamed)]
    own, theirs = jnp.where(swaps, theirs, own), jnp.where(swaps, own, theirs)
    theirs = jnp.where(is_case & caught, record.total, theirs)
    own = jnp.where(is_case & ~caught, record.total, own)
    # With no neighbour, `other` may be the site itself, whose write must win.
    return Note(is_case, row, p.time, ((a.other, theirs), (a.site, own)))


def written(record: Record, note: Note) -> Record:
    cases, times, count, latest = record
    spare = len(times) - 1
    at = jnp.where(note.is_case, jnp.minimum(count, spare), spare).astype(jnp.uint32)
    start = at, jnp.uint32(0)
    cases = lax.dynamic_update_slice(cases, jnp.stack(note.row)[None], start)
    for site, row in note.latest:
        latest = write(latest, site, row)
    return Record(cases, write(times, at, note.time), count + note.is_case, latest)
