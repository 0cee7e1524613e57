"""The equations for the probability of every configuration."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxepi._numerics.batching import each_trial
from jaxepi._numerics.faults import Faults, earliest, merge, require
from jaxepi._numerics.schedules import Responsive
from jaxepi.methods.exits import Exits, Moment
from jaxepi.methods.master import compositions
from jaxepi.methods.master.individuals import Individuals
from jaxepi.methods.master.space import AbstractSpace, Plan
from jaxepi.methods.people import Counts, Flows
from jaxepi.methods.recorder import Detail, Law, Snapshot
from jaxepi.methods.start import Start, in_order
from jaxepi.methods.state import State
from jaxepi.methods.systems.base import AbstractSystem, Held, Reader
from jaxepi.models.transitions import Move


class Distribution(eqx.Module):
    """What a `State` keeps: the probability of each configuration."""

    p: Float[Array, " configurations"]
    plan: Plan = eqx.field(static=True)


class Exact(AbstractSystem):
    """Kolmogorov's forward equations. `Held.joint` is the distribution."""

    space: AbstractSpace

    def start(self, start: Start) -> tuple[Held, Faults]:
        if isinstance(start, State):
            if isinstance(start._joint, Distribution):
                return Held({}, start._joint.p), merge()
            return Held({}, self.space.certain(start._people)), merge()
        first = self.model.states[0]
        at_sites, totals = in_order(start, self.layout, len(self.population.shape))
        totals.pop(first, None)
        if first in at_sites and totals:
            raise ValueError(
                f'MasterEquation cannot place a total around init["{first}"]. Leave '
                f'"{first}" out, or give every state as an array.'
            )
        held, faults = Held({}, self.space.placed(at_sites)), merge()
        for state, total in totals.items():
            short = jnp.where(
                self.space.pool(first).sum(self._within) < total, _p(held), 0
            )
            message = (
                f'init["{state}"] is <value>, more than the chances given for other '
                "states may leave. Lower it, or give it as chances too."
            )
            faults = merge(faults, require(short.sum() == 0, total, message))
            held, _ = self._take(held, (first, state), _exactly(total), None)
        return held, faults

    def values(self, held: Held, read: Reader) -> list[Array]:
        """With a last axis: of configurations if it depends on them, or else of 1."""
        totals = {s: self.space.pool(s).sum(self._within) for s in self.model.states}
        return [
            jax.vmap(functools.partial(read, i), out_axes=-1)(totals)
            if isinstance(schedule, Responsive)
            else read(i, {})[..., None]
            for i, (_, schedule) in enumerate(self.schedules)
        ]

    def faults(self, values: Sequence[Array]) -> Faults:
        return earliest(each_trial(super().faults, list(values)))

    def snapshot(self, held: Held, detail: Detail) -> Snapshot:
        people = self.space.plan.people
        ways = compositions.count(people, len(self.model.states))
        law = Law(jax.ops.segment_sum(_p(held), self.space.totals, ways), people)
        return self.recorder(detail).snapshot(self._counts(held))._replace(law=law)

    def final(self, held: Held) -> tuple[Counts, Any]:
        return self._counts(held), Distribution(_p(held), self.space.plan)

    def change(self, held: Held, values: Sequence[Array]) -> tuple[Held, Flows]:
        p, hazards = _p(held), self._moment(values).hazards()
        masses = self._masses(p, hazards)
        change = jnp.zeros_like(p)
        for exit, mass in masses.items():
            change += self.space.arrivals(exit, mass) - mass.sum(self._within)
        if exchange := self.population._exchange(self.model.states):
            assert isinstance(self.space, Individuals)
            state = np.repeat(np.arange(len(self.model.states)), self.layout.stages)
            pairs = self.population._neighbour_pairs()  # pyright: ignore
            change += exchange[0] * self.space.exchanged(
                p, pairs, exchange[1][state][:, state]
            )
        return Held({}, change), _flows(masses)

    def step(
        self, held: Held, values: Sequence[Array], dt: float
    ) -> tuple[Held, Flows]:
        chances = self._moment(values).chances(dt)
        masses = self._masses(_p(held), {s: c.exits for s, c in chances.items()})
        p = self.space.step(_p(held), chances)
        return Held({}, p / p.sum()), _flows(masses)

    def move(self, held: Held, move: Move, due: Array) -> tuple[Held, Flows]:
        pair, shape = (move.source, move.target), self.population.shape
        law = _each_by_chance if move.count is None else _exactly
        amount = jnp.asarray(move.fraction if move.count is None else move.count)

        def at_site(held: Held, site: tuple[Array, Array]) -> tuple[Held, Array]:
            held, moved = self._take(held, pair, law(site[0]), site[1].reshape(shape))
            return held, moved.sum()

        def make() -> tuple[Held, Array]:
            if not amount.ndim:
                return self._take(held, pair, law(amount), None)
            after, moved = lax.scan(
                at_site, held, (amount.ravel(), jnp.eye(amount.size))
            )
            return after, moved.reshape(shape)

        held, moved = lax.cond(due, make, lambda: (held, jnp.zeros(shape)))
        return held, {pair: moved}

    @property
    def _within(self) -> tuple[int, ...]:
        """The axes of a pool other than the configurations."""
        return tuple(range(1 + len(self.population.shape)))

    def _counts(self, held: Held) -> Counts:
        return {s: (self.space.pool(s) * _p(held)).sum(-1) for s in self.model.states}

    def _moment(self, values: Sequence[Array]) -> Moment:
        rules = jax.tree.map(lambda x: x[..., None], self.rules)
        contacts = self.population._at(values[len(rules) :], each_trial)
        return Moment(
            rules, values[: len(rules)], contacts, self.layout, self.space.people
        )

    def _masses(self, p: Array, exits: Mapping[str, Exits]) -> dict[Any, Array]:
        return {
            (source, target): self.space.pool(source) * (x * p)
            for source in exits
            for target, x in exits[source].items()
        }

    def _take(
        self,
        held: Held,
        pair: tuple[str, str],
        law: Callable[[Array, Array], Array],
        where: Array | None,
    ) -> tuple[Held, Array]:
        """Move people one by one, at random. `law(k, left)` is the chance that k move,
        if `left` then remain. Also gives the expected number from each site."""
        everyone = self.space.pool(pair[0])
        pool = everyone if where is None else everyone * where[..., None]
        left = pool.sum(self._within)
        share = pool / jnp.maximum(left, 1)

        def one_more(carry: tuple[Array, ...], k: Array) -> tuple[Any, None]:
            moving, done, moved = carry
            ends = moving * law(k, left)
            moving = self.space.arrivals(pair, share * moving)
            return (moving, done + ends, moved + k * ends.sum()), None

        plan = self.space.plan
        most = plan.people if where is None else max(plan.sizes or (1,))
        start = (_p(held), jnp.zeros(len(left)), jnp.zeros(()))
        (_, p, moved), _ = lax.scan(
            jax.checkpoint(one_more), start, jnp.arange(most + 1.0)
        )
        if math.prod(plan.shape) == 1 or where is not None:
            return Held({}, p), moved * (
                jnp.ones(plan.shape) if where is None else where
            )
        return Held({}, p), jnp.maximum((everyone * (_p(held) - p)).sum((0, -1)), 0)


def _exactly(count: Array) -> Callable[[Array, Array], Array]:
    return lambda k, left: ((k == count) | ((k < count) & (left == 0))) * 1.0


def _each_by_chance(chance: Array) -> Callable[[Array, Array], Array]:
    def binomial(k: Array, left: Array) -> Array:
        log = gammaln(k + left + 1) - gammaln(k + 1) - gammaln(left + 1)
        factor = jnp.ones(())
        for base, power in ((chance, k), (1 - chance, left)):
            # A first power stays out of the logarithm, to keep its gradient at zero.
            safe = jnp.where(base > 1e-30, jnp.log(jnp.maximum(base, 1e-30)), -1e3)
            log += jnp.where(power > 1, power * safe, 0)
            factor *= jnp.where(power == 1, base, 1)
        return factor * jnp.exp(log)

    return binomial


def _flows(masses: Mapping[Any, Array]) -> Flows:
    return {pair: x.sum((0, -1)) for pair, x in masses.items() if pair[1] is not None}


def _p(held: Held) -> Array:
    assert held.joint is not None
    return held.joint
