"""Random rates, against their closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxepi as je
from jaxepi._numerics.gamma import cube_root, unit_gamma
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
slow = pytest.mark.slow
METHODS = [
    pytest.param(je.Chain(0.25), None, id="Chain"),
    pytest.param(je.Recurrence(0.25), None, id="Recurrence"),
    pytest.param(je.ODE(), None, id="ODE", marks=slow),
    pytest.param(je.Gillespie(), 0.25, id="Gillespie", marks=slow),
]


def decay(rate, method, ts=(0, 1, 2), size=40, trials=20_000, **options):
    model = je.Model(je.Transition("A", "B", rate))
    options = {"key": KEY, "trials": trials} | options
    return je.simulate(model, je.WellMixed(size), {}, ts, method, **options)


def test_the_gamma_sampler(precision):
    w = np.linspace(-6.3, 6.3, 500)
    for shape in (3, 5, 40, 1e4):
        x = shape * np.asarray(cube_root(jnp.asarray(w), shape**-0.5), float) ** 3
        assert_allclose(stats.gamma(shape).cdf(x), stats.norm.cdf(w), atol=2e-5)
    words = list(jax.random.bits(KEY, (4, 200_000), jnp.uint32))
    for sd in (0.01, 0.5, 1.7, 3.0):
        law = stats.gamma(sd**-2, scale=sd**2)
        assert stats.kstest(unit_gamma(words, sd), law.cdf).pvalue > 1e-3
    assert_array_equal(unit_gamma(words, 0.0), 1)


@pytest.mark.parametrize(("method", "dt"), METHODS)
def test_white_noise_has_the_moments_of_a_gamma_process(method, dt):
    """Given the noise, each person is left with the chance exp(-r G(t))."""
    r, sigma, t = 0.7, 0.6, np.array([1, 2])
    left = decay(je.WhiteNoise(r, sigma, dt=dt), method)["A"][:, 1:]
    one, two = ((1 + k * r * sigma**2) ** (-t / sigma**2) for k in (1, 2))
    assert_mean(left, 40 * one)
    assert_mean(
        left * (left - method.whole_people), 40 * (40 - method.whole_people) * two
    )


@pytest.mark.parametrize(("method", "dt"), METHODS)
def test_a_drift_is_an_ornstein_uhlenbeck_process_in_the_rate(method, dt):
    sigma, pull, t = 0.5, 0.8, np.array([0, 1, 2])
    model = je.Model(je.Inflow("A", je.Drift(6.0, sigma, pull, dt=dt)))
    run = je.simulate(model, je.WellMixed(1), {}, t, method, key=KEY, trials=20_000)

    def variance(t):
        return sigma**2 * -np.expm1(-2 * pull * t) / (2 * pull)

    x = run["drift"]
    assert_mean(x, 0)
    assert_mean(x**2, variance(t))
    assert_mean(x[:, 1] * x[:, 2], variance(1) * np.exp(-pull))
    assert_array_equal(run.final["drift"], x[:, -1])
    h = 1 / 16 if isinstance(method, je.ODE) else 0.25
    born = 6 * h * np.exp(variance(np.arange(0, 2, h)) / 2).reshape(2, -1).sum(1)
    assert_mean(run.flow(None, "A"), born)


def test_a_drift_without_reversion_is_brownian_and_goes_on_from_a_state():
    rate = je.Drift(0.3, 0.4)
    whole = decay(rate, je.Chain(0.25))
    assert_mean(whole["drift"] ** 2, [0, 0.16, 0.32])
    model, first = (
        je.Model(je.Transition("A", "B", rate)),
        decay(rate, je.Chain(0.25), [0, 0.5, 1]),
    )
    rest = je.simulate(
        model,
        je.WellMixed(40),
        first.final,
        [1, 1.5, 2],
        je.Chain(0.25),
        key=KEY,
        trials=20_000,
    )
    assert_array_equal(rest["A"][:, -1], whole["A"][:, -1])
    assert_allclose(rest["drift"][:, ::2], whole["drift"][:, 1:], atol=1e-6)


@slow
@pytest.mark.parametrize(
    "rate",
    [
        lambda noise: noise(je.Steps([1], [0.4, 0.2])),
        lambda noise: noise(je.Responsive(lambda t, n: 0.4 - 0.2 * (t >= 1))),
        lambda noise: noise(je.Erlang(je.Steps([1], [0.4, 0.2]), 1)),
        lambda noise: je.Erlang(noise(lambda t: 0.4 - 0.2 * (t >= 1)), 1),
    ],
)
def test_noise_goes_around_any_rate_and_a_key_gives_each_method_the_same(rate):
    def noise(x):
        return je.WhiteNoise(je.Drift(x, 0.3, dt=1), 0.5, dt=0.5)

    plain = decay(noise(1.0), je.Recurrence(0.25), trials=None)["A"]
    exposure = -np.diff(np.log(plain))
    assert abs(exposure - 1).min() > 0.01
    found = decay(rate(noise), je.ODE(), trials=None)["A"]
    assert_allclose(-np.diff(np.log(found)), exposure * [0.4, 0.2], 1e-4)


def test_noise_in_a_chance_and_one_that_it_takes_past_1():
    left = decay(je.WhiteNoise(je.Prob(0.1), 0.4), je.Chain(1), [0, 1])["A"][:, 1]
    assert_mean(left, 36)
    assert_mean((40 - left) * (39 - left), 40 * 39 * 0.01 * 1.16)
    with pytest.raises(ValueError, match="A probability must be from 0 to 1"):
        decay(je.WhiteNoise(je.Prob(0.8), 0.4), je.Chain(1), [0, 1])


@pytest.mark.parametrize("kind", ["object", "name", "apart"])
def test_one_object_or_one_name_is_one_noise(kind):
    a = je.Drift(0.2, 0.5, name="x" if kind == "name" else None)
    b = a if kind == "object" else je.Drift(0.2, 0.5, name=a.name)
    model = je.Model(je.Transition("A", "B", a)).with_transitions(je.Death("C", b))
    model = jax.tree.map(lambda x: x + 0, model)
    run = je.simulate(
        model, je.WellMixed(20), {"C": 10}, [0, 9], je.Recurrence(1), key=KEY
    )
    assert np.allclose(run["A"], run["C"]) == (kind != "apart")
    assert kind != "apart" or run["drift"][-1] != run["drift 2"][-1]
    assert "Drift(0.2, 0.5, 0)" in repr(model)


@slow
@pytest.mark.parametrize("method", [je.Chain(0.5), je.Gillespie()])
def test_individuals_share_the_noise(method):
    model = je.Model(je.Transition("A", "B", je.WhiteNoise(0.7, 0.6, dt=0.5)))
    run = je.simulate(
        model, je.Graph.cycle(12), {}, [0, 1], method, key=KEY, trials=20_000
    )
    left = run["A"][:, 1]
    assert_mean(left * (left - 1), 12 * 11 * (1 + 1.4 * 0.36) ** (-1 / 0.36))


@slow
@pytest.mark.parametrize(
    "method", [je.Chain(0.5, gradient="score"), je.Recurrence(0.5), je.ODE()]
)
@pytest.mark.optimised
def test_gradients_in_the_strength_of_noise(method):
    def found(x, key):
        model = je.Model(
            je.Transition("A", "B", je.WhiteNoise(x[0], x[1], dt=0.5)),
            je.Inflow("C", je.Drift(3.0, x[2], x[3], dt=0.5)),
        )
        run = je.simulate(model, je.WellMixed(3), {}, [0, 1.5], method, key=key)
        return jnp.stack([run["A"][1], run["C"][1], run["drift"][1] ** 2])

    def exact(x):
        variance = x[2] ** 2 * -jnp.expm1(-x[3] * jnp.arange(4)) / (2 * x[3])
        left = 3 * (1 + x[0] * x[1] ** 2) ** (-1.5 / x[1] ** 2)
        return jnp.stack([left, 1.5 * jnp.exp(variance[:3] / 2).sum(), variance[3]])

    x, keys = jnp.array([0.7, 0.8, 0.6, 0.9]), jax.random.split(KEY, 20_000)
    slopes = jax.jit(jax.vmap(jax.jacfwd(found), (None, 0)))(x, keys)
    assert_mean(slopes, jax.jacfwd(exact)(x), expected_se=1e-6)


def test_r0_takes_white_noise_at_its_mean_and_a_drift_where_it_stands():
    model, town = (
        je.SIR(je.WhiteNoise(je.Drift(0.3, 0.2), 0.5), 0.1),
        je.WellMixed(1000),
    )
    assert_allclose(je.r0(model, town), 3, 1e-5)
    now = je.simulate(model, town, {"I": 9}, [0, 8], je.Recurrence(1), key=KEY).final
    assert_allclose(
        je.r0(model, town, now, method=je.ODE()),
        3e-3 * now["S"] * np.exp(now["drift"]),
        1e-4,
    )


def test_a_long_run_keeps_its_noise_in_a_checkpoint(tmp_path):
    model = je.SIR(je.WhiteNoise(je.Drift(0.3, 0.2), 0.5, dt=3), 0.1)
    setting = model, je.WellMixed(1000), {"I": 9}, [0, 2, 4], je.Recurrence(1)
    for _ in range(2):
        run, _ = je.simulate_long(
            *setting, key=KEY, checkpoint=tmp_path / "x", progress=False
        )
    whole = je.simulate(*setting, key=KEY)
    assert_allclose(run["drift"], whole["drift"], 1e-5)
    assert eqx.tree_equal(run.final, whole.final, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.Drift(0.3, -1), "sigma of Drift is -1"),
        (lambda: je.Drift(0.3, 1, np.nan), "reversion of Drift is nan"),
        (lambda: je.Drift(0.3, 1, [1, 2]), "Pass one number"),
        (lambda: je.WhiteNoise(je.After(3), 1), "which is no rate"),
        (lambda: je.SIR(je.Drift(-0.3, 1), 0.1), "is -0.3"),
        (lambda: je.SIR(je.Drift(0.3, 1, name="I"), 0.1), "is taken"),
        (lambda: decay(je.Drift(1, 1), je.ODE(), key=None, trials=None), "needs a key"),
        (lambda: decay(je.Drift(1, 1), je.Gillespie()), "Give it dt="),
        (lambda: decay(je.Drift(1, 1), je.MasterEquation()), "particle_filter"),
        (lambda: decay(je.Drift(0.1, 1, dt=1.5), je.Chain(1)), "a multiple"),
        (
            lambda: je.SIR(je.Drift(1, 1, name="x"), je.WhiteNoise(1, 1, name="x")),
            "differ in their kind",
        ),
        (
            lambda: je.r0(
                je.SIR(je.Drift(1, 1, name="x"), je.Drift(1, 2, name="x")),
                je.WellMixed(9),
            ),
            "sigma of x is 2",
        ),
        (
            lambda: je.r0(
                je.SIR(1, 1),
                je.Layers({"a": je.Graph.cycle(4)}, {"a": je.Drift(1, 1)}),
                method=je.ODE(),
            ),
            "not for a population",
        ),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(("method", "dt"), METHODS)
def test_a_sigma_for_each_group_gives_each_its_own_drift(method, dt):
    """Labels come in another order, and a total inflow is still shared by size."""
    own = je.Drift(8.0, {"b": 0.2, "a": 0.6}, name="own", dt=0.25)
    model = je.Model(je.Inflow("A", je.Drift(own, 0.3, dt=0.25)))
    towns = je.Groups({"a": 1, "b": 3}, np.eye(2))
    options = {"key": KEY, "trials": 20_000, "detail": True}
    run = je.simulate(model, towns, {}, [0, 1], method, **options)
    x, variances = run["own"][:, 1], np.array([0.36, 0.04])
    assert_array_equal(run.final["own"], x)
    assert_mean(x**2, variances)
    assert_mean(x[:, 0] * x[:, 1], 0)
    assert_mean(x * run["drift"][:, 1:], 0)
    factors = np.exp(np.outer(np.arange(0, 1, 0.25), variances + 0.09) / 2).mean(0)
    assert_mean(run.detail_flow(None, "A")[:, 0], np.array([2, 6]) * factors)


def test_a_sigma_that_fits_no_groups_is_refused():
    model = je.SIR(je.Drift(0.3, [0.1, 0.1, 0.1]), 0.1)
    for population in (je.WellMixed(9), je.Groups([4, 5], np.eye(2)), je.Lattice((3,))):
        with pytest.raises(ValueError, match=r"sigma of drift has shape \(3,\)"):
            je.simulate(model, population, {"I": 1}, [0, 1], je.Chain(1), key=KEY)
