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
from jaxepi._numerics.faults import Faults, earliest, merge, require
from jaxepi._numerics.guards import divide, epsilon, non_negative, with_value
from jaxepi._numerics.rounding import add_unbiased
from jaxepi._numerics.rows import rows_at
from jaxepi.methods.master import compositions
from jaxepi.methods.master.space import (
    AbstractSpace,
    Shares,
    finite_log,
    power_in_parts,
)
from jaxepi.methods.master.switched import Switched
from jaxepi.methods.shared.dynamics import Dynamics
from jaxepi.methods.shared.people import OneMove, by_state
from jaxepi.methods.shared.recorder import Law, Recorder, Snapshot
from jaxepi.methods.shared.sampled import shortages
from jaxepi.methods.shared.start import (
    Amounts,
    Start,
    arrays_and_totals,
    first_memory,
    in_reservoirs,
)
from jaxepi.methods.shared.state import Distribution, State, parts_of
from jaxepi.methods.shared.systems.base import AbstractSystem, Unknowns, Values
from jaxepi.models.memory import ON, READY, Memory
from jaxepi.models.stacks import NEGLIGIBLE


class Exact(AbstractSystem):
    """Kolmogorov's forward equations. `Unknowns.joint` is the distribution."""

    space: AbstractSpace
    has_counts: ClassVar[bool] = False
    moves_written_out: ClassVar[float] = math.inf  # Each has tables of its own.

    @property
    def switches(self) -> None:
        """None, as they are part of a configuration."""

    def start(self, start: Start) -> tuple[Unknowns, Faults]:
        if isinstance(start, State) and (earlier := parts_of(start).distribution):
            p, faults = earlier.p, merge()
        elif isinstance(start, State):
            p, faults = self.space.certain(parts_of(start).people), merge()
            memory = first_memory(start, self.dynamics.table)
            p = self.space.turned(p, memory.on[:, None]) if memory else p  # pyright: ignore
        else:
            p, faults = self._placed(start)
        return Unknowns(None, self._seen(p)), faults

    def _placed(self, start: Amounts) -> tuple[Array, Faults]:
        layout = self.space.plan.layout
        arrays, totals = arrays_and_totals(start, layout, len(self.space.plan.shape))
        for state, x in (stocks := in_reservoirs(start, layout)).items():
            if x.shape != self.space.plan.shape:
                raise ValueError(
                    f'MasterEquation cannot share out init["{state}"]. Give an array.'
                )
        totals.pop(first := layout.states[0], None)
        if first in arrays and totals:
            raise ValueError(
                f'MasterEquation cannot place a total around init["{first}"]. Leave '
                f'"{first}" out, or give every state as an array.'
            )
        p, faults = self.space.placed(arrays | stocks), []
        if (cap := self.space.plan.cap) is not None:
            everyone = sum(
                x.sum() for x in (self.dynamics.mixing.people(), *stocks.values())
            )
            message = f"The start holds <value>, above the cap of {cap}. Raise the cap."
            faults.append(require(everyone <= cap, everyone, message))
        for state, total in totals.items():
            room = _summed(self.space.counts[:1]).min(where=p > 0, initial=jnp.inf)
            faults.append(shortages([state], total[None], room[None]))
            p, _ = self._take(p, [0], layout.first(state).item(), _exactly(total), None)
        return p, merge(*faults)

    def values(self, unknowns: Unknowns, read: Callable[..., Array]) -> list[Array]:
        """With a last axis: of configurations if it depends on them, or else of 1."""
        return self._block.values(self._totals, read)

    def faults(self, values: Values) -> Faults:
        return earliest(self._block.faults(list(values)))

    def size_faults(self, unknowns: Unknowns) -> Faults:
        """A fault if the runs that passed the cap would add over 1% to a mean.

        They are taken to be like those that are at the cap now, with one person more. As
        they go on growing, that may be half the truth. A mean of under a tenth of a person
        counts as a tenth, or no cap would do for a line that dies out.
        """
        plan, p = self.space.plan, lax.stop_gradient(unknowns.joint)
        if not plan.layout.has_arrivals:
            return Faults()
        totals, lost = self._totals, 1 - p.sum()
        full = jnp.where(totals.sum(0) == plan.cap, abs(p), 0)
        dropped = lost * (divide(totals @ full, full.sum()) + 1)
        spoilt = (dropped > 0.005 * jnp.maximum(totals @ p, 0.1)).any()
        message = (
            f"MasterEquation dropped a chance of <value>, of more than cap={plan.cap} "
            "people, so its means would be too low. Raise the cap."
        )
        return require(~(spoilt & (lost > 200 * epsilon())), lost, message)

    def snapshot(self, unknowns: Unknowns, memory: Any, recorder: Recorder) -> Snapshot:
        plan, p, parts = self.space.plan, unknowns.joint, self.final(unknowns)
        ways = compositions.count(plan.people, plan.bins)
        lost = non_negative(1 - p.sum()) if plan.layout.has_arrivals else None
        law = Law(jax.ops.segment_sum(p, self.space.totals, ways), plan.people, lost)
        on = parts["distribution"].switches
        return recorder.snapshot(parts["people"])._replace(law=law, switches=on)

    def final(self, unknowns: Unknowns) -> dict[str, Any]:
        p, space = unknowns.joint, self.space
        on = (space.on * p).sum(-1) if isinstance(space, Switched) else None
        return {
            "people": (space.counts * p).sum(-1),
            "distribution": Distribution(p, space.plan, on),
        }

    def change(self, unknowns: Unknowns, values: Values) -> tuple[Unknowns, Array]:
        p, space, table = unknowns.joint, self.space, self.dynamics.table
        amounts = self._block.amounts(values, space.people)
        shares = self._shares(values)
        hazards = self._block.hazards(amounts, space.counts)
        mass, mixing = table.at_risk(space.counts) * (hazards * p), self.dynamics.mixing
        change = self._seen(space.after_events(mass, shares)) - _summed(mass)
        if exchange := mixing.exchange(table.layout.states):
            swaps = exchange[1][table.layout.state_of][:, table.layout.state_of]
            change += exchange[0] * space.exchanged(p, mixing.neighbour_pairs(), swaps)  # pyright: ignore
        flows = table.flows(mass.sum(-1), space.arrived(mass, shares))
        return Unknowns(None, change), flows

    def step(
        self, unknowns: Unknowns, values: Values, dt: float, tick: Array | None = None
    ) -> tuple[Unknowns, Array]:
        space, table = self.space, self.dynamics.table
        amounts = self._block.amounts(values, space.people)
        shares = self._shares(values)
        exits, stay = self._block.joined(amounts, dt, space.counts)
        at_risk = table.at_risk(space.counts)
        old = unknowns.joint
        p = self._seen(space.step(old, exits, stay, shares, at_risk))
        mass = at_risk * (exits * old)
        p = p if table.layout.has_arrivals else p / p.sum()
        if tick is not None and p.dtype == jnp.float32:
            # A step multiplies by chances, and rounding drops a change that is small. But
            # such a change is nearly the sum of single events, which can be added instead.
            come, go = self._seen(space.after_events(mass, shares)), _summed(mass)
            summed = add_unbiased(old, come - go, tick)
            slow = (come + go < 1e-4 * old) & (abs(summed - p) < 4 * epsilon() * old)
            p = with_value(p, jnp.where(slow, summed, p))
        return Unknowns(None, p), table.flows(mass.sum(-1), space.arrived(mass, shares))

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
        return Unknowns(None, self._seen(p)), moved

    @property
    def _totals(self) -> Array:
        return by_state(jax.vmap(_summed)(self.space.counts), self.space.plan.layout)

    @property
    def _block(self) -> Dynamics:
        block = Dynamics(as_block(self.dynamics.table), self.dynamics.mixing, True)
        if not isinstance(space := self.space, Switched):
            return block
        phase = jnp.where(space.on, ON, READY)
        return block.remembering(Memory(phase, jnp.zeros((len(phase), 1))))

    def _seen(self, p: Array) -> Array:
        """Once the switches of each configuration have seen its people."""
        if not isinstance(self.space, Switched):
            return p
        switches: Any = self._block.table.switches
        return self.space.turned(p, switches.after(self._totals, jnp.zeros(())).on)

    def _shares(self, values: Values) -> Shares:
        table, shares = self.dynamics.table, {}
        for i, weights in zip(
            table.routed, self._block.link_weights(values), strict=True
        ):
            links = table.stacks[i].route.links  # pyright: ignore
            weights = weights + NEGLIGIBLE / links.degrees[links.starts, None]
            share = weights / rows_at(links.by_start(weights), links.starts)
            shares |= dict.fromkeys(table.stacks[i].rows, share)
        return dict(sorted(shares.items()))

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

        most = plan.people if where is None or plan.cap else max(plan.sizes or (1,))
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
            more, low = power_in_parts(base, finite_log(base), power)
            log, factor = log + more, factor * low
        return factor * jnp.exp(log)

    return binomial
