"""Whether a lockdown helps or harms, by its start and by the strength of work contacts."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.display import Sheet, is_single, printed
from jaxepi._numerics.settings import usual_settings
from jaxepi.analysis.ensemble import Difference, compare
from jaxepi.analysis.outcomes import final_size
from jaxepi.methods.shared.method import AbstractMethod, Init
from jaxepi.models.model import Model
from jaxepi.populations.graph import Graph
from jaxepi.populations.layers import Layers
from jaxepi.populations.mixing import Groups
from jaxepi.simulation.simulate import simulate


@printed
class LockdownEffect(NamedTuple):
    """What a lockdown changes. A positive `difference` means that it does harm.

    The arrays in `peak` and `total` have shape (scales, starts). Their standard errors
    are 0 under a deterministic method.
    """

    starts: Float[Array, " starts"]
    scales: Float[Array, " scales"]
    peak: Difference
    total: Difference

    def _sheet(self) -> Sheet:
        if not is_single(self, self.peak.difference, 2):
            return Sheet("LockdownEffect(a batch, or traced)")
        grid = np.meshgrid(self.scales, self.starts, indexing="ij")
        columns = map(np.ravel, [*grid, *self.peak[:2], *self.total[:2]])
        header = "scale", "start", "change in peak", "error", "change in total", "error"
        return Sheet(
            "LockdownEffect", [*zip(*columns, strict=True)], header, whole=True
        )


@usual_settings
def lockdown_effect(
    model: Model,
    work: Graph | Groups | Layers,
    home: Graph | Groups | Layers,
    init: Init,
    ts: ArrayLike | Sequence[float],
    method: AbstractMethod,
    *,
    starts: ArrayLike | Sequence[float],
    scales: ArrayLike | Sequence[float] = 1.0,
    duration: float = np.inf,
    state: str = "I",
    key: PRNGKeyArray | None = None,
    trials: int | None = None,
) -> LockdownEffect:
    """Compare days that are half `work` and half `home` with days spent all at home.

    The peak is the highest mean count among the saved times, and the total is the mean
    `final_size`. All scenarios share `key`, and so their history until they part.

    Args:
        model: the disease, with time in days.
        work: the contacts in the first half of each day.
        home: those in the second half, and all day in lockdown.
        init: as for `simulate`.
        ts: as for `simulate`.
        method: such as `Chain(0.5)`, for a step in each half of the day.
        starts: the times at which the lockdown might begin.
        scales: factors to try on the weights of `work`.
        duration: how long the lockdown lasts.
        state: the state whose peak is taken.
        key: for a stochastic method.
        trials: two or more, for a stochastic method.

    Examples:
        >>> work, home = je.Graph.cycle(12, 0.2), je.Graph.households(12, 4)
        >>> setting = je.SIR(0.5, 0.1), work, home, {"I": 1}, range(21), je.Recurrence(0.5)
        >>> effect = je.lockdown_effect(*setting, starts=[0, 3])
        >>> print(effect.peak.difference.round(1))
        [[1.4 1.1]]
    """
    starts = as_float(starts, "starts").ravel()
    scales = as_float(scales, "scales").ravel()
    if not starts.size or not scales.size:
        raise ValueError("starts or scales is empty. Give at least one of each.")
    if key is not None and trials is None:
        raise ValueError("One sample has no standard error. Pass trials=1000, say.")

    def outcomes(day: Layers, start: ArrayLike) -> Array:
        contacts = Layers.lockdown(day, home, start, start + duration)
        run = simulate(model, contacts, init, ts, method, key=key, trials=trials)
        counts = jnp.atleast_2d(run[state])
        both = jnp.stack(
            [counts[:, counts.mean(0).argmax()], final_size(run).ravel()], -1
        )
        return both if trials else jnp.concat([both, both])

    rows = []
    for scale in scales:
        scaled = Layers({"work": work}, {"work": scale})
        day = Layers.in_turns({"work": scaled, "home": home}, 0.5)
        usual = outcomes(day, np.inf)
        rows.append([compare(usual, outcomes(day, start)) for start in starts])
    peak, total = jnp.moveaxis(jnp.array(rows), (3, 2), (0, 1))
    return LockdownEffect(starts, scales, Difference(*peak), Difference(*total))
