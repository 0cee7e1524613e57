import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxepi as je
from tests.helpers import KEY

TS = np.arange(5, 31, 5)


def trials(key, first=10):
    return je.simulate(
        je.SI(0.2), je.WellMixed(500), {"I": first}, TS, je.Chain(1), key=key, trials=40
    )


@pytest.mark.slow
def test_the_rate_is_scipys_least_squares_fit():
    runs = trials(KEY)

    def logistic(t, beta):
        return 500 / (1 + 49 * np.exp(-beta * (t - 5)))

    (beta,), _ = curve_fit(logistic, TS, np.mean(np.asarray(runs["I"]), 0), 0.1)
    fit = je.fit_logistic(runs)
    assert_allclose(fit.beta, beta, rtol=1e-5)
    assert_allclose(fit.curve, logistic(TS, beta), rtol=1e-4)


@pytest.mark.slow
def test_the_standard_error_is_the_spread_between_repeats():
    fits = jax.jit(jax.vmap(lambda key: je.fit_logistic(trials(key))))(
        jax.random.split(KEY, 4000)
    )
    assert_allclose(
        np.sqrt(np.mean(fits.standard_error**2)), fits.beta.std(), rtol=4 / 8000**0.5
    )


@pytest.mark.parametrize(
    ("first", "message"), [(0, "0.0 at the first"), (500, "must rise")]
)
def test_a_mean_that_fits_no_curve_is_refused(first, message):
    with pytest.raises(ValueError, match=message):
        je.fit_logistic(trials(KEY, first))
