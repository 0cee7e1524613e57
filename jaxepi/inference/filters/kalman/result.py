"""What a Kalman filter finds."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxepi._numerics.arrays import as_size
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.display import Sheet, is_single, printed
from jaxepi._numerics.random import read_key, words_from
from jaxepi._numerics.settings import usual_settings
from jaxepi._numerics.text import number
from jaxepi.inference.filters.kalman.belief import Belief
from jaxepi.inference.filters.observations import Saved, run_of
from jaxepi.inference.filters.outlook import Forecasting, Outlook
from jaxepi.methods.shared.state import State
from jaxepi.simulation.result import Run, saved_in, sheet_of_run


@printed
class KalmanFiltered(eqx.Module, Forecasting):
    """The result of `kalman_filter`. Its runs have each group, as with `detail=True`.

    What it says of a time is given the data up to then; or, with `smooth`, all the data.

    Attributes:
        log_likelihood: an approximation of the log of the data's probability.
        conditional: its part for each of `ts[1:]`, given the data before that time.
        unexplained: whether each of those times has an observation that is all but
            impossible.
        mean: a `Run` of the centre at each time: the mean of a drift, and the mean on the
            log scale of a count or a flow.
        expected: for each series, the reports that are expected there at `ts[1:]`.
        final: the `Belief` at the last time.
    """

    log_likelihood: Float[Array, ""]
    conditional: Float[Array, " times-1"]
    unexplained: Bool[Array, " times-1"]
    mean: Run
    expected: Any
    final: Belief
    _beliefs: Belief  # At each time.
    _outlook: Outlook | None

    @property
    @usual_settings
    def sd(self) -> Run:
        """The standard deviation of each number in `mean`, to first order."""
        return _deviations(self._beliefs, self.mean)

    @usual_settings
    def sample(self, key: PRNGKeyArray, draws: int = 400) -> Run:
        """Draws at each time, for bands on any function of the state. They are drawn anew
        at each time, and are no paths.

        Examples:
            >>> setting = je.SIR(je.Drift(0.5, 0.1), 0.2), je.WellMixed(90_000), {"I": 100}
            >>> seen = {("S", "I"): [140, 360]}
            >>> found = je.kalman_filter(*setting, [0, 2, 5], seen, je.Poisson())
            >>> found.sample(jax.random.key(0))["I"].shape
            (400, 3)
        """
        return _samples(
            self._beliefs,
            self.mean,
            read_key(key),
            as_size(draws, "draws", bytes_each=4 * self.mean.ts.size),
        )

    def _starts(self, key: PRNGKeyArray, draws: int) -> State:
        return self.final.sample(key, draws)

    def _sheet(self) -> Sheet:
        if not is_single(self, self.log_likelihood):
            return Sheet("KalmanFiltered(a batch, or traced)")
        title = (
            f"KalmanFiltered: log-likelihood {number(self.log_likelihood)}, over "
            f"{len(self.conditional):,} times."
        )
        return sheet_of_run(self.mean, title)


@compiled
def _deviations(beliefs: Belief, mean: Run) -> Run:
    def one(belief: Belief) -> Saved:
        flat, unravel = ravel_pytree(belief._centre)
        linear = jax.vmap(jax.linearize(lambda x: belief._saved(unravel(x)), flat)[1])
        both = linear(jnp.eye(len(flat))), linear(belief._covariance)
        return jax.tree.map(lambda a, b: jnp.sqrt((a * b).sum(0).clip(0)), *both)

    return run_of(mean.ts, lax.map(one, beliefs), mean.final, saved_in(mean).cases)


@compiled
def _samples(beliefs: Belief, mean: Run, key: PRNGKeyArray, draws: int) -> Run:
    def one(parts: tuple[Belief, PRNGKeyArray]) -> Any:
        belief, key = parts
        x = belief._drawn(*words_from(key, (draws, len(belief._covariance)), 1))
        return jax.vmap(belief._saved)(x), jax.vmap(belief._state)(x)

    saved, states = lax.map(one, (beliefs, jax.random.split(key, len(mean.ts))))
    final = jax.tree.map(lambda x: x[-1], states)
    return run_of(mean.ts, saved, final, saved_in(mean).cases)
