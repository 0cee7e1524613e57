"""The posterior of a stochastic model's parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import as_size, is_traced
from jaxepi._numerics.compiling import compiled, compiled_small
from jaxepi._numerics.display import Sheet, is_single, printed
from jaxepi._numerics.faults import enforce, merge, raise_known, require
from jaxepi._numerics.memory import require_memory
from jaxepi._numerics.programs import Program
from jaxepi._numerics.random import read_key
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.text import warn
from jaxepi._numerics.waiting import progress_bar
from jaxepi.inference.filters.family import (
    Family,
    Setup,
    estimate,
    keys_for,
    read_family,
)
from jaxepi.inference.filters.sharing import each, rounds
from jaxepi.inference.fit.space import Vector
from jaxepi.inference.reports import is_distribution

_BLOCK = 20  # Steps between two returns to Python, and two changes of the proposal.
_FIRST_STEP = 0.1


@printed
class Posterior(NamedTuple):
    """The result of `particle_mcmc`. ArviZ reads `params`, if the guess was a dict.

    Attributes:
        params: the draws, in the structure of the guess, with first axes (chains, draws).
        log_likelihood: the filter's estimate that goes with each draw.
        acceptance: the share of each chain's proposals that were taken. Below 0.05, use
            more particles.
        r_hat: the largest among the parameters. It nears 1 as the chains come to agree.
    """

    params: PyTree
    log_likelihood: Float[Array, "chains draws"]
    acceptance: Float[Array, " chains"]
    r_hat: Float[Array, ""]

    def _sheet(self) -> Sheet:
        if not is_single(self, self.r_hat):
            return Sheet("Posterior(a batch, or traced)")
        rows = []
        for path, x in jax.tree.leaves_with_path(self.params):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            for index in np.ndindex(x.shape[2:]):
                draws = np.asarray(x)[:, :, *index]
                summary = draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])
                rows.append((f"{name}{list(index) or ''}", *summary))
        chains, count = self.log_likelihood.shape
        title = (
            f"Posterior: {chains} chains of {count:,} draws, acceptance "
            f"{np.mean(self.acceptance):.2f}, R-hat {self.r_hat:.3f}"
        )
        return Sheet(title, rows, ["", "mean", "sd", "2.5%", "97.5%"], whole=True)


class _Chains(NamedTuple):
    x: Float[Array, "chains size"]
    density: Float[Array, " chains"]
    root: Float[Array, "size size"]  # Of the proposal's covariance.
    scale: Float[Array, ""]  # Of the proposal, until the chains show a covariance.
    past: Float[Array, "blocks chains steps size"]


@quiet_about_nan
def particle_mcmc(
    setup: Setup,
    guess: PyTree,
    prior: PyTree | Callable[[Any], Any],
    *,
    key: PRNGKeyArray,
    particles: int = 500,
    draws: int = 2000,
    warmup: int = 500,
    chains: int = 4,
    progress: bool = True,
) -> Posterior:
    """A posterior by particle marginal Metropolis-Hastings, with BlackJAX's random walk.

    It samples the exact posterior whatever the number of particles. The proposal is
    normal on the unconstrained scale, and learns its covariance during the warm-up.

    Args:
        setup: as for `iterated_filter`.
        guess: as for `fit`. The chains start close to it, so it should be a good one.
        prior: for each parameter a distribution with `log_prob`, in the structure of the
            guess, where one may serve all the labels of a dict; or a function from the
            parameters to the log of their density. It is a density of the parameters
            themselves, and not of their logarithms.
        key: a JAX random key.
        particles: enough to bring the standard deviation of the filter's log-likelihood
            down to about 1.
        draws: how many each chain keeps.
        warmup: how many steps come before those.
        chains: how many to run. The cores share them.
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
        >>> guess, key = {"beta": je.Positive(0.6)}, jax.random.key(0)
        >>> found = je.particle_mcmc(
        ...     setup, guess, lambda p: -p["beta"], key=key, particles=100, draws=400
        ... )
        >>> print(found.params["beta"].shape, f"{found.params['beta'].mean():.1f}")
        (4, 400) 0.8

    References:
        Andrieu, Doucet and Holenstein, "Particle Markov chain Monte Carlo methods".
    """
    draws, chains = as_size(draws, "draws", 4), as_size(chains, "chains")
    early, later = (-(-n // _BLOCK) for n in (as_size(warmup, "warmup", 0), draws))
    keys = jax.random.split(read_key(key), 3)
    family, faults = read_family(
        setup, guess, keys[0], as_size(particles, "particles", 2)
    )
    require_memory(
        (early + later) * _BLOCK * chains * (len(family.initial) + 1) * 4,
        f"Keeping draws={draws:,} and warmup={warmup:,} for chains={chains:,}",
        "Use fewer.",
    )
    shared = family, Program(lambda x: _log_prior(family, prior, x), family.space.start)
    at_guess = shared[1](jnp.asarray(family.space.start))
    message = (
        "The prior's log-density at the guess is <value>. Guess where it is finite."
    )
    raise_known(
        faults := merge(faults, require(jnp.isfinite(at_guess), at_guess, message))
    )

    def turn(now: _Chains, i: Array) -> Any:
        own = now.x, now.density, keys_for(keys[1], i, chains)
        block = each(_steps, (*shared, now.root), own, family.width)
        return _adapted(now, *block, i), block

    with progress_bar(
        "MCMC", early + later, progress, unit=" steps", unit_scale=_BLOCK
    ) as bar:
        first = _first(jnp.asarray(family.space.start), keys[2], chains, early)
        _, blocks = rounds(turn, first, early + later, bar)
    found, worst = _posterior(shared, blocks, early, draws)
    message = (
        "A chain's log-density is <value> after the warm-up. Start from a better guess, "
        "such as that of iterated_filter, or use more particles."
    )
    found = enforce(found, merge(faults, require(worst > -jnp.inf, worst, message)))
    if not is_traced(found) and not found.r_hat < 1.05:
        warn(
            f"The chains do not agree: r_hat is {found.r_hat:.3g}, and they took "
            f"{np.mean(np.asarray(found.acceptance)):.1%} of the proposals. Raise draws "
            "and warmup; and below 5%, particles too."
        )
    return found


def _by_label(prior: PyTree, params: PyTree) -> PyTree:
    """Return the prior with a distribution for each label, where one stands for all."""
    if not isinstance(params, dict):
        return prior
    if is_distribution(prior) and not jnp.ndim(prior.log_prob(jnp.ones(()))):
        prior = dict.fromkeys(params, prior)
    if not isinstance(prior, dict):
        return prior
    return {k: _by_label(law, params.get(k)) for k, law in prior.items()}


def _log_prior(family: Family, prior: Any, x: Vector) -> Array:
    """The density of the unconstrained vector."""

    def term(law: Any, value: Array) -> Array:
        inside = (
            jnp.all(law.support(value))
            if callable(getattr(law, "support", None))
            else True
        )
        return jnp.where(inside, jnp.sum(law.log_prob(value)), -jnp.inf)

    params = family.params(x)
    laws, shape = jax.tree.flatten(_by_label(prior, params), is_distribution)
    if callable(prior) and not is_distribution(prior):
        density = jnp.asarray(prior(params), float)
    elif all(map(is_distribution, laws)) and shape == jax.tree.structure(params):
        density = sum(map(term, laws, jax.tree.leaves(params)), jnp.zeros(()))
    else:
        raise TypeError(
            f"prior is {prior!r:.80}. Give a distribution with log_prob, as NumPyro has, "
            f"for each of {family.space.names}; or a function that returns a log-density."
        )
    if density.ndim:
        raise ValueError(f"prior returns the shape {density.shape}. Return their sum.")
    return density + jnp.log(family.space.slopes(x)).sum()


@compiled_small
def _first(start: Vector, key: PRNGKeyArray, chains: int, blocks: int) -> _Chains:
    """With no density, each chain takes its first possible proposal."""
    x = start + _FIRST_STEP * jax.random.normal(key, (chains, len(start)))
    past, scale = (
        jnp.zeros((blocks, chains, _BLOCK, len(start))),
        jnp.full((), _FIRST_STEP, float),
    )
    return _Chains(
        x, jnp.full(chains, -jnp.inf, float), scale * jnp.eye(len(start)), scale, past
    )


@compiled
def _steps(shared: Any, own: Any) -> Any:
    from blackjax.mcmc import random_walk  # It takes a second to import.

    (family, prior, root), (x, density, key) = shared, own

    def step(state: Any, keys: PRNGKeyArray) -> Any:
        def log_density(x: Vector) -> Array:
            return jnp.nan_to_num(
                prior(x) + estimate(family, (x, keys[0])),
                nan=-jnp.inf,
                neginf=-jnp.inf,
            )

        # The state keeps its own estimate, which is what makes the posterior exact.
        kernel = random_walk.build_additive_step()
        state, info = kernel(keys[1], state, log_density, random_walk.normal(root))
        return state, (*state, info.is_accepted)

    return lax.scan(
        step, random_walk.RWState(x, density), jax.random.split(key, (_BLOCK, 2))
    )[1]


@compiled_small
def _adapted(now: _Chains, x: Array, density: Array, taken: Array, i: Array) -> _Chains:
    """Haario, Saksman and Tamminen's proposal, from the later half of the steps so far."""
    now, size = now._replace(x=x[:, -1], density=density[:, -1]), x.shape[-1]
    if not len(now.past):
        return now
    past, blocks = now.past.at[i].set(x), jnp.arange(len(now.past))
    used = ((blocks <= i) & (blocks >= i // 2))[:, None, None, None]
    centred = used * (past - past.mean((0, 2), where=used, keepdims=True))
    moves = (used & (jnp.diff(past, axis=2) != 0)).sum() / size
    rows = centred.reshape(-1, size)
    seen = 2.38**2 / size * rows.T @ rows / (used.sum() * taken.size)
    scale = now.scale * jnp.where(taken.mean() < 0.1, 0.6, 1)
    covariance = (moves * seen + 5 * scale**2 * jnp.eye(size)) / (moves + 5)
    root = jnp.linalg.cholesky(covariance + 1e-5 * jnp.diag(covariance.diagonal()))
    new = now._replace(root=root, scale=scale, past=past)
    return jax.tree.map(lambda a, b: jnp.where(i < len(past), a, b), new, now)


@compiled_small
def _posterior(shared: Any, blocks: Any, skipped: int, draws: int) -> Any:
    from blackjax.diagnostics import potential_scale_reduction

    def kept(x: Array) -> Array:
        return lax.collapse(x[skipped:].swapaxes(0, 1), 1, 3)[:, :draws]

    x, density, taken = map(kept, blocks)
    params, priors = (jax.vmap(jax.vmap(f))(x) for f in (shared[0].params, shared[1]))
    halves = jnp.concat([x[:, : draws // 2], x[:, -(draws // 2) :]])
    r_hat = potential_scale_reduction(halves).max()
    return Posterior(params, density - priors, taken.mean(1), r_hat), density.min()
