"""What a fit minimises."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import as_float
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.fingerprint import fingerprint
from jaxepi._numerics.guards import with_value
from jaxepi.inference.constraints import constraint_faults
from jaxepi.inference.likelihoods import AbstractLikelihood
from jaxepi.inference.space import Space, Vector

# Arrays by the name of their series. A lone series has the name "".
Series = dict[str, Array]


class Outputs(NamedTuple):
    expected: Series
    likelihoods: dict[str, AbstractLikelihood]
    penalty: Array


def read_series(x: Any, name: str) -> Series:
    if not isinstance(x, Mapping):
        return {"": as_float(x, name)}
    if not x or not all(isinstance(k, str) and k for k in x):
        raise TypeError(f"{name} has the keys {list(x)}. Name each series by a string.")
    return {k: as_float(values, f'{name}["{k}"]') for k, values in x.items()}


class Problem(eqx.Module):
    """With nothing `observed`, `predict` gives the log-likelihood itself."""

    predict: Callable[..., Any]
    penalty: Callable[[Any], Any] | None
    space: Space
    observed: Series
    key: PRNGKeyArray | None  # For a random `predict`.

    def outputs(self, free: PyTree, key: PRNGKeyArray | None = None) -> Outputs:
        params, likelihood = self.space.at(free)
        result = self.predict(params) if key is None else self.predict(params, key)
        expected = read_series(result, "The result of predict")
        if self.observed:
            self.check_names("predict returns", expected)
        elif [(k, x.shape) for k, x in expected.items()] != [("", ())]:
            raise ValueError(f"objective returns {result!r:.80}. Return one number.")
        penalty = as_float(self.penalty(params) if self.penalty else 0, "penalty")
        return Outputs(expected, self.for_each_series(likelihood), penalty.sum())

    def for_each_series(self, likelihood: Any) -> dict[str, AbstractLikelihood]:
        if not isinstance(likelihood, Mapping):
            likelihood = dict.fromkeys(self.observed, likelihood)
        self.check_names("likelihood is for", likelihood)
        for one in likelihood.values():
            if not isinstance(one, AbstractLikelihood):
                raise TypeError(f"likelihood is {one!r}. Pass one such as Poisson().")
        return dict(likelihood)

    def check_names(self, subject: str, series: Mapping[str, Any]) -> None:
        if set(series) != set(self.observed):
            theirs, ours = (
                "one array" if "" in x else f"the series {list(x)}"
                for x in (series, self.observed)
            )
            raise ValueError(
                f"{subject} {theirs}, and observed is {ours}. Make them match."
            )

    def losses(self, outputs: Outputs) -> Series:
        """Each series' own loss."""
        return {
            k: one._loss(*one._paired(outputs.expected[k], self.observed[k]))
            for k, one in outputs.likelihoods.items()
        }

    def log_likelihood(self, outputs: Outputs) -> Array:
        if not self.observed:
            return outputs.expected[""]
        terms = (
            outputs.likelihoods[k]._from_loss(loss, self.count(k))
            for k, loss in self.losses(outputs).items()
        )
        return sum(terms, jnp.zeros(()))

    def cost(self, outputs: Outputs) -> Array:
        """Minus the log of the likelihood times the prior."""
        return outputs.penalty - self.log_likelihood(outputs)

    def count(self, name: str) -> Array:
        return (~jnp.isnan(self.observed[name])).sum()

    @property
    def _plain(self) -> bool:
        return list(self.observed) == [""] and self.penalty is None

    def loss(self, x: Vector, key: PRNGKeyArray | None = None) -> tuple[Array, Array]:
        """What is minimised, and the log-likelihood."""
        free = self.space.free(x)
        outputs = self.outputs(free, key)
        if key is not None and self.observed:
            # Residuals and slopes from one sample are correlated, which would be a bias.
            other = self.outputs(lax.stop_gradient(free), jax.random.fold_in(key, 1))
            expected = jax.tree.map(with_value, outputs.expected, other.expected)
            outputs = outputs._replace(expected=expected)
        loss = self.losses(outputs)[""] if self._plain else self.cost(outputs)
        return loss, self.log_likelihood(outputs)

    def unit(self, loss: Array) -> Array:
        """The change in the loss that is worth one unit of log-likelihood."""
        if not self._plain:
            return jnp.ones(())
        likelihood = self.space.at(self.space.start())[1]
        return likelihood._unit(loss, self.observed[""])

    def faults(self) -> Faults:
        faults = [constraint_faults(self.space.tree)]
        likelihoods = self.for_each_series(self.space.at(self.space.start())[1])
        for k, x in self.observed.items():
            message = "observed holds only <value>. Give at least one observation."
            faults.append(require((~jnp.isnan(x)).any(), jnp.nan, message))
            faults.append(likelihoods[k]._faults(x))
        return merge(*faults)

    def cache_key(self) -> Hashable:
        """What the user's functions compute now."""
        return fingerprint(lambda p: p.outputs(p.space.start(), p.key), self)
