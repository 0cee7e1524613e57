"""What each kind of part promises by itself."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._numerics.schedules import known_values
from jaxepi.contract.runs import expect, expect_mean, expect_same
from jaxepi.inference.constraints import unconstrained
from jaxepi.inference.likelihoods import AbstractLikelihood
from jaxepi.models.rates import AbstractRate, as_rate
from jaxepi.populations.base import AbstractPopulation

_DRAWS = 50_000


def check_population(population: AbstractPopulation) -> Iterator[str]:
    sizes, rng = jnp.asarray(population.sizes, float), np.random.default_rng(0)

    def force(infectious: Any) -> np.ndarray:
        return np.asarray(population.force_of_infection(jnp.asarray(infectious), sizes))

    a, b = (sizes * rng.random(sizes.shape) / 4 for _ in range(2))
    expect(
        np.isfinite(force(a)), "The force of infection is not finite. Is a site empty?"
    )
    for x in (a, a * (rng.random(sizes.shape) < 0.3), a * (a == a.max())):
        expect(force(x) >= 0, f"The force of infection falls to {force(x).min():.6g}.")
    yield "the force of infection is finite, and not negative"
    scale = 1e-5 * force(a + b).max()
    expect_same(
        force(0 * a), 0, "With nobody infectious, the force of infection", atol=scale
    )
    what = "The force of infection is not linear: that of a sum"
    expect_same(force(a + 3 * b), force(a) + 3 * force(b), what, 1e-4, scale)
    yield "the force of infection is linear"


def check_rate(rate: AbstractRate) -> Iterator[str]:
    own: Any = as_rate(rate, type(rate).__name__)
    known = np.asarray(known_values(own.value)[0])
    values = jnp.linspace(0, known.max() if known.size else 1.0, 101)[:, None]
    stage, advances = (
        jnp.arange(rate.stages),
        type(rate).advancing is not AbstractRate.advancing,
    )
    expect(
        advances or rate.stages == 1, "It has stages, and no way on. Give it advancing."
    )
    expect(
        not advances or rate.stages > 1 or "stages" in vars(rate),
        "advancing is unused. Set stages.",
    )
    if "value" in vars(own):
        # It may be a schedule, so the methods must use their argument.
        blind = eqx.tree_at(lambda x: x.value, own, jnp.nan)
        ways = blind.leaving(values[-1], stage), blind.advancing(values[-1], stage[:-1])
        expect(
            [np.isfinite(x).all() for x in ways],
            "A hazard reads self.value. Use the argument.",
        )
    for way, stages in ((own.leaving, stage), (own.advancing, stage[:-1])):
        x = np.broadcast_to(way(values, stages), (len(values), len(stages)))
        expect(np.isfinite(x[-1]) & (x[-1] >= 0), f"{way.__name__} gives {x[-1]}.")
        falls = not rate.per_step and np.diff(x, axis=0) < -1e-6 * x[1:]
        expect(
            ~np.any(falls),
            f"{way.__name__} falls as the value rises. Use its reciprocal.",
        )
    yield "the hazards are finite, not negative, and do not fall as the value rises"


def check_likelihood(
    likelihood: AbstractLikelihood, expected: jax.Array
) -> Iterator[str]:
    """The score has the mean 0 only if `log_prob` is the whole law of `sample`."""
    likelihood = jax.tree.map(jnp.asarray, unconstrained(likelihood))
    draws = type(likelihood).sample is not AbstractLikelihood.sample
    seen, keys = expected[None], jax.random.split(jax.random.key(0), _DRAWS)
    if draws:
        draw = jax.jit(jax.vmap(lambda key: likelihood.sample(key, expected)))
        seen = draw(keys).astype(float)
        expect(
            seen.shape[1:] == expected.shape,
            f"sample returns the shape {seen.shape[1:]}.",
        )

    def total(both: Any, observed: jax.Array) -> jax.Array:
        terms = both[0].log_prob(both[1], observed)
        expect(
            terms.shape == expected.shape, f"log_prob returns the shape {terms.shape}."
        )
        return terms.sum()

    each = eqx.filter_vmap(eqx.filter_value_and_grad(total), in_axes=(None, 0))
    values, scores = eqx.filter_jit(each)((likelihood, expected), seen)
    bends = jax.jit(jax.hessian(lambda x: total((likelihood, x), seen[0])))(expected)
    for x in jax.tree.leaves((values, scores, bends)):
        expect(
            np.isfinite(x),
            f"log_prob or a derivative is not finite. Pass other values than "
            f"expected={expected}, if those are out of its range.",
        )
    yield "log_prob and its derivatives are finite under jit and vmap"
    far, _ = eqx.filter_jit(each)((likelihood, expected / 4), seen)
    expect(
        ~(far.mean() > values.mean()),
        "log_prob favours a wrong prediction. Is its sign wrong?",
    )
    yield "log_prob favours the right prediction"
    if draws and expected.size > 1:
        a, b = np.asarray(scores[1]).reshape(_DRAWS, -1)[:, :2].T
        expect_mean(
            a * b, 0, "sample draws once for all entries: their scores' covariance"
        )
    for path, x in jax.tree.leaves_with_path(scores) if draws else ():
        name = jax.tree_util.keystr(path[1:], simple=True) or "expected"
        what = (
            f"log_prob lacks a term, or differs from sample: its mean slope in {name}"
        )
        expect_mean(x, 0, what)
    yield from ["sample draws from the law that log_prob gives"] * draws
