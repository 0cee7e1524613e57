"""The `Chain` method."""

import functools
from typing import Any, ClassVar

import equinox as eqx
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxepi._numerics.autodiff import both_ways, refuse_gradient
from jaxepi._numerics.batching import in_blocks, widen, width
from jaxepi._numerics.faults import Faults
from jaxepi._numerics.names import one_of
from jaxepi._numerics.random import seed_from
from jaxepi.methods.chain.block import Block
from jaxepi.methods.chain.estimators import ESTIMATORS, follow
from jaxepi.methods.discrete import AbstractDiscreteMethod
from jaxepi.methods.recorder import Detail, Path
from jaxepi.methods.start import Start, refuse_whole_gradient
from jaxepi.methods.times import Times
from jaxepi.models.model import Model
from jaxepi.populations.base import AbstractPopulation

_NO_GRADIENT = (
    "Chain draws whole people, so its plain gradient is zero and tells nothing. "
    'Differentiate Recurrence or ODE, or pass Chain(gradient="score") or '
    'Chain(gradient="straight_through").'
)
_NO_MOVEMENT = (
    "Chain has no gradient in how Walkers move. Apply jax.lax.stop_gradient to their "
    "speed and activity, or take finite differences with one key."
)


def _read_gradient(name: str | None) -> str | None:
    return None if name is None else one_of("gradient", name, tuple(ESTIMATORS))


class Chain(AbstractDiscreteMethod):
    """A Markov chain of whole people: binomial draws for groups, one draw for a node.

    Args:
        dt: the length of a step, in the units of `ts`. A rate r gives the chance
            1 - exp(-r dt) in each step.
        gradient: how to estimate the gradient of expected counts and flows, which then
            are floats. "score" is unbiased while chances are strictly between 0 and 1.
            "straight_through" is biased, and far less noisy in large groups. With None,
            a gradient is an error. The sample is the same for all three.
    """

    gradient: str | None = eqx.field(
        static=True, default=None, converter=_read_gradient, kw_only=True
    )

    _sampled: ClassVar[bool] = True
    _whole: ClassVar[bool] = True

    @property
    def _differentiable(self) -> bool:
        return self.gradient is not None

    def _run(
        self,
        model: Model,
        population: AbstractPopulation,
        start: Start,
        times: Times,
        key: PRNGKeyArray | None,
        detail: Detail,
    ) -> tuple[Path, Faults]:
        assert key is not None
        times, seed = lax.stop_gradient(times), seed_from(key)
        clock = lax.stop_gradient(self._first_clock(start, times.ts[0]))
        if self.gradient is not None:
            refuse_whole_gradient(model, population, start, "Chain")
            if population._sites.grid is not None:
                population = refuse_gradient(population, _NO_MOVEMENT)
            run = functools.partial(follow, self, ESTIMATORS[self.gradient], detail)
            return both_ways(run, (model, population, start, times, clock, seed))
        model, population, start = refuse_gradient(
            (model, population, start), _NO_GRADIENT
        )

        def trials(shared: Any, block: Any) -> tuple[Path, Faults]:
            model, start, clock, seed = block
            runs = Block(self, model, shared[0], widen(seed, width(block)), detail)
            return runs.run(start, clock, shared[1], times.most if times.even else None)

        own = (model, start, clock, seed)
        return in_blocks(
            trials, (population, times.steps), own, population._block_size()
        )
