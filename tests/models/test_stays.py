"""Stays of any law, against their cdf, closed forms and percolation."""

import math
import pickle
import re
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as numpyro
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import jaxepi as je
from jaxepi.models.phases import laid_out
from tests.helpers import KEY, assert_mean, slow

SLOW_JAX = "From JAX 0.12.2"  # A warning about large graphs, whatever their stays.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", f"ignore:{SLOW_JAX}")
LOG_NORMAL, WEIBULL = stats.lognorm(0.5, scale=4), stats.weibull_min(2.2, scale=6)
LAWS = {
    "narrow": stats.lognorm(0.15, scale=5),
    "long tail": stats.lognorm(1.5, scale=5),
    "early": stats.weibull_min(0.5, scale=3),
    "late": stats.weibull_min(6, scale=3),
    "years": stats.gamma(3, scale=1e-3),
    "seconds": stats.gamma(3, scale=1e5),
    "uniform": stats.uniform(2, 6),
    "shifted": stats.expon(2, 3),
}


def phase_law(stay, dt, h):
    """The cdf at multiples of h, and the mean, by the phases' own matrix."""
    rate = laid_out(stay, dt, False)
    exits, onward = np.array(rate.exits, float), np.array(rate.onward, float)
    onward = np.append((onward * (1 - exits * bool(dt)))[:-1], 0)
    change = np.diag(onward[:-1], 1) - np.diag(exits + onward)
    step = np.eye(len(exits)) + change if dt else linalg.expm(change * h)
    rows = [np.eye(len(exits))[0]]
    for _ in range(2000):
        rows.append(rows[-1] @ step)
    mean = np.linalg.solve(-change, np.ones(len(exits)))[0] * (dt or 1)
    return 1 - np.sum(rows, 1), mean


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("stepped", [False, True])
def test_phases_have_the_cdf_and_the_mean(name, stepped):
    law = LAWS[name]
    h = float(law.mean()) / 200
    cdf, mean = phase_law(je.Stay(law), h if stepped else None, h)
    assert abs(cdf - law.cdf(h * np.arange(2001))).max() < 0.02
    assert mean == pytest.approx(law.mean() + stepped * h / 2, 1e-3)


def test_the_refusal_gives_the_error():
    law = stats.uniform(10, 0.5)
    with pytest.raises(ValueError, match="has 128 phases") as caught:
        je.Gillespie().init(je.SIR(1, je.Stay(law)), je.WellMixed(1), {}, key=KEY)
    said = float(re.search(r"up to ([\d.]+\d)", str(caught.value))[1])
    cdf, _ = phase_law(je.Stay(law), None, 0.01)
    error = abs(cdf - law.cdf(0.01 * np.arange(2001))).max()
    assert said == pytest.approx(error, abs=0.01)


class Euler(je.AbstractStepper):
    def advance(self, flows, counts, t, length, key):
        def one(_, moved):
            return moved + length / 200 * flows.rates(t, flows.after(counts, moved))

        return jax.lax.fori_loop(0, 200, one, 0 * flows.rates(t, counts))


def alone(n):
    return je.Graph.from_edges([], num_nodes=n)


@pytest.mark.parametrize(
    ("method", "population"),
    [
        (je.ODE(), je.WellMixed(3)),
        (je.Recurrence(0.5), je.WellMixed(3)),
        slow(je.Chain(0.5), alone(300_000)),
        slow(je.Chain(0.5), je.WellMixed(3 * 10**6)),
        slow(je.Gillespie(), je.WellMixed(150)),
        slow(je.Gillespie(), alone(150_000)),
        slow(je.MasterEquation(), alone(1)),
        slow(je.MasterEquation(0.5), alone(1)),
        slow(Euler(), je.WellMixed(3)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_time_in_a_stay_follows_its_cdf(method, population):
    laws = {"A": LOG_NORMAL, "B": WEIBULL, "C": 4.0}
    sharp = isinstance(method, je.ODE) or getattr(method, "dt", None)
    stays = {
        s: je.Stay(x, phases=None if sharp or s != "C" else 128)
        for s, x in laws.items()
    }
    model = je.Model(*(je.Transition(s, "over", x) for s, x in stays.items()))
    size, ts = int(population.sizes.sum()), np.arange(0, 15, 0.5)
    options = {"key": KEY} if method.stochastic else {}
    options |= {"trials": 400} if size == 150 else {}
    init = dict.fromkeys("BC", size // 3 or np.array([1 / 3]))
    run = je.simulate(model, population, init, ts, method, **options)
    left = {s: 1 - run[s].reshape(-1, len(ts)).mean(0) * 3 / size for s in laws}
    exact = population.individuals and hasattr(method, "dt") and method.dt
    for state in "AB":
        error = abs(left[state] - laws[state].cdf(ts)).max()
        assert error < (0.02 if not exact else 0.006 if method.stochastic else 1e-5)
    error = abs(left["C"] - (ts >= 4))
    if sharp:
        assert error.max() < 1e-5
    else:  # No row of phases has a jump in its cdf.
        assert error[abs(ts - 4) > 0.8].max() < 0.02


def percolated(g, beta, stays, rng):
    """The size of the outbreak from node 0, in which each case has one stay for all."""
    chances = -np.expm1(-beta * stays)
    found, waiting = {0}, [0]
    while waiting:
        i = waiting.pop()
        new = [j for j in g[i] if j not in found and rng.random() < chances[i]]
        found.update(new)
        waiting += new
    return len(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [je.Chain(0.5), je.Gillespie()], ids=["Chain", "events"]
)
def test_the_final_size_on_a_graph_is_that_of_percolation(method):
    g, rng, n = nx.random_regular_graph(4, 60, seed=1), np.random.default_rng(0), 30_000
    stays = LOG_NORMAL.rvs((n, 60), rng)
    stays = np.ceil(stays / 0.5) * 0.5 if isinstance(method, je.Chain) else stays
    sizes = np.array([percolated(g, 0.12, x, rng) for x in stays])
    setting = (
        je.SIR(0.12, je.Stay(LOG_NORMAL)),
        je.Graph.from_networkx(g),
        {"I": {0: 1}},
    )
    found = je.final_size(je.simulate(*setting, [0, 150], method, key=KEY, trials=n))
    assert_mean(found, sizes.mean(), expected_se=stats.sem(sizes))
    assert 6 * stats.sem(sizes) < 0.05 * sizes.mean()


def bump(age):
    return age * jnp.exp(-age / 2)


@pytest.mark.tiny
def test_r0_is_the_infectiousness_summed_over_the_stay():
    town, mean = je.WellMixed(1000), LOG_NORMAL.mean()
    assert je.r0(je.SIR(0.5, je.Stay(LOG_NORMAL)), town) == pytest.approx(
        mean / 2, 1e-4
    )
    model = je.SIR(0.5, je.Stay(LOG_NORMAL, infectiousness=bump))
    whole = integrate.quad(lambda t: t * np.exp(-t / 2) * LOG_NORMAL.sf(t), 0, 80)[0]
    assert je.r0(model, town) == pytest.approx(whole / 2, 1e-3)


@pytest.mark.parametrize(
    "method",
    [
        je.ODE(),
        slow(je.Chain(0.25)),
        slow(je.Gillespie()),
        slow(je.ODE(closure="pair")),
    ],
    ids=["ODE", "Chain", "Gillespie", "pairs"],
)
@pytest.mark.tiny
def test_infection_follows_the_profile_in_time(method):
    """Each case has one partner, whom it infects so rarely that it is the cases' hazard."""
    pairs, beta = (4000, 0.3) if method.stochastic else (1, 1e-3)
    profile = lambda t: t * np.exp(-t / 2)  # noqa: E731
    model = je.Model(
        je.Infection("S", "X", beta, by="I"),
        je.Transition(
            "I",
            "R",
            je.Stay(WEIBULL, infectiousness=profile, phases=16 if pairs == 1 else None),
        ),
    )
    first, ts = {"I": np.arange(2 * pairs) % 2 == 0}, np.arange(0, 13)
    options = {"key": KEY, "trials": 16} if method.stochastic else {}
    run = je.simulate(
        model, je.Graph.households(2 * pairs, 2), first, ts, method, **options
    )
    stays = WEIBULL.ppf((np.arange(2000) + 0.5) / 2000)
    stays = np.ceil(stays * 4) / 4 if isinstance(method, je.Chain) else stays
    x = np.minimum(ts[:, None], stays)
    wanted = -np.expm1(-beta * (4 - (2 * x + 4) * np.exp(-x / 2))).mean(1)
    found = run["X"].reshape(-1, len(ts)).mean(0) / pairs
    assert abs(found - wanted).max() < 0.02 * wanted[-1]


@pytest.mark.parametrize(
    "method",
    [je.Chain(1), slow(je.Recurrence(1)), slow(je.Gillespie()), slow(je.ODE())],
    ids=lambda x: type(x).__name__,
)
def test_the_same_stay_goes_on_in_isolation(method):
    stay, n, ts = je.Stay(WEIBULL), 100_000 if method.stochastic else 1, np.arange(12)
    model = je.Model(
        je.Transition("I", "R", stay),
        je.Transition("Q", "R", stay),
        je.Transition("I", "Q", 0.2, same_stay=True),
    )
    run = je.simulate(model, alone(n), {}, ts, method, key=KEY if n > 1 else None)
    slack = 0.006 * method.stochastic + (1e-5 if hasattr(method, "dt") else 0.01)
    assert_allclose(run["R"] / n, WEIBULL.cdf(ts), atol=slack)
    assert_allclose(run["I"] / n, WEIBULL.sf(ts) * np.exp(-0.2 * ts), atol=slack)


@pytest.mark.tiny
def test_a_profile_leaves_alone_what_is_no_infection():
    model = je.SIR(0.0, je.Stay(4, infectiousness=lambda t: 0.5))
    model = model.with_transitions(je.Infection("S", "Warned", 0.2, by="I"))
    run = je.simulate(model, je.WellMixed(2), {"I": 1}, [0, 9], je.Recurrence(1))
    assert run["S"][-1] == pytest.approx(np.exp(-0.2 * 4 / 2), 1e-5)


def recovered(distribution, method=je.ODE(), **options):  # noqa: B008
    model = je.Model(je.Transition("I", "R", je.Stay(distribution, **options)))
    return je.simulate(model, je.WellMixed(1), {}, [0, 3, 5, 8], method)["R"][1:]


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [je.ODE(), je.Recurrence(0.125)], ids=["ODE", "steps"]
)
@pytest.mark.tiny
def test_gradients_are_those_of_the_cdf(method):
    def found(x):
        return recovered(numpyro.LogNormal(*x), method)

    x, ts = jnp.array([1.5, 0.4]), jnp.array([3.0, 5, 8])
    wanted = jax.jacfwd(lambda x: numpyro.LogNormal(*x).cdf(ts))(x)
    assert_allclose(jax.jit(jax.jacrev(found))(x), wanted, atol=0.015)


@pytest.mark.slow
@pytest.mark.tiny
def test_a_fit_finds_the_law():
    def predict(p):
        return 1000 * recovered(numpyro.Weibull(**p), je.Recurrence(0.125), phases=12)

    guess = {"scale": je.Positive(2.0), "concentration": je.Positive(1.0)}
    seen = 1000 * WEIBULL.cdf([3, 5, 8])
    found = je.fit(predict, guess, seen, je.LeastSquares()).params
    assert found == pytest.approx({"scale": 6, "concentration": 2.2}, 0.03)


@pytest.mark.slow
@pytest.mark.tiny
def test_a_fit_is_refused_if_the_phases_fail_its_optimum():
    def predict(sd):
        return 1000 * recovered(
            numpyro.LogNormal(np.log(5.0), sd), je.ODE(), phases=None
        )

    def fitted(sd):
        seen = 1000 * stats.lognorm(sd, scale=5).cdf([3, 5, 8])
        return je.fit(predict, je.Positive(0.5), seen, je.LeastSquares()).params

    assert fitted(0.4) == pytest.approx(0.4, 0.05)
    for sharp in (0.12, 0.05):  # Known laws like these get more phases, or ages.
        with pytest.raises(ValueError, match="has 32 phases"):
            fitted(sharp)


@pytest.mark.slow
@pytest.mark.tiny
def test_a_traced_fixed_stay_has_its_mean_and_its_gradient():
    @jax.jit
    @jax.value_and_grad
    def r0(length):
        return je.r0(je.SIR(0.5, je.Stay(length, phases=4)), je.WellMixed(10))

    assert_allclose(r0(3.0), [1.5, 0.5], 1e-4)


@pytest.mark.tiny
def test_anything_with_a_cdf_serves():
    scalar = types.SimpleNamespace(cdf=lambda t: 1 - math.exp(-t / 4))
    ts, steps = np.array([3, 5, 8]), je.Recurrence(1)
    assert_allclose(recovered(scalar, steps, phases=64), -np.expm1(-ts / 4), 1e-5)
    days = stats.rv_discrete(values=([3, 8], [0.25, 0.75]))
    assert_allclose(recovered(days, steps, phases=64), [0.25, 0.25, 1], 1e-5)
    assert_allclose(recovered(5.25, steps, phases=64), [0, 0.75, 1], 1e-4)


@pytest.mark.tiny
def test_a_run_goes_on_only_in_the_same_stages():
    model, town = je.SIR(0.3, je.Stay(WEIBULL)), je.WellMixed(1000)
    assert "Stay(weibull_min)" in repr(pickle.loads(pickle.dumps(model)))
    run = je.simulate(model, town, {"I": 10}, [0, 5, 10], je.Recurrence(1))
    half = je.simulate(model, town, {"I": 10}, [0, 2, 5], je.Recurrence(1)).final
    later = je.simulate(model, town, half, [5, 7, 10], je.Recurrence(1))
    assert later["R"][-1] == pytest.approx(float(run["R"][-1]))
    with pytest.raises(ValueError, match="laid out otherwise"):
        je.simulate(model, town, half, [5, 10])
    assert je.r0(model, town, half, method=je.ODE()) == pytest.approx(
        0.3 * WEIBULL.mean() * float(half["S"]) / 1000, 1e-4
    )


@pytest.mark.slow
@pytest.mark.tiny
def test_a_checkpoint_tells_laws_apart_and_rt_reads_sampled_steps(tmp_path):
    def long(law):
        setting = (
            je.SIR(0.3, je.Stay(law)),
            je.WellMixed(99),
            {"I": 9},
            [0, 1],
            je.ODE(),
        )
        return je.simulate_long(*setting, checkpoint=tmp_path / "a.npz", progress=False)

    long(stats.gamma(2))
    with pytest.raises(ValueError, match="another run"):
        long(stats.gamma(2, scale=2))
    model, everyone = je.SIR(0.1, je.Stay(WEIBULL)), je.Graph.complete(6)
    run = je.simulate(
        model, everyone, {"I": 1}, [0, 4], je.Chain(1), key=KEY, detail=True
    )
    wanted = 0.1 * WEIBULL.mean() * np.maximum(run["S"] - 1, 0)
    assert_allclose(je.rt(model, everyone, run, method=je.ODE()), wanted, 1e-3)


@pytest.mark.slow
@pytest.mark.tiny
def test_a_model_holds_the_parameters_as_leaves():
    model = je.SIR(0.5, je.Stay(numpyro.Weibull(6.0, 2.2)))
    slopes = eqx.filter_jit(eqx.filter_grad(je.r0))(model, je.WellMixed(9))
    slope = slopes.transitions[1].rate.distribution.scale
    assert slope == pytest.approx(0.5 * WEIBULL.mean() / 6, 1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Stay("long"), "Pass a distribution with a cdf"),
        (lambda: je.Stay(0), "length 0"),
        (lambda: je.Stay(stats.gamma), "family of distributions"),
        (lambda: je.SIR(1, WEIBULL), "pass Stay"),
        (
            lambda: jax.eval_shape(lambda a: je.Stay(stats.gamma(a)).value, 2.0),
            "NumPyro",
        ),
        (lambda: je.Stay(stats.norm(2, 2)), "chance 0.159 to stays of no time"),
        (lambda: je.Stay(stats.gamma(-1)), "NaN"),
        (lambda: je.Stay(stats.gamma([2, 3])), "several values"),
        (lambda: je.Stay(types.SimpleNamespace(cdf=lambda t: 0.7 * (t > 1))), "to 0.7"),
        (lambda: je.Stay(WEIBULL, infectiousness=2), "function of the time"),
        (lambda: je.Drift(je.Stay(WEIBULL), 0.1), "Drift got Stay"),
        (lambda: je.Infection("S", "I", je.Stay(WEIBULL)), "length of stay"),
        (lambda: recovered(WEIBULL, infectiousness=bump), "no Infection is by I"),
        (
            lambda: je.r0(je.SIR(1, je.Stay(WEIBULL, infectiousness=np.cos)), alone(1)),
            "not negative",
        ),
        (
            lambda: je.SIR(1, je.Stay(WEIBULL)).with_transitions(
                je.Transition("I", "D", je.Stay(WEIBULL))
            ),
            "2 lengths of stay",
        ),
        (
            lambda: je.SIR(1, 0.1).with_transitions(
                je.Transition("I", "Q", 1, same_stay=True)
            ),
            "stays in I and Q differ",
        ),
        (
            lambda: je.r0(
                je.SIR(1, je.Stay(WEIBULL, phases=16)).with_transitions(
                    je.Transition("I", "Q", 1, same_stay=True),
                    je.Transition("Q", "R", je.Stay(LOG_NORMAL, phases=16)),
                ),
                alone(1),
            ),
            "stays in I and Q differ",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_steps_that_run_out_keep_the_tail():
    law = stats.lognorm(1.0, scale=np.e)
    _, mean = phase_law(je.Stay(law, phases=32), 1.0, 1.0)
    assert mean == pytest.approx(law.sf(np.arange(10**4)).sum(), 1e-3)


@pytest.mark.tiny
def test_travel_makes_no_stay_longer():
    model = je.Model(
        je.Transition("I", "R", je.Stay(WEIBULL)), je.Travel("I", 0.3 * np.eye(2)[::-1])
    )
    run = je.simulate(
        model, je.Groups([1, 0], np.eye(2)), {}, range(12), je.Recurrence(1)
    )
    assert_allclose(run["R"], WEIBULL.cdf(range(12)), atol=1e-5)


def test_a_cdf_may_be_nan_before_its_support():
    shifted = types.SimpleNamespace(cdf=lambda t: 1 - np.exp(-(np.sqrt(t - 2) ** 4)))
    assert phase_law(je.Stay(shifted), 0.25, 0.25)[0][12] == pytest.approx(
        1 - 1 / np.e, 1e-5
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Stay(stats.lomax(1.1, scale=3)), "distribution gives 30"),
        (lambda: je.Stay(stats.halfcauchy()), "distribution gives inf"),
        (lambda: je.Stay(5, infectiousness=stats.poisson(3).pmf), "is 0 wherever"),
    ],
)
def test_likely_mistakes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        laid_out(make(), 1.0, False)


def test_a_fixed_stay_of_many_steps_is_exact_among_groups_too():
    assert_allclose(phase_law(je.Stay(150), 1.0, 1.0)[0][149:151], [0, 1], atol=1e-6)
