import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxepi._numerics.choose import choose
from jaxepi._numerics.guards import chance_within
from jaxepi._numerics.random import Stream, eight_uniforms, threefry, uniform
from jaxepi.methods.gillespie.timer import exponential
from tests.helpers import KEY, assert_distribution


def stream(trials):
    return Stream(jax.random.bits(KEY, (4, trials), jnp.uint32), jnp.zeros(1, int))


@pytest.mark.parametrize(
    ("rounds", "word", "expected"),
    [  # The known answers that Random123 publishes.
        (13, 0, "531c7e4f 39491ee5 2c855a92 3d6abf9a"),
        (20, 0, "9c6ca96a e17eae66 fc10ecd4 5256a7d8"),
        (20, 0xFFFFFFFF, "2a881696 57012287 f6c7446e a16a6732"),
    ],
)
def test_threefry_gives_the_published_words(rounds, word, expected):
    words = [jnp.uint32(word)] * 4
    assert " ".join(f"{int(x):08x}" for x in threefry(words, words, rounds)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 5, 8, 11, 19])
def test_decide_gives_each_row_its_own_input_and_draw(rows):
    labels = jnp.arange(rows, dtype=jnp.uint8)[:, None] + jnp.zeros(2000, jnp.uint8)
    out = stream(2000).decide("x", lambda u, x: 2 * x + (u < 0.5), 2 * rows, labels)
    np.testing.assert_array_equal(out // 2, labels)
    correlation = np.corrcoef(np.asarray(out % 2, float))
    np.testing.assert_allclose(correlation, np.eye(rows), atol=4.5 / np.sqrt(2000))


def test_eight_uniforms_from_four_words_keep_a_chance_far_below_one_in_65536(precision):
    # Words whose first half is 0, which stand for 65,536 times as many.
    words = jax.random.bits(KEY, (4, 400_000), jnp.uint32)
    rare, *others = map(np.asarray, eight_uniforms([words[0] & 0xFFFF, *words[1:]]))
    assert stats.kstest(rare * 2**16, "uniform").pvalue > 1e-3
    for u in others:
        assert stats.kstest(u[rare < 1e-6], "uniform").pvalue > 1e-3
    ends = np.array(eight_uniforms(jnp.array([[0, 2**32 - 1]] * 4, jnp.uint32)))
    assert 0 < ends.min() < 1e-11 and 1 - 2e-5 < ends.max() < 1


def test_waits_and_chances_keep_their_digits(precision):
    close = {"rtol": 4e-7 if precision == "float32" else 1e-15}
    words = jnp.asarray(np.geomspace(1, 2**32 - 1, 9999).astype(np.uint32))
    words = jnp.concat([words - 1, ~words + 1])
    exact = -np.log(np.asarray(uniform(words), float))
    np.testing.assert_allclose(exponential(words), exact, **close)
    hazards = jnp.array([0, *np.geomspace(1e-30, 1e3, 9999), np.inf, np.nan])
    exact = -np.expm1(-np.asarray(hazards, float))
    np.testing.assert_allclose(jax.jit(chance_within)(hazards), exact, **close)


def test_choose_among_counts_is_hypergeometric():
    sizes, trials = [3, 0, 10, 40], 100_000
    pool = jnp.broadcast_to(jnp.array(sizes)[:, None], (4, trials))
    drawn = choose(stream(trials), "x", pool, jnp.array([7]))
    law = stats.multivariate_hypergeom(sizes, 7)
    outcomes = [(a, 0, b, 7 - a - b) for a in range(4) for b in range(8 - a)]
    assert_distribution(drawn.T, {x: law.pmf(x) for x in outcomes})


@pytest.mark.parametrize("number", [2, 4])
def test_choose_among_individuals_makes_every_subset_equally_likely(number):
    mask = np.array([1, 1, 0, 1, 1, 1], bool)
    pool = jnp.broadcast_to(mask[:, None], (6, 50_000))
    drawn = choose(stream(50_000), "x", pool, jnp.array([number]))
    subsets = [x for x in np.ndindex((2,) * 6) if sum(x) == number and not x[2]]
    assert_distribution(drawn.T.astype(int), dict.fromkeys(subsets, 1 / len(subsets)))
