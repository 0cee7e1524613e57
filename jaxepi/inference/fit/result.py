"""The result of a fit, and its verdict."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxepi._numerics.display import Sheet, is_single, printed
from jaxepi._numerics.text import number
from jaxepi.inference.fit import storage
from jaxepi.inference.fit.curvature import Optimum
from jaxepi.inference.fit.problem import Problem
from jaxepi.inference.fit.search.driver import Status
from jaxepi.inference.fit.storage import Source
from jaxepi.inference.fit.upgrade import upgraded

_MOST_PRINTED = 500  # More are the weights of a network, which nobody reads.
_REMEDIES = {
    Status.OUT_OF_STEPS: "The fit ran out of steps. Raise max_steps, or guess better.",
    Status.STALLED: (
        "The fit stalled short of an optimum. See that predict has a gradient in every "
        "parameter, or try another guess or learning rate."
    ),
    Status.DIVERGED: (
        "The fit diverged: the model failed, or its loss or gradient stopped being finite. "
        "Keep parameters in range with Positive or UnitInterval, or lower the learning "
        "rate."
    ),
    Status.ON_A_BOUND: (
        "The fit ended on a bound: {} ran to an end of the range, or to where the loss is "
        "flat. Fix each at that value, add a penalty, or guess again."
    ),
    Status.FAILED: (
        "The fit failed: its data are not valid, or its loss is not finite. Fit it with "
        "throw=True to see why."
    ),
}


@printed
class Fit(eqx.Module):
    """The result of `fit` or `maximise`.

    It holds `predict` as it was when fitted, whatever becomes of the variables that the
    function reads. It can be pickled, or stored by `save`.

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

    Examples:
        >>> fit = je.fit(
        ...     lambda m: m * jnp.ones(3), je.Positive(1.0), [4, 7, 7], je.Poisson()
        ... )
        >>> print(fit.status, f"{fit.params:.2f}, {fit.log_likelihood:.2f}")
        converged 6.00, -5.98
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
    _problem: Problem
    _optimum: Optimum | None
    _source: Source = eqx.field(static=True)

    @property
    def status(self) -> Any:
        """One of "converged", "out of steps", "stalled", "diverged", "on a bound" and
        "failed". After `vmap` it is an array of them. It cannot be read under `jit`.
        """
        names = np.array([s.name.lower().replace("_", " ") for s in Status], object)
        return names[np.asarray(self._status)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one fit, with its data, to a file that holds no code and no pickle.

        Examples:
            >>> def mean(m):
            ...     return m * jnp.ones(3)
            >>> je.fit(mean, je.Positive(1.0), [4, 7, 7], je.Poisson()).save("fit.npz")
            >>> print(f"{je.Fit.load('fit.npz', mean).params:.2f}")
            6.00
        """
        storage.save(single(self), path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        predict: Callable[..., Any] | None = None,
        *,
        guess: PyTree = None,
        likelihood: Any = None,
        penalty: Callable[[Any], Any] | None = None,
    ) -> "Fit":
        """Open a fit that `save` wrote. Functions that give other values are refused.

        Args:
            path: the file.
            predict: the function that was fitted. Without it the fit has its estimates
                and, if Fisher scoring found them, their `uncertainty`; but no `profile` or
                `forecast`.
            guess: needed only if it held objects of your own, such as an Equinox module.
                Its structure is used, and its numbers are not.
            likelihood: the same again, if the fit's was a function or a class of your own.
            penalty: the same function again, if the fit had one.
        """
        return storage.load(cls, path, guess, predict, likelihood, penalty)

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.unpickled, (type(self), *storage.pickled(self))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(upgraded(fields))  # Later pickles go by `__reduce__`.

    def __copy__(self) -> "Fit":
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: Any) -> "Fit":
        return jax.tree.map(lambda x: x, self)

    def _complaint(self) -> str:
        space, status = self._problem.space, Status(int(self._status))
        names = np.array(space.names)
        text = _REMEDIES.get(status, "").format(
            listed(names[np.asarray(self._on_bound)])
        )
        far = names[space.outward(self._x) != 0]
        if status not in (Status.CONVERGED, Status.ON_A_BOUND) and far.size:
            text += f" These ran far from the guess: {listed(far)}."
        return text

    def _sheet(self) -> Sheet:
        if not is_single(self, self.loss):
            return Sheet(f"Fit(a batch of shape {self.loss.shape}, or traced)")
        space = self._problem.space
        rows = zip(space.names, space.values(self._x), strict=True)
        title = (
            f"Fit: {self.status} after {self.steps} steps, log-likelihood "
            f"{number(self.log_likelihood)}"
        )
        return Sheet(
            title,
            [*rows],
            notes=[self._complaint()],
            whole=len(self._x) <= _MOST_PRINTED,
        )


def single(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is {fit!r:.80}. Pass the result of fit or maximise.")
    refuse_batch(fit.loss.shape)
    return fit


def refuse_batch(shape: tuple[int, ...]) -> None:
    if shape:
        raise ValueError(
            f"fit holds a batch of shape {shape}. Use jax.vmap, or take one by "
            "jax.tree.map(lambda x: x[i], fit)."
        )


def listed(names: Any) -> str:
    return ", ".join(names[:10]) + ", ..." * (len(names) > 10)
