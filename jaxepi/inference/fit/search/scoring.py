"""The default search, which shares the model's program with all that follows a fit."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxepi._numerics.compiling import runs_now
from jaxepi._numerics.waiting import fetched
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
        return self.steered([x], [self.restarts], bar)[0]

    def steered(
        self,
        starts: Sequence[Vector],
        restarts: Sequence[ArrayLike],
        bar: Any,
    ) -> list[tuple[Found, Memory]]:
        """Search from each start, with its number of restarts, by a loop in Python.

        The searches take their turns together, so that one call of the model serves all.
        """
        plan, starts = fetched((self._plan, [*starts]))
        plans = [
            plan._replace(restarts=np.asarray(n, plan.restarts.dtype)) for n in restarts
        ]
        states = [
            (Found.at(x, self.length), plan.memory(x, self.problem.observed))
            for x in starts
        ]
        points_at = evaluator(self.problem, self.reverse, len(starts))

        def is_going(i: int) -> bool:
            found = states[i][0]
            return bool(found.steps < plan.most and found.status == Status.OUT_OF_STEPS)

        with np.errstate(all="ignore"):
            while going := [*filter(is_going, range(len(starts)))]:
                points = points_at([states[i][1].trial for i in going])
                for i, point in zip(going, points, strict=True):
                    states[i] = plans[i].told(*states[i], point)
                bar.set_postfix(loss=float(states[going[0]][0].loss), refresh=False)
                bar.update(len(going))
        return states

    @property
    def _plan(self) -> Restarts:
        return Restarts(self.problem.space, self.held, self.restarts, self.most)
