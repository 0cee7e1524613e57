"""London's measles by pypomp's own model of the paper, with its default samplers."""

import functools

import jax
import numpy as np
import pypomp
from pypomp.models.measles.uk_measles import UKMeasles
from scipy import special


def write_data(folder):
    """In the files that examples/measles.py reads."""
    data = UKMeasles.subset(["London"])
    yearly = data["demog"].set_index("year")
    cases = data["measles"].set_index("date")["cases"]
    for name, x in (
        ("cases", cases),
        ("births", yearly.births),
        ("population", yearly["pop"]),
    ):
        x.rename("London").to_csv(folder / f"{name}.csv")


@functools.cache
def london(**params):
    return UKMeasles.pomp("London", pypomp.PompParameters(params), "001", clean=True)


def filtered(params, particles, seed):
    model = london(**params)
    model.pfilter(particles, key=jax.random.key(seed))
    return model.results()["logLik"].iloc[0]


def searched(params, guess, particles, passes):
    """Two starts with the walk of `iterated_filter`, and eight filters at each end."""
    model, first = london(**params), ["S_0", "E_0", "I_0", "R_0"]
    sizes = {
        name: 0.5 / (1 if name in first else 730**0.5) * (name in guess)
        for name in params
    }
    walk = pypomp.RWSigma(sizes, first).geometric_cooling(0.2 ** (50 / passes))
    starts = pypomp.PompParameters([params | guess] * 2)
    model.mif(particles, passes, walk, key=jax.random.key(0), theta=starts)
    model.pfilter(particles, key=jax.random.key(1), reps=8)
    values = np.asarray(model.results_history[-1].logLiks)
    return (special.logsumexp(values, 1) - np.log(8)).max()
