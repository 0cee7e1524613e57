"""The equations for the probability of every configuration."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxepi._numerics.batching import as_block
from jaxepi._numerics.faults import Faults, earliest, merge
from jaxepi.methods.master import compositions
from jaxepi.methods.master.space import AbstractSpace
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import OneMove, by_state
from jaxepi.methods.shared.recorder import Law, Recorder, Snapshot
from jaxepi.methods.shared.sampled import shortages
from jaxepi.methods.shared.start import Start, in_order
from jaxepi.methods.shared.state import Distribution, State, parts_of
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns, Values


class Exact(AbstractSystem):
    """Kolmogorov's forward equations. `Unknowns.joint` is the distribution."""

    space: AbstractSpace
    moves_written_out: ClassVar[float] = math.inf  # Each has tables of its own.

    def start(self, start: Start) -> tuple[Unknowns, Faults]:
        if isinstance(start, State):
            people, earlier = parts_of(start).people, parts_of(start).distribution
            p = earlier.p if earlier else self.space.certain(people)
            return Unknowns(None, p), merge()
        layout = self.space.plan.layout
        arrays, totals = in_order(start, layout, len(self.space.plan.shape))
        totals.pop(first := layout.states[0], None)
        if first in arrays and totals:
            raise ValueError(
                f'MasterEquation cannot place a total around init["{first}"]. Leave '
                f'"{first}" out, or give every state as an array.'
            )
        p, faults = self.space.placed(arrays), []
        for state, total in totals.items():
            room = _summed(self.space.counts[:1]).min(where=p > 0, initial=jnp.inf)
            faults.append(shortages([state], total[None], room[None]))
            p, _ = self._take(p, [0], layout.first(state).item(), _exactly(total), None)
        return Unknowns(None, p), merge(*faults)

    def values(self, unknowns: Unknowns, read: Callable[..., Array]) -> list[Array]:
        """With a last axis: of configurations if it depends on them, or else of 1."""
        totals = jax.vmap(_summed)(self.space.counts)
        return self._block.values(by_state(totals, self.space.plan.layout), read)

    def faults(self, values: Values) -> Faults:
        return earliest(self._block.faults(list(values)))

    def snapshot(self, unknowns: Unknowns, recorder: Recorder) -> Snapshot:
        people = self.space.plan.people
        ways = compositions.count(people, len(recorder.layout.states))
        law = Law(jax.ops.segment_sum(unknowns.joint, self.space.totals, ways), people)
        return recorder.snapshot(self.final(unknowns)["people"])._replace(law=law)

    def final(self, unknowns: Unknowns) -> dict[str, Any]:
        law = Distribution(unknowns.joint, self.space.plan)
        return {"people": (self.space.counts * law.p).sum(-1), "distribution": law}

    def change(self, unknowns: Unknowns, values: Values) -> tuple[Unknowns, Array]:
        p, space, table = unknowns.joint, self.space, self.dynamics.table
        amounts = self._block.amounts(values, space.people)
        hazards = self._block.hazards(amounts, space.counts)
        mass, mixing = table.at_risk(space.counts) * (hazards * p), self.dynamics.mixing
        change = space.arrivals(space.plan.ways, mass) - _summed(mass)
        if exchange := mixing.exchange(table.layout.states):
            swaps = exchange[1][table.layout.state_of][:, table.layout.state_of]
            change += exchange[0] * space.exchanged(p, mixing.neighbour_pairs(), swaps)  # pyright: ignore
        return Unknowns(None, change), table.flows(mass.sum(-1))

    def step(
        self, unknowns: Unknowns, values: Values, dt: float
    ) -> tuple[Unknowns, Array]:
        space, table = self.space, self.dynamics.table
        amounts = self._block.amounts(values, space.people)
        exits, stay = self._block.joined(amounts, dt, space.counts)
        p = space.step(unknowns.joint, exits, stay)
        mass = table.at_risk(space.counts) * (exits * unknowns.joint)
        return Unknowns(None, p / p.sum()), table.flows(mass.sum(-1))

    def move(
        self, unknowns: Unknowns, move: OneMove, due: Array
    ) -> tuple[Unknowns, Array]:
        law = _exactly if move.counted else _each_by_chance
        shape = self.space.plan.shape
        way = (range(move.first, move.first + move.stages), int(move.target))
        amount = move.amount

        def at_site(p: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
            p, moved = self._take(p, *way, law(site[0]), site[1].reshape(shape))
            return p, moved.sum()

        def make(p: Array) -> tuple[Array, Array]:
            if not amount.ndim:
                return self._take(p, *way, law(amount), None)
            p, moved = lax.scan(at_site, p, (amount.ravel(), jnp.eye(amount.size)))
            return p, moved.reshape(shape)

        p, moved = lax.cond(due, make, lambda p: (p, jnp.zeros(shape)), unknowns.joint)
        return Unknowns(None, p), moved

    @property
    def _block(self) -> Dynamics:
        return Dynamics(as_block(self.dynamics.table), self.dynamics.mixing, True)

    def _take(
        self,
        p: Array,
        stages: Any,
        target: int,
        law: Callable[[Array, Array], Array],
        where: Array | None,
    ) -> tuple[Array, Array]:
        """Move people one by one, at random. `law(k, left)` is the chance that k move,
        if `left` then remain. Also gives the expected number from each site."""
        everyone, plan = self.space.counts[stages[0] : stages[-1] + 1], self.space.plan
        pool = everyone if where is None else everyone * where[..., None]
        left = _summed(pool)
        share = pool / jnp.maximum(left, 1)

        def one_more(carry: tuple[Array, ...], k: Array) -> tuple[Any, None]:
            moving, done, moved = carry
            ends = moving * law(k, left)
            moving = self.space.arrivals([(x, target) for x in stages], share * moving)
            return (moving, done + ends, moved + k * ends.sum()), None

        most = plan.people if where is None else max(plan.sizes or (1,))
        start = (p, jnp.zeros(len(left)), jnp.zeros(()))
        numbers = jnp.arange(most + 1.0)
        (_, after, moved), _ = lax.scan(jax.checkpoint(one_more), start, numbers)
        if math.prod(plan.shape) == 1 or where is not None:
            return after, moved * (jnp.ones(plan.shape) if where is None else where)
        return after, jnp.maximum((everyone * (p - after)).sum((0, -1)), 0)


def _summed(x: Array) -> Array:
    """Over all but the configurations."""
    return x.sum(range(x.ndim - 1))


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
