"""The result of a fit, and its verdict."""

import enum
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxepi._numerics.arrays import is_traced
from jaxepi._numerics.closures import Sealed
from jaxepi._numerics.text import number, table
from jaxepi.inference.problem import Problem
from jaxepi.inference.space import entry_names


class Status(enum.IntEnum):
    CONVERGED, OUT_OF_STEPS, STALLED, DIVERGED, ON_A_BOUND = range(5)


_REMEDIES = {
    Status.OUT_OF_STEPS: "The fit ran out of steps. Raise max_steps, or guess better.",
    Status.STALLED: (
        "The fit stalled short of an optimum. See that predict has a gradient in every "
        "parameter, or try another guess or learning rate."
    ),
    Status.DIVERGED: (
        "The fit diverged: its loss or gradient stopped being finite. Lower the learning "
        "rate, or keep parameters in range with Positive or UnitInterval."
    ),
    Status.ON_A_BOUND: (
        "The fit ended on a bound: {} ran to an end of the range. Fix each at that "
        "value, or add a penalty."
    ),
}


class Fit(eqx.Module):
    """The result of `fit` or `maximise`.

    Attributes:
        params: the estimates, as plain arrays in the structure of the guess.
        log_likelihood: at the estimates, constants included and any penalty left out.
        converged: whether they are a local optimum inside their ranges.
        loss: what was minimised: minus the log-likelihood, plus any penalty. For one
            series under `LeastSquares` with no penalty, the sum of squares.
        likelihood: the likelihood, with its own fitted parameters filled in.
        steps: how many times the gradient was taken.
        history: the loss after each of those steps, and then NaN. Shape (max_steps,).
        start_losses: the loss reached from each of `starts`. Shape (starts,).
    """

    params: PyTree
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    loss: Float[Array, ""]
    likelihood: Any
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    start_losses: Float[Array, " starts"]
    _status: Int[Array, ""]
    _on_bound: Bool[Array, " size"]
    _x: Float[Array, " size"]
    _problem: Sealed

    @property
    def status(self) -> Any:
        """One of "converged", "out of steps", "stalled", "diverged" and "on a bound".

        After `vmap` it is an array of them. It cannot be read under `jit`.
        """
        names = np.array([s.name.lower().replace("_", " ") for s in Status], object)
        return names[np.asarray(self._status)]

    def _complaint(self) -> str:
        names = np.array(entry_names(single_problem(self).space.shapes()))
        bound = ", ".join(names[np.asarray(self._on_bound)][:10])
        return _REMEDIES.get(Status(int(self._status)), "").format(bound)

    def __repr__(self) -> str:
        if is_traced(self) or self.loss.ndim:
            return f"Fit(a batch of shape {self.loss.shape}, or traced)"
        space = single_problem(self).space
        rows = zip(entry_names(space.shapes()), space.values(self._x), strict=True)
        head = (
            f"Fit: {self.status} after {self.steps} steps, log-likelihood "
            f"{number(self.log_likelihood)}"
        )
        return "\n".join([head, table(list(rows)), self._complaint()]).rstrip()


def single_problem(fit: Fit) -> Problem:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is {fit!r:.80}. Pass the result of fit or maximise.")
    if fit.loss.ndim:
        raise ValueError(f"fit holds a batch of shape {fit.loss.shape}. Use jax.vmap.")
    return fit._problem.open()
