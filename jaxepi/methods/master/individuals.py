"""Configurations of individuals: a tensor with an axis for each person, held flat."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxepi._numerics.arrays import constant
from jaxepi.methods.exits import Chances
from jaxepi.methods.master import compositions
from jaxepi.methods.master.space import AbstractSpace, Exit, Plan
from jaxepi.methods.people import People, code_type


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
        state = np.repeat(np.arange(len(layout.states)), layout.stages)[digits]
        totals = np.stack([(state == i).sum(0) for i in range(len(layout.states))])
        self.plan = plan
        self.people = constant(
            digits.astype(code_type(layout)).reshape(*plan.shape, -1)
        )
        self.totals = constant(compositions.rank(totals, n).astype(np.int32))

    def pool(self, state: str) -> Array:
        return (
            jnp.stack([self.people == c for c in self.plan.layout.codes(state)]) * 1.0
        )

    def arrivals(self, exit: Exit, mass: Array) -> Array:
        n, codes = self.plan.people, self.plan.codes
        mass = mass.reshape(len(mass), n, -1)
        terms = (
            jnp.roll(mass[stage, i], (new - old) * codes ** (n - 1 - i))
            for stage, (old, new) in enumerate(self.plan.ways(*exit))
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

    def step(self, p: Array, chances: Mapping[str, Chances]) -> Array:
        """Everyone reads the old configuration, so the step has two passes.

        First, each person whose chances depend on others picks an exit, and takes a
        *pending* code that others still read as the old one. Then all codes change
        independently. For SIRS the tensor grows from 3**n to 4**n, not to 9**n.
        """
        plan, pending = self.plan, _pending(self.plan)
        n, codes, size = plan.people, plan.codes, len(p)
        state_of = [s for s in plan.layout.states for _ in plan.layout.codes(s)]
        shown = np.array([*range(codes), *(old for old, _, _ in pending)], np.int32)

        def of_each(chance: Array) -> Array:
            return jnp.broadcast_to(chance, self.people.shape).reshape(n, size)

        earlier: Any = jnp.zeros(
            1, int
        )  # What the people already done show to the others.
        for i in range(n if pending else 0):
            x: Any = p.reshape(len(earlier), codes, -1)

            def taking(
                code: int,
                chance: Array,
                i: int = i,
                x: Array = x,
                earlier: Array = earlier,
            ) -> Array:
                mine = of_each(chance)[i].reshape(codes**i, codes, -1)[:, code]
                return x[:, code] * mine[earlier]

            kept = [
                taking(code, chances[s].stay) if s in plan.dependent else x[:, code]
                for code, s in enumerate(state_of)
            ]
            picked = [taking(old, chances[s].exits[t]) for old, _, (s, t) in pending]
            p = jnp.stack(kept + picked, 1)
            earlier = (earlier[:, None] * codes + shown).ravel()

        def alone(code: int, chance: Array) -> Array:
            return of_each(chance)[:, code * (size - 1) // max(codes - 1, 1)]

        matrix = np.eye(len(shown), codes)
        matrix[np.arange(codes, len(shown)), [new for _, new, _ in pending]] = 1
        matrix = jnp.broadcast_to(jnp.asarray(matrix, float), (n, *matrix.shape))
        for code, s in enumerate(state_of):
            if s in chances and s not in plan.dependent:
                matrix = matrix.at[:, code, code].set(alone(code, chances[s].stay))
        for old, new, (s, t) in plan.choices:
            if s not in plan.dependent:
                matrix = matrix.at[:, old, new].add(alone(old, chances[s].exits[t]))
        for i in range(n):  # Each product also moves the first axis to the end.
            p = jnp.matmul(p.reshape(len(shown), -1).T, matrix[i], precision="highest")
        return p.ravel()

    def placed(self, amounts: Mapping[str, Array]) -> Array:
        each = jnp.zeros((self.plan.people, self.plan.codes))
        for state, chance in amounts.items():
            each = each.at[:, self.plan.layout.codes(state).start].set(chance.ravel())
        each = each.at[:, 0].set(1 - each[:, 1:].sum(1))
        return functools.reduce(lambda p, own: jnp.outer(p, own).ravel(), each)

    def certain(self, people: People) -> Array:
        same = self.people == jnp.asarray(people)[..., None]
        return same.reshape(math.prod(self.plan.shape), -1).all(0) * 1.0


def _pending(plan: Plan) -> list[tuple[int, int, Exit]]:
    return [choice for choice in plan.choices if choice[2][0] in plan.dependent]
