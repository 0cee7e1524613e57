"""How fast people take each row of the table: hazards in continuous time, and chances
in discrete. Every method takes them from here, so that none knows a disease by name."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi._numerics.batching import as_block, each_trial
from jaxepi._numerics.faults import Faults, for_each, merge, require
from jaxepi._numerics.functions import Force
from jaxepi._numerics.guards import divide, reaches, with_value
from jaxepi._numerics.rows import (
    each_row,
    row_product,
    sum_into,
    take,
    total,
    with_axes,
    with_axes_last,
)
from jaxepi._numerics.stacked import Schedules
from jaxepi.methods.shared.competing import Chances, Piece, in_one_step
from jaxepi.methods.shared.people import in_states, is_coded, weighted_in
from jaxepi.models.memory import Memory
from jaxepi.models.stacks import HAZARDS, SHARES, Stack
from jaxepi.models.table import Table
from jaxepi.populations.neighbours import countable, mean_infectiousness
from jaxepi.populations.structure import (
    AbstractContacts,
    AbstractMixing,
    Carriers,
    scaled,
)

LEAST_CASES = 1e-36
_ONE = 1 + 2.0**-22  # And rounding.
_EMPTY = 1e-15  # A group of fewer is empty. The square of this is still a float32.


class Dynamics(eqx.Module):
    """A table of flows on a population. In a block, the table has an axis of trials."""

    table: Table
    mixing: AbstractMixing
    in_block: bool = eqx.field(static=True, default=False)
    sizes: Array | None = None  # In place of those that the people give.

    @property
    def lift(self) -> Callable[..., Any]:
        return each_trial if self.in_block else operator.call

    @property
    def schedules(self) -> list[Schedules]:
        """All that may change during a run: the stacks', then the population's."""
        own = [Schedules([name], [x]) for name, x in self.mixing.schedules().items()]
        own = as_block(own) if self.in_block else own
        return [*(stack.schedules for stack in self.table.stacks), *own]

    def remembering(self, memory: Memory | None) -> "Dynamics":
        return Dynamics(self.table.remembering(memory), self.mixing, self.in_block)

    def among(self, counts: Array) -> "Dynamics":
        """With each site's size held at that of these counts."""
        return Dynamics(self.table, self.mixing, self.in_block, self.living(counts))

    def values(
        self, totals: Array, read: Callable[..., Array], *more: Any
    ) -> list[Array]:
        """`read(index, schedules, the people by state, *more)` for each of them."""
        people = dict(zip(self.table.layout.states, totals, strict=True))
        if switches := self.table.switches:
            people |= dict(zip(switches.names, switches.memory.on, strict=True))
        args = [(s, people if s.responds else {}, *more) for s in self.schedules]
        return [self.lift(functools.partial(read, i), *x) for i, x in enumerate(args)]

    @property
    def varies(self) -> bool:
        """Whether its values must be checked at each step."""
        chancy = any(s.noises[0] and s.rate.per_step for s in self.table.stacks)
        return chancy or any(s.varies for s in self.schedules)

    def own(self, values: Sequence[Array]) -> list[Array]:
        """The population's among the values."""
        return [x[0] for x in values[len(self.table.stacks) :]]

    def faults(self, values: Sequence[Array]) -> Faults:
        """Check the values at one moment."""
        if self.in_block:
            return each_trial(
                lambda t, x: Dynamics(t, self.mixing).faults(x), self.table, values
            )
        layout, own = self.table.layout, self.own(values)
        faults, shares = [self.mixing.schedule_faults(own)], []

        def one_contact(
            met: Any, p: Array, weights: Any, peaks: Array, name: str
        ) -> Faults:
            largest = functools.partial(met.largest_chance, p)
            each = map(operator.mul, weights, peaks) if weights else [peaks.max()]
            chance = jnp.stack([*map(largest, each)])
            message = (
                f"{name} gives one contact the probability <value>: Prob times "
                "weight times infectiousness exceeds 1. Lower one, or use a rate."
            )
            return require(chance <= _ONE, chance, message)

        def exclusive(whole: Array, state: str) -> Faults:
            message = (
                f"The Prob exits from {state} add up to <value>. They exclude each "
                "other, so lower them to a sum of at most 1."
            )
            return require(whole <= _ONE, whole, message)

        for stack, x in zip(self.table.stacks, values, strict=False):
            self._check_shape(stack, x.shape[1:])
            faults.append(stack.faults(x))
            if stack.rate.per_step and stack.level == HAZARDS:
                names, p = [rule.name for rule in stack.rules], stack.amounts(x)
                met = self.mixing.through(stack.layers).at(own)
                each = p, stack.weights, self.table.peaks(stack)
                faults.append(
                    for_each(names, functools.partial(one_contact, met), *each)
                )
            elif stack.rate.per_step and stack.level == SHARES:
                sources = [layout.index(rule.source) for rule in stack.rules]
                shares.append((sources, stack.amounts(x)))
        if shares:
            totals = sum_into(len(layout.states), *shares)
            faults.append(for_each(layout.states, exclusive, totals))
        return merge(*faults)

    def contacts(self, values: Sequence[Array], met: Any = None) -> list[Any]:
        """For each stack, those of its layers, if it needs any. `met` are all layers'."""
        found: dict[Any, Any] = {None: met} if met else {}
        for stack in self.table.stacks:
            if stack.rules[0].by and stack.layers not in found:
                mixing = self.mixing.through(stack.layers)
                found[stack.layers] = mixing.at(self.own(values), self.lift)
        return [found[s.layers] if s.rules[0].by else None for s in self.table.stacks]

    def amounts(
        self, values: Sequence[Array], people: Array, contacts: Any = None
    ) -> list[Array]:
        """Each stack's hazards or chances, with the force of infection applied."""
        every, amounts = self.contacts(values, contacts), []
        for stack, value, contacts in zip(
            self.table.stacks, values, every, strict=False
        ):
            if contacts and self.table.layout.is_open:
                contacts = contacts.resized(self._sizes(people))
            x = self.lift(Stack.amounts, stack, value)
            if stack.force:
                x = self._by_own_force(stack, x, people, contacts)
            elif stack.rules[0].by:
                x = self.by_contact(stack, x, people, contacts)
            elif stack.rules[0].source is None:
                x = self._arriving(stack, x, value.ndim > 1 + self.in_block)
            amounts.append(x)
        return amounts

    def living(self, counts: Array) -> Array:
        """The people at each site. A solver's error below zero must not cancel them."""
        layout = self.table.layout
        x = take(counts, layout.living_stages).astype(float)
        sizes = total(with_value(x, abs(x)) if counts.dtype.kind == "f" else x)
        return jnp.where(sizes < _EMPTY, 0, sizes)

    def link_weights(self, values: Sequence[Array]) -> list[Array]:
        """For each route, in proportion to which its people take its links."""
        stacks = self.table.stacks
        return [
            self.lift(Stack.link_weights, stacks[i], values[i])
            for i in self.table.routed
        ]

    def hazards(self, amounts: Sequence[Array], counts: Array) -> Array:
        """Each row's, per person and unit time. A chance counts as a hazard of its size."""
        pieces = [((), counts[:0] * 1.0)]
        for stack, x in zip(self.table.stacks, amounts, strict=True):
            which, rows = np.transpose(stack.terms)
            pieces.append((rows, take(x, which)))
        return sum_into(len(self.table.rows), *pieces)

    def rates(self, values: Sequence[Array], counts: Array) -> Array:
        """The people who take each row per unit time."""
        x = counts.astype(float)
        return self.table.at_risk(x) * self.hazards(self.amounts(values, x), x)

    def pieces(self, amounts: Sequence[Array], dt: float | Array) -> list[Piece]:
        """What acts in one step."""
        pieces = []
        for stack, x in zip(self.table.stacks, amounts, strict=True):
            x = x * dt if stack.is_timed else x
            pieces += [Piece(level, t[:, 1], t[:, 0], x) for level, t in stack.levels]
        return pieces

    def chances(
        self, amounts: Sequence[Array], dt: float | Array, fresh: Array | None = None
    ) -> list[Chances]:
        """In parts by shape, so that what all sites share is worked out once."""
        sources, pieces = self.table.columns[0], self.pieces(amounts, dt)
        shapes: dict[int, Any] = dict.fromkeys(range(self.table.layout.starts[-1]), ())
        for _, rows, _, x in pieces:
            for stage in sources[rows]:
                shapes[stage] = jnp.broadcast_shapes(shapes.get(stage, ()), x.shape[1:])
        parts = ([k for k in shapes if shapes[k] == x] for x in {*shapes.values()})
        return [
            in_one_step(np.array(stages), sources, pieces, fresh) for stages in parts
        ]

    def joined(
        self,
        amounts: Sequence[Array],
        dt: float | Array,
        counts: Array,
        fresh: Array | None = None,
    ) -> tuple[Array, Array]:
        """The chances of each row, and of staying in each stage, shaped like the counts."""
        like, parts = ((), counts[:0] * 1.0), self.chances(amounts, dt, fresh)
        exits = sum_into(
            len(self.table.rows), like, *((c.rows, c.exits) for c in parts)
        )
        return exits, sum_into(len(counts), like, *((c.stages, c.stay) for c in parts))

    def carriers(self, stack: Stack, people: Array) -> tuple[list[Array], np.ndarray]:
        """The people who drive the stack's rules, and each rule's row of them."""
        layout, weighted = self.table.layout, stack.weights is not None
        by = self.table.states_by(stack)
        own = np.arange(len(by))
        if not weighted:  # Rules with the same carriers share their sum.
            by, own = np.unique(by, return_inverse=True, axis=0)
        if (profile := self.table.profile_of(stack)) is None:
            each = [in_states(people, layout, states) for states in by.T]
        else:
            each = [weighted_in(people, layout, states, profile) for states in by.T]
        return each if weighted else [functools.reduce(operator.add, each)], own.ravel()

    def _sizes(self, counts: Array) -> Array:
        return self.living(counts) if self.sizes is None else self.sizes

    def _check_shape(self, stack: Stack, shape: tuple[int, ...]) -> None:
        rule, sites = stack.rules[0], self.mixing.sites
        if not stack.is_matrix:
            return sites.check_shape(
                shape, rule.rate_name, bool(rule.source or rule.parents)
            )
        for name in stack.noises[0]:
            if self.table.layout.noise_rows(name).ndim:
                raise ValueError(
                    f"{name} has a sigma for each group, and multiplies the matrix of "
                    f"{rule.name}. Put it around that one's strength=."
                )
        if shape != (wanted := (stack.route.links.size,) * 2):  # pyright: ignore
            raise ValueError(
                f"rates of {rule.name} gives the shape {shape}. Give a matrix of shape "
                f"{wanted}; or a fixed one, and this as its strength=."
            )

    def _arriving(self, stack: Stack, x: Array, by_site: bool) -> Array:
        """For each parent; or, with none, at each site."""
        if stack.weights:
            (c,) = stack.weights
            return row_product(x, c)
        if stack.rules[0].parents or by_site or not self.mixing.shape:
            return x
        shares = shares_of(self.mixing.people())
        shares = shares[..., None] if self.in_block else shares
        return with_axes(x, 1 + shares.ndim) * shares

    def _by_own_force(
        self, stack: Stack, x: Array, people: Array, contacts: AbstractContacts
    ) -> Array:
        def force(own: Force, present: list[Array], weights: Any) -> Array:
            carriers = [*map(Carriers, present, weights or [None])]
            infectious = mean_infectiousness(carriers).astype(float)
            fn = functools.partial(own_force, signed=people.dtype.kind == "f")
            return contacts.pressure(self.lift(fn, own, infectious, sizes) * sizes)

        if self.table.layout.is_open:
            sizes = self._sizes(people)
        else:
            sizes = with_axes_last(self.mixing.people().astype(float), people.ndim - 1)
        present, rows = self.carriers(stack, people)
        forces = each_row(
            force, stack.force, [take(n, rows) for n in present], stack.weights
        )
        return row_product(x, forces)

    def by_contact(
        self, stack: Stack, x: Array, people: Array, contacts: AbstractContacts
    ) -> Array:
        present, own = self.carriers(stack, people)

        def force(present: list[Array], weights: Any) -> Array:
            carriers = [*map(Carriers, present, weights or [None])]
            if countable(carriers):  # Masks are far cheaper to sum than floats.
                return sum(scaled(contacts.pressure(n), c) for n, c in carriers)  # pyright: ignore
            return contacts.pressure(mean_infectiousness(carriers))

        def in_a_step(x: Array, present: list[Array], weights: Any) -> Array:
            if not stack.rules[0].threshold:
                carriers = [*map(Carriers, present, weights or [None])]
                return -contacts.log_escape(x, carriers)
            if is_coded(people):
                return reaches(contacts.count(present[0]).astype(float), x)
            return contacts.at_least(present[0], x)

        if stack.rate.per_step or stack.rules[0].threshold:
            present = [take(n, own) for n in present]
            return each_row(in_a_step, x, present, stack.weights)
        forces = take(each_row(force, present, stack.weights), own)
        return row_product(x, forces)


def own_force(force: Force, infectious: Array, sizes: Array, signed: bool) -> Array:
    """A user's force at each site. It sees no empty site, and no count below 0."""

    def at(x: Array) -> Array:
        return jnp.where(sizes > 0, force.fn(x, jnp.where(sizes > 0, sizes, 1)), 0)

    if not signed:
        return at(infectious)
    # At 0 a power has no slope. Below it, the sign of an underflow must last.
    size, none = (
        jnp.where(infectious < 0, -infectious, infectious),
        0 * sizes + LEAST_CASES,
    )
    above = at(with_value(size, jnp.maximum(size, LEAST_CASES)))
    return jnp.where(infectious < 0, 2 * at(none) - above, above)


def shares_of(sizes: Array) -> Array:
    """Each site's share of a total that belongs to no people. Empty ones share alike."""
    everyone = sizes.sum(dtype=float)
    return jnp.where(everyone > 0, divide(sizes, everyone), 1 / sizes.size)
