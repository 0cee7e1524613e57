"""Shared statistics, and references that use none of the package's code."""

import collections
import itertools

import jax
import numpy as np
from scipy import stats

KEY = jax.random.key(0)
IN_BED = [
    3,
    8,
    26,
    76,
    225,
    298,
    258,
    233,
    189,
    128,
    68,
    29,
    14,
    4,
]  # BMJ, 4 March 1978


def assert_mean(samples, expected, *, expected_se=0.0, sigmas=4.5):
    """The mean over the first axis is `expected`, within its standard error."""
    samples = np.asarray(samples, float)
    se = np.hypot(samples.std(0, ddof=1) / np.sqrt(len(samples)), expected_se)
    error = np.abs(samples.mean(0) - expected)
    assert (error <= sigmas * se + 1e-9).all(), (samples.mean(0), expected, se)


def chi_square(observed, expected):
    """The p-value of counts against expected counts, with rare cells pooled."""
    observed, expected = np.asarray(observed, float), np.asarray(expected, float)
    assert not observed[expected == 0].any(), "an impossible outcome was drawn"
    rare = expected < 10
    pooled = stats.poisson(expected[rare].sum())
    seen = observed[rare].sum()
    tails = 2 * min(pooled.cdf(seen), pooled.sf(seen - 1)) if rare.any() else 1.0
    statistic = ((observed - expected)[~rare] ** 2 / expected[~rare]).sum()
    bulk = stats.chi2.sf(statistic, (~rare).sum() - 1) if (~rare).sum() > 1 else 1.0
    return min(bulk, tails)


def assert_distribution(rows, exact):
    """The rows are draws from `exact`, a dict from each tuple to its probability."""
    seen = collections.Counter(map(tuple, np.asarray(rows).tolist()))
    assert set(seen) <= set(exact), set(seen) - set(exact)
    expected = [p * len(rows) for p in exact.values()]
    assert chi_square([seen[outcome] for outcome in exact], expected) > 1e-4


def enumerate_chain(start, next_states, steps):
    """The exact distribution of individuals who all change at once.

    `next_states(configuration, i)` maps each next state of person i to its chance.
    """
    now = {tuple(start): 1.0}
    for _ in range(steps):
        later = collections.defaultdict(float)
        for configuration, weight in now.items():
            ways = [next_states(configuration, i).items() for i in range(len(start))]
            for way in itertools.product(*ways):
                states, chances = zip(*way, strict=True)
                if chance := np.prod(chances):
                    later[states] += weight * chance
        now = later
    return dict(now)


def configurations(run, time=-1):
    """Each individual's index into `run.states`, in each trial."""
    codes = sum(i * run.detail(s)[:, time] for i, s in enumerate(run.states))
    return np.asarray(codes).reshape(len(codes), -1)
