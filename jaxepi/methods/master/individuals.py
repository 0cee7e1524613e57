"""Configurations of individuals: a tensor with an axis for each person, held flat."""

import functools
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxepi._numerics.arrays import constant
from jaxepi.methods.master import compositions
from jaxepi.methods.master.space import AbstractSpace, Plan, Shares, Way
from jaxepi.methods.shared.people import code_type


class Individuals(AbstractSpace):
    """The first person's code is the most significant digit of a configuration."""

    plan: Plan = eqx.field(static=True)
    people: Int[Array, "*shape configurations"]
    totals: Int[Array, " configurations"]

    def __init__(self, plan: Plan):
        n, codes, layout = plan.people, plan.codes, plan.layout
        size = codes ** min(n, 10**4)
        plan.check(n * size * max(layout.stages), size)
        if plan.discrete:
            plan.check((codes + len(_pending(plan))) ** n, size)
        digits = np.arange(size) // codes ** np.arange(n)[::-1, None] % codes
        state = layout.state_of[digits]
        totals = np.stack([(state == i).sum(0) for i in range(len(layout.states))])
        self.plan = plan
        digits = digits.astype(code_type(layout))
        self.people = constant(digits.reshape(*plan.shape, -1))
        self.totals = constant(compositions.rank(totals, n).astype(np.int32))

    def arrivals(self, ways: Sequence[Way], mass: Array) -> Array:
        n, codes = self.plan.people, self.plan.codes
        terms = (
            jnp.roll(x.reshape(n, -1)[i], (new - old) * codes ** (n - 1 - i))
            for (old, new), x in zip(ways, mass, strict=True)
            for i in range(n)
        )
        return sum(terms, jnp.zeros(mass.shape[-1]))

    def exchanged(self, p: Array, pairs: np.ndarray, swaps: np.ndarray) -> Array:
        """The change in `p` if each pair swaps at rate 1 while its codes are in `swaps`."""
        codes, change = self.plan.codes, jnp.zeros_like(p)
        for i, j in pairs:
            x = p.reshape(codes**i, codes, codes ** (j - i - 1), codes, -1)
            change += ((x.swapaxes(1, 3) - x) * swaps[:, None, :, None]).ravel()
        return change

    def step(
        self, p: Array, exits: Array, stay: Array, shares: Shares, at_risk: Array
    ) -> Array:
        """Everyone reads the old configuration, so the step has two passes.

        First, each person whose chances depend on others picks an exit, and takes a
        *pending* code that others still read as the old one. Then all codes change
        independently. For SIRS the tensor grows from 3**n to 4**n, not to 9**n.
        """
        plan, pending = self.plan, _pending(self.plan)
        n, codes, size = plan.people, plan.codes, len(p)
        shown = np.array([*range(codes), *(old for _, old, _ in pending)], np.int32)
        exits, stay = (x.reshape(len(x), n, size) for x in (exits, stay))

        def taking(x: Array, code: int, chance: Array, earlier: Array) -> Array:
            return x[:, code] * chance.reshape(-1, codes, x.shape[2])[:, code][earlier]

        earlier = jnp.zeros(1, int)  # What the people already done show to the others.
        for i in range(n if pending else 0):
            x = p.reshape(len(earlier), codes, -1)
            kept = list(x.swapaxes(0, 1))
            for code in plan.dependent:
                kept[code] = taking(x, code, stay[code, i], earlier)
            picked = [taking(x, old, exits[row, i], earlier) for row, old, _ in pending]
            p = jnp.stack(kept + picked, 1)
            earlier = (earlier[:, None] * codes + shown).ravel()

        matrix = np.eye(len(shown), codes)
        matrix[np.arange(codes, len(shown)), [new for *_, new in pending]] = 1
        matrix = jnp.broadcast_to(jnp.asarray(matrix, float), (n, *matrix.shape))
        stays = ((k, k) for k in range(codes))
        for (old, new), chance in zip(
            [*stays, *plan.ways], [*stay, *exits], strict=True
        ):
            if old not in plan.dependent:  # Then any configuration tells the chance.
                earlier = 0 if old == new else matrix[:, old, new]
                matrix = matrix.at[:, old, new].set(earlier + chance[:, 0])
        for i in range(n):  # Each product also moves the first axis to the end.
            p = jnp.matmul(p.reshape(len(shown), -1).T, matrix[i])
        return p.ravel()

    def placed(self, amounts: Mapping[str, Array]) -> Array:
        each = jnp.zeros((self.plan.people, self.plan.codes))
        for state, chance in amounts.items():
            each = each.at[:, self.plan.layout.first(state)[0]].set(chance.ravel())
        each = each.at[:, 0].set(1 - each[:, 1:].sum(1))
        return functools.reduce(lambda p, own: jnp.outer(p, own).ravel(), each)


def _pending(plan: Plan) -> list[tuple[int, int, int]]:
    """The rows that depend on other people, each with its two stages."""
    return [(row, *x) for row, x in enumerate(plan.ways) if x[0] in plan.dependent]
