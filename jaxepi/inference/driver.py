"""Running a search: as one loop under a trace, and otherwise in stretches with a bar."""

import abc
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.fingerprint import closes_over_tracer
from jaxepi._numerics.text import QUIET_SECONDS
from jaxepi.inference.problem import Problem
from jaxepi.inference.result import Status
from jaxepi.inference.space import Vector

_STRETCH = 50  # Steps between two updates of the bar.


class Found(NamedTuple):
    """Where a search stands. It goes on while its status is `OUT_OF_STEPS`."""

    x: Vector
    loss: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    on_bound: Bool[Array, " size"]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]

    def stepped(self, loss: Array, status: Any) -> "Found":
        return self._replace(
            status=jnp.asarray(status, int),
            steps=self.steps + 1,
            history=self.history.at[self.steps].set(loss),
        )


class AbstractSearch(eqx.Module):
    """A way downhill. Each turn takes one gradient."""

    problem: Problem
    max_steps: int = eqx.field(static=True)

    @abc.abstractmethod
    def memory(self, x: Vector) -> Any:
        """What the search keeps between turns, at its start."""

    @abc.abstractmethod
    def turn(self, found: Found, memory: Any) -> tuple[Found, Any]: ...


def drive(
    search: AbstractSearch, x: Array, cache_key: Hashable, progress: bool = False
) -> Found:
    """Search from the vector `x`, or from each of its rows at once."""
    carry = _begin(search, x, cache_key)
    if is_traced((search, carry)) or closes_over_tracer(cache_key):
        return _advance(search, carry, jnp.array(search.max_steps), cache_key)[0]
    from tqdm.auto import tqdm

    carry = _advance(search, carry, np.array(_STRETCH), cache_key)
    with tqdm(total=search.max_steps, delay=QUIET_SECONDS, disable=not progress) as bar:
        for until in range(2 * _STRETCH, search.max_steps + _STRETCH, _STRETCH):
            if not (np.asarray(carry[0].status) == Status.OUT_OF_STEPS).any():
                break
            bar.set_postfix(loss=np.fmin.reduce(np.ravel(carry[0].loss)), refresh=False)
            bar.update(_STRETCH)
            carry = _advance(search, carry, np.array(until), cache_key)
    return carry[0]


@eqx.filter_jit
def _begin(search: AbstractSearch, x: Array, cache_key: Hashable) -> tuple[Found, Any]:
    def one(x: Vector) -> tuple[Found, Any]:
        nan, none = jnp.full((), jnp.nan, float), jnp.zeros(x.shape, bool)
        status, history = (
            jnp.array(Status.OUT_OF_STEPS, int),
            jnp.full(search.max_steps, nan),
        )
        found = Found(x, nan, nan, status, none, jnp.zeros((), int), history)
        # Weak types would change in the loop, and compile it a second time.
        memory = jax.tree.map(
            lambda y: jnp.asarray(y, jnp.result_type(y)), search.memory(x)
        )
        return found, memory

    return jax.vmap(one)(x) if x.ndim > 1 else one(x)


@eqx.filter_jit
def _advance(
    search: AbstractSearch, carry: tuple[Found, Any], until: Any, cache_key: Hashable
) -> tuple[Found, Any]:
    def going(carry: tuple[Found, Any]) -> Array:
        left = carry[0].steps < jnp.minimum(until, search.max_steps)
        return left & (carry[0].status == Status.OUT_OF_STEPS)

    def one(carry: tuple[Found, Any]) -> tuple[Found, Any]:
        return lax.while_loop(going, lambda c: search.turn(*c), carry)

    return jax.vmap(one)(carry) if carry[0].steps.ndim else one(carry)


def where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
