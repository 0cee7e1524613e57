"""What a particle filter finds."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxepi._numerics.display import Sheet, is_single, printed
from jaxepi._numerics.text import number
from jaxepi.inference.filters.outlook import Forecasting, Outlook
from jaxepi.inference.filters.resampling import evenly, systematic
from jaxepi.inference.filters.swarm import chosen
from jaxepi.methods.shared.state import State
from jaxepi.simulation.result import Run, sheet_of_run

_MORE = ("conditional", "unexplained", "mean", "states", "trajectories", "_outlook")


class _Three(NamedTuple):
    log_likelihood: Float[Array, ""]
    effective: Float[Array, " times-1"]
    final: State


@printed
@jax.tree_util.register_pytree_with_keys_class
class Filtered(_Three, Forecasting):
    """The result of `particle_filter`. As a tuple, it holds the first three of these.

    Attributes:
        log_likelihood: the log of an unbiased estimate of the likelihood. It is low on
            average by about half its variance, and minus infinity if no particle fits.
        effective: the effective sample size at each of `ts[1:]`. Where it falls to a
            handful, use more particles.
        final: equally likely states at the last time, to pass to `simulate` as `init`
            with `trials=particles`.
        conditional: the log-likelihood of each time's data, given all before it. These
            add up to `log_likelihood`.
        unexplained: whether each time has an observation that no particle can explain.
        mean: a `Run` of the expected counts, flows and drifts at each time, given the data
            up to that time.
        states: a `Run` of draws from those same distributions, for bands by `summarise`.
            Its trials are drawn anew at each time, and are no paths.
        trajectories: a `Run` of whole paths given all the data, if they were asked for.
    """

    conditional: Float[Array, " times-1"] | Any = None
    unexplained: Bool[Array, " times-1"] | Any = None
    mean: Run | Any = None
    states: Run | Any = None
    trajectories: Run | Any = None

    def _starts(self, key: PRNGKeyArray, draws: int) -> State:
        weights = evenly(len(self.final.t))
        return chosen(self.final, *systematic(weights, jax.random.uniform(key), draws))

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "Filtered":
        vars(found := cls(*parts[:3])).update(zip(_MORE, parts[3:], strict=True))
        return found

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        names = self._fields + _MORE
        return [(jax.tree_util.GetAttrKey(x), getattr(self, x)) for x in names], None

    def _sheet(self) -> Sheet:
        if not is_single(self, self.log_likelihood):
            return Sheet("Filtered(a batch, or traced)")
        least = np.min(np.asarray(self.effective), initial=len(self.final.t))
        title = (
            f"Filtered: log-likelihood {number(self.log_likelihood)}, over "
            f"{len(self.effective):,} times. Of {len(self.final.t):,} particles, at least "
            f"{least:,.0f} were effective."
        )
        if self.mean is None:  # As in a pickle of version 0.1.0.
            return Sheet(title)
        return sheet_of_run(self.mean, title, effective=self.effective)


def with_outlook(found: Filtered, outlook: Outlook) -> Filtered:
    parts = (getattr(found, name) for name in _MORE[:-1])
    return Filtered.tree_unflatten(None, (*found, *parts, outlook))
