"""The default search, which shares the model's program with all that follows a fit."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from jaxepi._numerics.compiling import runs_now
from jaxepi.inference.fit.curvature import assess, evaluator, expand_at
from jaxepi.inference.fit.search.driver import AbstractSearch, Found, Status
from jaxepi.inference.fit.search.restarts import Memory, Restarts
from jaxepi.inference.fit.search.trust_region import Mask
from jaxepi.inference.fit.space import Vector


class Scoring(AbstractSearch):
    """`Restarts`, told of each point that it asks for.

    Attributes:
        reverse: whether the Jacobian is taken in reverse mode.
    """

    held: Mask
    restarts: Int[Array, ""]
    reverse: bool = eqx.field(static=True)

    def memory(self, x: Vector) -> Memory:
        return self._plan.memory(x, self.problem.observed)

    def turn(self, found: Found, memory: Memory) -> tuple[Found, Memory]:
        expansion = expand_at(self.problem, memory.trial, self.reverse)
        point = assess(self.problem.without_model(), memory.trial, expansion)
        return self._plan.told(found, memory, point)

    def run(self, x: Vector, bar: Any) -> tuple[Found, Memory]:
        if not runs_now((self, x)):
            return AbstractSearch.run(self, x, bar)
        plan, x = jax.tree.map(np.asarray, (self._plan, x))
        found, memory = Found.at(x, self.length), plan.memory(x, self.problem.observed)
        point_at = evaluator(self.problem, self.reverse)
        with np.errstate(all="ignore"):
            while found.steps < plan.most and found.status == Status.OUT_OF_STEPS:
                found, memory = plan.told(found, memory, point_at(memory.trial))
                bar.set_postfix(loss=float(found.loss), refresh=False)
                bar.update()
        return found, memory

    @property
    def _plan(self) -> Restarts:
        return Restarts(self.problem.space, self.held, self.restarts, self.most)
