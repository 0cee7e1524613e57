"""What a fit minimises, with the user's functions held as programs."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import as_float, library_for
from jaxepi._numerics.faults import Faults, merge, require
from jaxepi._numerics.guards import with_value
from jaxepi._numerics.labels import from_xarray, in_order, is_numbering
from jaxepi._numerics.placement import batch_width
from jaxepi._numerics.programs import Program
from jaxepi._numerics.settings import searching
from jaxepi._numerics.timeline import in_time, shared_dates
from jaxepi.inference.constraints import constraint_faults, is_constraint, unconstrained
from jaxepi.inference.fit.space import Space, Vector, split
from jaxepi.inference.likelihoods import AbstractLikelihood, for_series, loss_of
from jaxepi.inference.losses import Loss, TracedLoss, check_shapes

# Arrays by the name of their series. A lone series has the name "".
Series = dict[str, Array]
Likelihoods = dict[str, AbstractLikelihood]


class Functions(NamedTuple):
    """What the user wrote. `likelihood` is None unless it was a function."""

    predict: Any
    likelihood: Callable[[Any], Any] | None = None
    penalty: Callable[[Any], Any] | None = None

    def likelihood_at(self, params: PyTree, otherwise: Any) -> Any:
        return self.likelihood(params) if self.likelihood else otherwise


def read_series(x: Any, name: str) -> Series:
    if not isinstance(x, Mapping):
        return {"": in_time(x, name)}
    if not x or not all(isinstance(k, str) and k for k in x):
        raise TypeError(f"{name} has the keys {list(x)}. Name each series by a string.")
    return {k: in_time(values, f'{name}["{k}"]') for k, values in x.items()}


def read_observed(observed: Any, by_name: Callable[[], bool]) -> Series:
    """Labelled data is a series for each label, if `predict` answers `by_name`."""
    observed = from_xarray(observed)
    if isinstance(observed, Mapping):
        shared_dates(observed.values(), "observed")
    if isinstance(observed, Mapping) or not hasattr(observed, "axes"):
        return read_series(observed, "observed")
    labels = observed.axes[-1].tolist()
    if all(isinstance(label, str) for label in labels) and by_name():
        in_order(labels, tuple(labels), list(dict.fromkeys(labels)), "observed")
        return read_series(dict(observed.items()), "observed")
    if observed.ndim == 2 and len(labels) > 1 and not is_numbering(labels):
        raise ValueError(
            f"observed has the columns {labels!r:.80}, and predict returns an array, "
            "which has no labels to match. Return a dict by label; or pass "
            "observed[labels].to_numpy(), with the labels in the order of that array."
        )
    return read_series(observed, "observed")


class Problem(eqx.Module):
    """With nothing `observed`, `predict` gives the log-likelihood itself.

    The programs take the fitted leaves, and are None until `traced`.
    """

    space: Space
    observed: Series
    key: PRNGKeyArray | None  # For a random `predict`.
    penalised: bool = eqx.field(static=True)
    predict: Program | None = None  # Of the guess's own entries: the expected series.
    scoring: Program | None = None  # Of all entries: the likelihoods and the penalty.
    forward: bool = eqx.field(static=True, default=False)  # It has no reverse mode.
    log_probs: dict[str, Program] | None = None  # Of the likelihoods that a user wrote.

    def traced(self, functions: Functions, tree: PyTree, forward: bool) -> "Problem":
        """With the functions as they are now. `forward` gives a shorter program."""
        space, keys = self.space, () if self.key is None else (self.key,)

        def predict(fitted: list[Array], *key: PRNGKeyArray) -> Series:
            result = functions.predict(space.filled(tree[0], fitted), *key)
            expected = read_series(result, "The result of predict")
            if self.observed:
                self.check_names("predict returns", expected)
            elif list(expected) != [""] or not _sums(expected[""], fitted):
                raise ValueError(
                    f"objective returns {result!r:.80}. Return one number; or a flat array "
                    "of a log-likelihood's terms, which outnumber the parameters."
                )
            for k, x in self.observed.items():
                check_shapes(expected[k], x)
            return expected

        def scoring(fitted: list[Array]) -> tuple[Likelihoods, Array]:
            params, likelihood = space.filled(tree, fitted)
            likelihood = functions.likelihood_at(params, likelihood)
            penalty = functions.penalty(params) if functions.penalty else 0
            return self.for_each_series(likelihood), as_float(penalty, "penalty").sum()

        leaves = [jax.ShapeDtypeStruct(s, space.start.dtype) for _, s in space.shapes]
        own = sum(i < len(jax.tree.leaves(tree[0], is_constraint)) for i in space.slots)
        with searching("forward" if forward else "any"):
            first = Program(predict, leaves[:own], *keys)
        with searching("any"):
            second = Program(scoring, leaves)
            likelihoods = jax.eval_shape(second, leaves)[0]
            log_probs = {
                k: Program(type(one).log_prob, one, *[self.observed[k]] * 2)
                for k, one in unconstrained(likelihoods).items()
                if type(loss_of(one)) is Loss
            }
        return dataclasses.replace(
            self, predict=first, scoring=second, forward=forward, log_probs=log_probs
        )

    def without_model(self) -> "Problem":
        """For code that need not be compiled again for another `predict`."""
        return dataclasses.replace(self, predict=None, forward=False)

    def for_each_series(self, likelihood: Any) -> Likelihoods:
        if not isinstance(likelihood, Mapping):
            likelihood = dict.fromkeys(self.observed, likelihood)
        self.check_names("likelihood is for", likelihood)
        for one in likelihood.values():
            if not isinstance(one, AbstractLikelihood):
                raise TypeError(f"likelihood is {one!r}. Pass one such as Poisson().")
        return {k: for_series(x, k, self.observed) for k, x in likelihood.items()}

    def check_names(self, subject: str, series: Mapping[str, Any]) -> None:
        if set(series) != set(self.observed):
            theirs, ours = (
                "one array" if "" in x else f"the series {list(x)}"
                for x in (series, self.observed)
            )
            raise ValueError(
                f"{subject} {theirs}, and observed is {ours}. Make them match."
            )

    def faults(self, tree: PyTree, likelihood: Any) -> Faults:
        faults = [constraint_faults(tree)]
        likelihoods = self.for_each_series(likelihood)
        for k, x in self.observed.items():
            message = "observed holds only nan. Give at least one observation."
            faults.append(require(self.count(k) > 0, 0, message))
            faults.append(loss_of(likelihoods[k]).faults(x))
            loss_of(likelihoods[k]).warn(x)
        return merge(*faults)

    def count(self, name: str) -> Any:
        xp = library_for(self.observed)
        return (~xp.isnan(xp.asarray(self.observed[name]))).sum()

    def likelihoods(self, x: Vector) -> tuple[Likelihoods, Array]:
        """Those of the series, and the penalty."""
        assert self.scoring is not None
        return on_row(self.scoring, self.space.values(x))

    def scored(self, x: Vector) -> tuple[dict[str, Loss], Array]:
        likelihoods, penalty = self.likelihoods(x)
        losses = {k: loss_of(one) for k, one in likelihoods.items()}
        for k, program in (self.log_probs or {}).items():
            losses[k] = TracedLoss(losses[k].likelihood, program)
        return losses, penalty

    def losses(self, expected: Series, likelihoods: dict[str, Loss]) -> Series:
        """Each series' own loss."""
        return {
            k: one.value(expected[k], self.observed[k])
            for k, one in likelihoods.items()
        }

    def totals(self, x: Vector, expected: Series) -> tuple[Array, Array]:
        """`Fit.loss`, and the log-likelihood."""
        likelihoods, penalty = self.scored(x)
        losses = self.losses(expected, likelihoods)
        terms = (
            one.log_likelihood(losses[k], self.count(k))
            for k, one in likelihoods.items()
        )
        value = sum(terms, jnp.zeros(())) if self.observed else expected[""].sum()
        return losses[""] if self._plain else penalty - value, value

    def loss(self, x: Vector, key: PRNGKeyArray | None = None) -> tuple[Array, Array]:
        """`totals`, with the model run."""
        assert self.predict is not None
        values = self.space.values(x)[: self.space.own]
        expected = on_row(self.predict, values, *(() if key is None else (key,)))
        if key is not None and self.observed:
            # Residuals and slopes from one sample are correlated, which would be a bias.
            other = on_row(
                self.predict, lax.stop_gradient(values), jax.random.fold_in(key, 1)
            )
            expected = jax.tree.map(with_value, expected, other)
        return self.totals(x, expected)

    def unit(self, loss: Array) -> Array:
        """The change in the loss that is worth one unit of log-likelihood."""
        if not self._plain:
            return jnp.ones(())
        return self.scored(self.space.start)[0][""].unit(loss, self.observed[""])

    @property
    def has_terms(self) -> bool:
        """Whether it is a sum, whose curvature the slopes of its terms give."""
        if self.observed or self.predict is None:
            return bool(self.observed)
        return self.predict.out_shapes != [()]

    @property
    def width(self) -> int:
        """At how many points to run the model at once, with its derivatives."""
        predict, columns = self.predict, (self.space.own + 1) ** self.order
        assert predict is not None
        return batch_width(lambda: predict.largest_array * columns)

    @property
    def order(self) -> int:
        """The derivatives of `predict` that give the curvature. Data need only slopes."""
        return 1 if self.observed else 2

    @property
    def _plain(self) -> bool:
        return list(self.observed) == [""] and not self.penalised


def _sums(value: Array, fitted: list[Array]) -> bool:
    return not value.ndim or (
        value.ndim == 1 and len(value) > sum(x.size for x in fitted)
    )


def on_row(program: Program, values: Vector, *key: PRNGKeyArray) -> Any:
    shapes = program.in_shapes
    return program(split(values, shapes[: len(shapes) - len(key)]), *key)
