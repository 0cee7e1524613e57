"""Maximum likelihood for a stochastic model."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import as_scalar, as_size, is_traced
from jaxepi._numerics.display import Sheet, is_single, printed
from jaxepi._numerics.faults import enforce, merge, raise_known, require
from jaxepi._numerics.memory import require_memory
from jaxepi._numerics.random import read_key
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.text import number, warn
from jaxepi._numerics.waiting import progress_bar
from jaxepi.inference.filters.climb import Climb, finished, iterated, pooled
from jaxepi.inference.filters.family import Family, Setup, read_family
from jaxepi.inference.fit.result import refuse_batch
from jaxepi.inference.fit.search.descent import first_state
from jaxepi.inference.fit.space import Space, spread_starts

_NOISY = 3.0  # A standard deviation of the log-likelihood, above which it says little.


class Search(eqx.Module):
    """All that a profile needs to search again."""

    family: Family
    walk: Array
    key: PRNGKeyArray
    optimizer: Any = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)


@printed
class FilterFit(eqx.Module):
    """The result of `iterated_filter`. Pass it to `profile` for an interval.

    Attributes:
        params: the estimates, as plain arrays in the structure of the guess.
        log_likelihood: at the estimates, from the mean likelihood of eight new filters.
        standard_error: the Monte Carlo error of that figure.
        converged: whether the last gradients show less than 2 to gain.
        history: the log-likelihood in each pass of each start. It is that of a model whose
            parameters wander, and should level off.
        start_log_likelihoods: what each start reached, before the gradient steps.
    """

    params: PyTree
    log_likelihood: Float[Array, ""]
    standard_error: Float[Array, ""]
    converged: Bool[Array, ""]
    history: Float[Array, "starts iterations"]
    start_log_likelihoods: Float[Array, " starts"]
    _space: Space
    _top: Climb
    _search: Search | None

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle keeps the numbers, and leaves the model's program behind."""
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return FilterFit, (*fields[:-1], None)

    def _sheet(self) -> Sheet:
        if not is_single(self, self.converged):
            return Sheet(
                f"FilterFit(a batch of shape {self.converged.shape}, or traced)"
            )
        rows = zip(self._space.names, self._space.values(self._top.x[0]), strict=True)
        head = f"FilterFit: {'' if self.converged else 'not '}converged, log-likelihood"
        value = f"{number(self.log_likelihood)} ± {self.standard_error:.2g}"
        return Sheet(f"{head} {value}", [*rows], whole=True)


@quiet_about_nan
def iterated_filter(
    setup: Setup,
    guess: PyTree,
    *,
    key: PRNGKeyArray,
    particles: int = 2000,
    iterations: int = 60,
    starts: int = 2,
    walk: ArrayLike = 0.5,
    steps: int = 10,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
) -> FilterFit:
    """Maximum likelihood by iterated filtering (IF2), finished by gradient steps.

    Each particle carries parameters of its own, which take a random walk that shrinks
    from pass to pass. A parameter that only `init` reads takes one step in each pass.

    Args:
        setup: maps the parameters to the arguments of `particle_filter`, from `model` to
            `method`: a tuple, or a dict that may hold `observe` and the reporting too. It
            is traced, so it uses `jax.numpy`, and it rounds any numbers of people.
        guess: as for `fit`. It may be off by a factor of two or more.
        key: a JAX random key.
        particles: in each filter.
        iterations: how many passes each start makes through the data.
        starts: search from the guess and from this many points less one around it, and
            finish the best. The cores share them.
        walk: the standard deviation of a parameter's walk over the whole first pass, on
            its unconstrained scale. In the last pass it is a fifth of that.
        steps: how many gradient steps follow. Each runs two filters for each parameter.
        optimizer: any optax optimiser for those steps. It sees a vector in units of about
            one standard error. The default is gradient descent with clipping.
        progress: whether to show a bar once ten seconds have passed.

    Examples:
        >>> def setup(p):
        ...     model, seen = je.SIR(p["beta"], 0.25), {("S", "I"): [4, 9, 21]}
        ...     return (
        ...         model,
        ...         je.WellMixed(500),
        ...         {"I": 5},
        ...         [0, 2, 4, 6],
        ...         seen,
        ...         je.Binomial(0.5),
        ...     )
        >>> guess, key = {"beta": je.Positive(1.0)}, jax.random.key(0)
        >>> found = je.iterated_filter(setup, guess, key=key, particles=300, iterations=20)
        >>> print(f"{found.params['beta']:.1f}")
        0.8

    References:
        Ionides, Nguyen, Atchadé, Stoev and King, "Inference for dynamic and latent
        variable models via iterated, perturbed Bayes maps".
    """
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer is {optimizer!r}. Pass one such as optax.adam(0.3)."
        )
    iterations, steps = as_size(iterations, "iterations"), as_size(steps, "steps")
    starts, walk = as_size(starts, "starts"), as_scalar(walk, "walk")
    keys = jax.random.split(read_key(key), 3)
    family, faults = read_family(
        setup, guess, keys[0], as_size(particles, "particles", 2)
    )
    raise_known(
        faults := merge(
            faults, require(walk > 0, walk, "walk is <value>. Make it positive.")
        )
    )
    space, size = family.space, len(family.initial)
    require_memory(
        starts * (size + iterations) * walk.dtype.itemsize,
        f"A search with starts={starts:,} and iterations={iterations:,}",
        "Use fewer.",
    )
    if optimizer is not None:  # It is first used once the long search is over.
        first_state(optimizer, jnp.zeros(size))
    x = (space.start + spread_starts(starts, size) / 2).astype(walk.dtype)
    with progress_bar("search", iterations + steps, progress) as bar:
        ends, history, first = iterated(
            family, jnp.asarray(x), jnp.full(size, walk), keys[0], iterations, bar
        )
        raise_known(faults := merge(faults, first))
        reached = pooled(ends.values)[0]
        best = jax.tree.map(lambda y: y[reached.argmax(keepdims=True)], ends)
        top, converged = finished(
            family, best, np.ones(size, bool), optimizer, keys[1], steps, bar
        )
    value, error = pooled(top.values[0])
    message = (
        "The best log-likelihood found is <value>. Run particle_filter at the guess, which "
        "says what fails."
    )
    faults = merge(faults, require(value > -jnp.inf, value, message))
    public = family.params(top.x[0]), value, error, converged[0], history, reached
    arrays, rest = eqx.partition(public, eqx.is_array)
    search = Search(family, walk, keys[2], optimizer, iterations, steps)
    fields: Any = *eqx.combine(enforce(arrays, faults), rest), space, top, search
    found = FilterFit(*fields)
    if not is_traced(found):
        _warn_of(found)
    return found


def parts_of_fit(fit: FilterFit) -> tuple[Search, Climb]:
    refuse_batch(fit.converged.shape)
    if fit._search is None:
        raise ValueError(
            "This fit came from a pickle, which does not hold its model. Run "
            "iterated_filter again, with these estimates as the guess."
        )
    return fit._search, fit._top


def _warn_of(fit: FilterFit) -> None:
    with np.errstate(invalid="ignore"):
        noise = np.nan_to_num(np.asarray(fit._top.values).std(), nan=np.inf)
    if noise > _NOISY:
        warn(
            f"At the estimates, one filter's log-likelihood has the standard deviation "
            f"{noise:.2g}. Use more particles, or allow for more noise in the model."
        )
    elif not fit.converged:
        warn(
            "The search is still climbing. Raise iterations or steps, or guess better."
        )
