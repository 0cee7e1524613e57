"""Keeping a row for each new case among sampled individuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.locate import RunningSum, in_trials
from jaxepi._numerics.rows import among
from jaxepi.methods.shared.people import OneMove
from jaxepi.models.infected import reachable
from jaxepi.models.layout import Layout
from jaxepi.models.model import Model, cases_of, flows_of
from jaxepi.populations.structure import AbstractMixing

NOBODY = -1
# Stands for the layer of a case that a `Move` made, until the record closes.
_MOVED = -2
_AT_ONCE = 64  # New cases of each trial.


class Record(NamedTuple):
    """The cases so far. A last row takes whatever has no room."""

    cases: Int[Array, "rows+1 4 *trials"]  # The person, infector, parent and layer.
    times: Float[Array, "rows+1 *trials"]
    total: Int[Array, "*trials"]
    latest: Int[Array, "sites *trials"]  # The row of each person's latest case.


class CaseList(eqx.Module):
    """A finished record: see `Transmissions`."""

    person: Int[Array, "*trials rows"]
    infector: Int[Array, "*trials rows"]
    parent: Int[Array, "*trials rows"]
    layer: Int[Array, "*trials rows"]
    time: Float[Array, "*trials rows"]
    ongoing: Bool[Array, "*trials rows"]
    moved: Bool[Array, "*trials rows"]  # Whether a `Move` made the case.
    count: Int[Array, "*trials"]
    layers: tuple[tuple[str, ...], ...] = eqx.field(static=True)


class Register(NamedTuple):
    """What counts as a case, and how many there is room for. It works on blocks."""

    layout: Layout
    infected: tuple[str, ...]
    spreading: tuple[str, ...]  # Those of them that are infectious, or may become so.
    pairs: tuple[int, ...]  # Those of new cases.
    room: int
    layers: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, model: Model, layout: Layout, mixing: AbstractMixing, room: int) -> Any:
        cases = cases_of(model).certain("transmissions")
        rules = [x.rule for x in flows_of(model)[0] if x.rule[1:3] in cases.infections]
        for rule in rules:
            if rule.source in cases.infected or rule.source in rule.by:
                raise ValueError(
                    f"{rule.name} infects people who already are cases, or infectious, "
                    "and a record follows one infection in each. Name the states of one "
                    "disease in Model(..., infected=[...])."
                )
        pairs = tuple(sorted(layout.pair_index(*pair) for pair in cases.infections))
        back = [(b, a) for a, b in layout.pairs if (a, b) not in cases.infections]
        ahead = reachable((s for rule in rules for s in rule.by), back)
        spreading = tuple(s for s in cases.infected if s in ahead)
        return cls(layout, cases.infected, spreading, pairs, room, mixing.layers)

    def is_case(self, pair: Array) -> Array:
        return among(pair, self.pairs)

    def opened(self, codes: Array, t: Array) -> Record:
        """With those who are infected at the start."""
        infected = self._in(codes, self.infected)
        blank = Record(
            jnp.full((self.room + 1, 4, codes.shape[-1]), NOBODY, jnp.int32),
            jnp.full((self.room + 1, codes.shape[-1]), jnp.inf),
            jnp.zeros(codes.shape[-1], jnp.int32),
            jnp.full(infected.shape, NOBODY, jnp.int32),
        )
        return self.added(blank, infected, t)

    def moved(self, record: Record, move: OneMove, who: Array, t: Array) -> Record:
        new = who & self.is_case(jnp.asarray(move.pair))
        return self.added(record, new, t, lambda x: (0 * x + NOBODY, 0 * x + _MOVED))

    def added(
        self,
        record: Record,
        new: Array,
        t: Array,
        blame: Callable[[Array], tuple[Array, Array]] | None = None,
    ) -> Record:
        """With a row for each one in the mask `new`. `blame` gives the infector and the
        layer for some of their sites; without it they have neither."""
        found = RunningSum(lax.collapse(new, 0, -1)[None])
        (total,), trials = found.total, new.shape[-1]
        size = min(max(len(record.latest) // 32, 1), _AT_ONCE)

        def add(i: Array, so_far: Record) -> Record:
            ranks = jnp.broadcast_to(
                (i * size + jnp.arange(size))[:, None], (size, trials)
            )
            sites, trial = found.passes(0 * ranks, ranks), np.arange(trials)
            infector, layer = blame(sites) if blame else (0 * sites + NOBODY,) * 2
            parent = jnp.where(infector < 0, NOBODY, in_trials(record.latest, infector))
            row = jnp.stack([sites, infector, parent, layer], -1).astype(jnp.int32)
            number = (record.total + ranks).astype(jnp.int32)
            at = jnp.where(ranks < total, jnp.minimum(number, self.room), self.room)
            sites = jnp.where(ranks < total, sites, len(record.latest))
            return so_far._replace(
                cases=so_far.cases.at[at, :, trial].set(row),
                times=so_far.times.at[at, trial].set(t),
                latest=so_far.latest.at[sites, trial].set(number, mode="drop"),
            )

        later = lax.fori_loop(0, -(-total.max() // size), add, record)
        return later._replace(total=record.total + total.astype(jnp.int32))

    def closed(self, record: Record, codes: Array) -> CaseList:
        person, infector, parent, layer = record.cases[:-1].swapaxes(0, 1)
        rows = jnp.where(self._in(codes, self.spreading), record.latest, self.room)
        ongoing = jnp.zeros(person.shape, bool)
        ongoing = ongoing.at[rows, np.arange(codes.shape[-1])].set(True, mode="drop")
        columns = (
            person,
            infector,
            parent,
            jnp.maximum(layer, NOBODY),
            record.times[:-1],
        )
        return CaseList(*columns, ongoing, layer == _MOVED, record.total, self.layers)

    def _in(self, codes: Array, states: tuple[str, ...]) -> Array:
        stages = self.layout.stages_in(*states)
        return among(lax.collapse(codes, 0, -1), stages)
