"""What the filter believes of the hidden state: a centre, and a covariance about it.

The covariance is of deviations in people, in which flows and sums are linear. A deviation
becomes a state by `_moved`, which acts on the log scale, so that no count falls below zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxepi._numerics.arrays import as_size
from jaxepi._numerics.clock import Clock
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.guards import divide, non_negative
from jaxepi._numerics.linalg import one_at_a_time
from jaxepi._numerics.random import normal, read_key, uniform, words_from
from jaxepi._numerics.rows import with_axes_last
from jaxepi._numerics.settings import usual_settings
from jaxepi.inference.filters.observations import Due, Saved
from jaxepi.methods.shared.recorder import Recorder
from jaxepi.methods.shared.state import Parts, State
from jaxepi.models.layout import Layout
from jaxepi.models.memory import Memory
from jaxepi.populations.sites import Sites

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
LEAST = 1e-9  # Added to a count under a logarithm. Its fourth power is still a float32.


class Hidden(NamedTuple):
    """All that is uncertain. Flows are those of the latest interval."""

    due: Due
    counts: Float[Array, "stages *shape"]
    flows: Float[Array, "rows *shape"]
    noise: Float[Array, " noises"] | None


class Belief(eqx.Module):
    """Where a Kalman filter ended. Pass it as `init` to take in later data.

    Attributes:
        t: the time.
    """

    t: Float[Array, ""]
    _clock: Clock
    _centre: Hidden
    _covariance: Matrix
    _switches: Memory  # They follow the centre.
    _sizes: Array  # Of the population, which rounding keeps.
    _layout: Layout = eqx.field(static=True)
    _sites: Sites = eqx.field(static=True)
    _whole: bool = eqx.field(static=True)  # Whether the method counts whole people.

    @property
    def mean(self) -> State:
        """The centre, as a state: for `r0`, or to go on by `Recurrence`."""
        return self._state(self._centre)

    @usual_settings
    def sample(self, key: PRNGKeyArray, draws: int = 1000) -> State:
        """States, to pass to `simulate` with `trials=draws`, or to `particle_filter`.

        They hold whole people if the filter's method does.
        """
        draws = as_size(draws, "draws", bytes_each=16)  # A time, a clock and a count.
        return _states(self, read_key(key), draws)

    def __repr__(self) -> str:
        return f"Belief(about {self.mean})"

    def _state(self, x: Hidden) -> State:
        memory = self._switches._replace(noise=x.noise)
        return State(
            self.t,
            Parts(
                self._layout, self._sites, self._clock, x.counts,
                self._saved(x).incidence.totals,
                memory=memory if jax.tree.leaves(memory) else None,
                due=x.due if any(len(rows) > 1 for rows in x.due.values()) else None,
            ),
        )  # fmt: skip

    def _saved(self, x: Hidden) -> Saved:
        """It is linear in `x`."""
        recorder = Recorder(self._layout, self._sites, True)
        kind = int if x.flows.dtype.kind == "i" else float
        snapshot = recorder.snapshot(
            x.counts, None, self._switches._replace(noise=x.noise)
        )
        return Saved(snapshot, recorder.add(recorder.no_incidence(kind), x.flows))

    def _moved(self, deviation: Vector) -> Hidden:
        """The centre after a deviation, to which it adds to first order."""
        x, d = self._centre, ravel_pytree(self._centre)[1](deviation)
        shifted = functools.partial(_shifted, self._whole)
        due, counts, flows = jax.tree.map(shifted, x[:3], d[:3])
        living = self._living
        # Counts that move on the log scale would otherwise add people.
        before, change, after = (
            (living * n).sum(0) for n in (x.counts, d.counts, counts)
        )
        wanted = shifted(before, change) if self._layout.is_open else self._sizes
        counts = jnp.where(living, counts * divide(wanted, after), counts)
        return Hidden(due, counts, flows, jax.tree.map(jnp.add, x.noise, d.noise))

    def _drawn(self, bits: UInt32[Array, "draws size"]) -> Hidden:
        # The covariance is singular, and its rows differ in size by many powers of ten.
        covariance = lax.stop_gradient(self._covariance)
        sd = jnp.sqrt(covariance.diagonal().clip(0))
        correlation = divide(divide(covariance, sd), sd[:, None])
        values, vectors = one_at_a_time(jnp.linalg.eigh)(correlation)
        root = sd[:, None] * vectors * jnp.sqrt(values.clip(0))
        x = jax.vmap(self._moved)(materialise(normal(bits)) @ root.T)
        if x.noise is None:
            return x
        white = np.arange(x.noise.shape[1]) >= self._layout.drift_rows
        return x._replace(noise=jnp.where(white, x.noise.clip(0), x.noise))

    @property
    def _living(self) -> Array:
        layout = self._layout
        living = np.isin(np.arange(layout.starts[-1]), layout.living_stages)
        return with_axes_last(living, 1 + len(self._sites.shape))


def _shifted(by_chance: bool, count: Array, deviation: Array) -> Array:
    """The count times exp(u), where u is the deviation over the count.

    Among next to no people, chance gives u a huge variance. So there the factor rises only
    in proportion to u, and falls only as its reciprocal.
    """
    count = non_negative(count)
    u, reach = deviation / (count + LEAST), 1 + count
    return count * bounded_exp(reach * jnp.arcsinh(u / reach) if by_chance else u)


def bounded_exp(u: Array) -> Array:
    return jnp.exp(u.clip(-30, 30))


def pushed(
    fn: Callable[[Any, Any], tuple[Hidden, Any]],
    x: Hidden | Vector,
    covariance: Matrix,
    slopes: Matrix | None,
    shocks: Any = (),
) -> tuple[Hidden, Matrix, Matrix | None, Any]:
    """Through `fn(x, standard normals shaped like shocks)`, which also gives anything else.

    The Jacobian is never formed, since a product with it costs far less than one with a
    matrix. Each row of `slopes` is a deviation, which is carried along.
    """
    (flat, unravel), size = ravel_pytree((x, shocks)), len(covariance)

    def on_vectors(flat: Array) -> Any:
        after, rest = fn(*unravel(flat))
        return ravel_pytree(after)[0], (after, rest)

    _, linear, (after, rest) = jax.linearize(on_vectors, flat, has_aux=True)
    more = len(flat) - size
    rows = [block_diag(covariance, jnp.eye(more)) if more else covariance]
    rows += [] if slopes is None else [jnp.pad(slopes, ((0, 0), (0, more)))]
    once = jax.vmap(linear)(jnp.concat(rows))
    slopes = None if slopes is None else once[len(flat) :]
    return after, jax.vmap(linear, 1)(once[: len(flat)]), slopes, rest


@compiled
def _states(belief: Belief, key: PRNGKeyArray, draws: int) -> State:
    bits = words_from(key, (draws, len(belief._covariance)), 1 + belief._whole)
    x = belief._drawn(bits[0])
    if belief._whole:
        x = jax.vmap(_rounded, (None, 0, 0))(belief, x, bits[1])
    return jax.vmap(belief._state)(x)


def _rounded(belief: Belief, x: Hidden, bits: Array) -> Hidden:
    """Up or down at random. The largest count at each site then keeps the site's size."""
    up = uniform(bits[: x.counts.size]).reshape(x.counts.shape) < x.counts % 1
    counts = jnp.floor(x.counts).astype(int) + up
    if not belief._layout.is_open:
        spare = belief._sizes.astype(int) - counts.sum(0)
        counts += spare * jax.nn.one_hot(
            counts.argmax(0), len(counts), dtype=int, axis=0
        )
    return x._replace(counts=counts, flows=jnp.round(x.flows).astype(int))
