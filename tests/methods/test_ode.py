import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxepi as je

TINY_RUNS = True
TOWN = je.WellMixed(1000)


def scipy_solution(field, y0, ts):
    span = (ts[0], ts[-1])
    return solve_ivp(field, span, y0, "DOP853", ts, rtol=1e-12, atol=1e-14).y


def decay(rate, ts, *method):
    model = je.Model(je.Transition("A", "B", rate))
    return je.simulate(model, TOWN, {}, ts, *method)["A"]


def test_si_is_the_logistic_curve(precision):
    ts = np.arange(0, 601, 120)
    run = je.simulate(je.SI(0.00357), TOWN, {"I": 20}, ts)
    assert run["I"].dtype == precision
    exact = 1000 / (1 + (1000 / 20 - 1) * np.exp(-0.00357 * ts))
    assert_allclose(run["I"], exact, rtol=1e-5 if precision == "float32" else 1e-10)


@pytest.mark.slow
def test_seir_gives_the_mari_el_figures(precision):
    ts = np.concat([[0, 60], np.arange(78, 84, 0.05)])
    model, region = je.SEIR(0.75, 1 / 10, 1 / 15), je.WellMixed(671_455)
    run = je.simulate(model, region, {"I": 1}, ts)
    rtol = 1e-5 if precision == "float32" else 1.2e-6
    assert_allclose(run["I"][1], 43_562.9, rtol=rtol)
    assert_allclose(je.peak(run).value, 251_267.5, rtol=rtol)
    assert_allclose(je.peak(run).time, 80.85, atol=0.051)
    assert_allclose(je.r0(model, region), 11.25, rtol=1e-6)


def test_groups_follow_the_classic_equations():
    sizes, contacts = np.array([300.0, 900]), np.array([[2.0, 3], [1, 0.5]])
    beta, gamma, ts = np.array([0.2, 0.1]), np.array([0.1, 0.3]), np.arange(0, 40, 5.0)

    def field(t, y):
        new = beta * y[:2] * (contacts @ (y[2:] / sizes))
        return np.concat([-new, new - gamma * y[2:]])

    population = je.Groups(sizes, contacts)
    run = je.simulate(je.SIR(beta, gamma), population, {"I": [5, 0]}, ts, detail=True)
    exact = scipy_solution(field, [295, 900, 5, 0], ts)
    assert_allclose(run.detail("I"), exact[2:].T, rtol=2e-5)


def test_a_directed_graph_follows_the_mean_field():
    w, ts = np.array([[0, 0, 0.5], [2, 0, 0], [0.3, 1, 0]]), np.arange(6.0)
    targets, sources = np.nonzero(w)
    graph = je.Graph.from_edges(np.c_[sources, targets], w[w > 0], directed=True)
    run = je.simulate(
        je.SIS(0.8, 0.3), graph, {"I": [1, 0, 0]}, ts, je.ODE(), detail=True
    )
    exact = scipy_solution(
        lambda t, i: 0.8 * (1 - i) * (w @ i) - 0.3 * i, [1, 0, 0], ts
    )
    assert_allclose(run.detail("I"), exact.T, rtol=2e-5)


def test_incidence_has_four_digits_among_billions():
    def field(t, y):  # The logarithm of S, I.
        return [-0.3 * y[1] / n, (0.3 * np.exp(y[0]) - 0.1) * y[1]]

    for n in (1.4e9, 3e9):
        ts = np.arange(301.0)
        run = je.simulate(je.SIR(0.3, 0.1), je.WellMixed(n), {"I": 10}, ts)
        log_s, _ = scipy_solution(field, [np.log1p(-10 / n), 10], ts)
        exact = -n * np.exp(log_s[:-1]) * np.expm1(np.diff(log_s))
        assert_allclose(run.flow("S", "I"), exact, rtol=1e-4)


@pytest.mark.parametrize("day", [10.0, 10.4])
def test_the_solver_steps_onto_a_jump_and_differentiates_its_time(day):
    def infected(day):
        model = je.SI(je.Steps([day], [0.4, 0.1]))
        return je.simulate(model, TOWN, {"I": 1}, np.arange(21))["I"][-1]

    def exact(day):
        return 1000 / (1 + 999 * np.exp(-0.4 * day - 0.1 * (20 - day)))

    value, slope = jax.value_and_grad(infected)(day)
    assert_allclose(value, exact(day), rtol=1e-5)
    assert_allclose(slope, (exact(day + 1e-5) - exact(day - 1e-5)) / 2e-5, rtol=1e-4)


@pytest.mark.slow
def test_jumps_at_one_time_each_get_their_own_gradient():
    def left(days):
        model = je.Model(
            je.Transition("A", "B", je.Steps(days[:1], [0.1, 0.3])),
            je.Transition("A", "C", je.Steps(days[1:], [0.0, 0.5])),
        )
        return jnp.log(je.simulate(model, TOWN, {}, [0, 2, 4])["A"][-1])

    assert_allclose(jax.grad(left)(jnp.array([2.0, 2.0])), [0.2, 0.5], rtol=1e-4)


@pytest.mark.parametrize(
    "rate",
    [
        je.Steps([700.3, 701.3], [0, 0.5, 0]),
        je.Knots([700, 700.5, 701], [0, 1, 0]),
        lambda t: jnp.where((t > 700.3) & (t < 701.3), 0.5, 0),
    ],
    ids=["steps", "knots", "undeclared"],
)
def test_one_day_in_a_quiet_thousand_is_not_stepped_over(rate):
    assert_allclose(decay(rate, [0, 1000])[-1], 1000 * np.exp(-0.5), rtol=5e-4)


def test_a_fast_recovery_leaves_a_finite_likelihood():
    def log_likelihood(gamma):
        run = je.simulate(je.SIR(1.7, gamma), TOWN, {"I": 1}, np.arange(15))
        return je.Poisson().log_likelihood(run["I"], np.ones(15)), run["I"]

    (value, infected), slope = jax.value_and_grad(log_likelihood, has_aux=True)(50.0)
    assert np.isfinite([value, slope]).all() and (infected >= 0).all()


@pytest.mark.slow
def test_a_stiff_model_is_refused_and_then_solved_by_the_named_solver():
    ts, stiff = np.arange(1001), je.SEIR(0.3, 1e7, 0.1)
    with pytest.raises(ValueError, match=r"before t = 1\.0.*stiff.*Kvaerno5"):
        je.simulate(stiff, TOWN, {"I": 1}, ts)
    run = je.simulate(stiff, TOWN, {"I": 1}, ts, je.ODE(diffrax.Kvaerno5()))
    limit = je.simulate(je.SIR(0.3, 0.1), TOWN, {"I": 1}, ts)
    assert_allclose(run["I"], limit["I"], rtol=1e-3, atol=1e-4)


def test_euler_steps_give_the_walker_papers_difference_equation():
    method = je.ODE(diffrax.Euler(), dt0=1)
    run = je.simulate(je.SI(0.05), TOWN, {"I": 20}, [0, 30, 60], method)
    exact = [20.0]
    for _ in range(60):
        exact.append(exact[-1] + 0.05 / 1000 * exact[-1] * (1000 - exact[-1]))
    assert_allclose(run["I"], exact[::30], rtol=1e-5)


def test_constant_steps_are_bound_only_by_a_max_steps_that_is_named():
    def left(rate, **options):
        return decay(rate, [0, 1, 31], je.ODE(diffrax.Euler(), dt0=0.004, **options))[
            -1
        ]

    assert_allclose(left(0.1), 1000 * (1 - 0.0004) ** 7750, rtol=1e-5)
    with pytest.raises(ValueError, match="max_steps=5000"):
        left(0.1, max_steps=5000)


@pytest.mark.slow
def test_many_constant_steps_have_a_reverse_gradient():
    def log_left(rates):
        method = je.ODE(diffrax.Euler(), dt0=0.004)
        return jnp.log(decay(lambda t: rates.sum(), [0, 30], method)[-1])

    assert_allclose(jax.grad(log_left)(jnp.full(20, 0.001)), -30, rtol=1e-3)


@pytest.mark.slow
def test_listed_steps_serve_one_solve_and_no_more():
    method = je.ODE(stepsize_controller=diffrax.StepTo(np.linspace(0, 4, 9)))
    assert_allclose(decay(0.1, [0, 4], method)[-1], 1000 * np.exp(-0.4), rtol=1e-5)
    for rate, ts in (0.1, [0, 2, 4]), (je.Steps([1], [0.1, 0.2]), [0, 4]):
        with pytest.raises(ValueError, match=r"StepTo.*ConstantStepSize"):
            decay(rate, ts, method)


@pytest.mark.parametrize(
    "adjoint",
    [diffrax.RecursiveCheckpointAdjoint(), diffrax.BacksolveAdjoint()],
    ids=str,
)
@pytest.mark.slow
def test_a_users_solver_controller_and_adjoint(adjoint):
    method = je.ODE(diffrax.Dopri5(), diffrax.PIDController(1e-6, 1e-6), adjoint)
    slope = jax.grad(lambda k: decay(lambda t: k * t, [1, 2, 3], method)[-1])(0.2)
    assert_allclose(slope, -4000 * np.exp(-0.8), rtol=1e-4)


@pytest.mark.slow
def test_a_neural_network_as_a_rate_has_gradients_both_ways():
    net = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, jnp.exp, key=jax.random.key(0))
    ts = jnp.linspace(0, 2, 2001)

    def by_quadrature(net):
        return 1000 * jnp.exp(-jnp.trapezoid(jax.vmap(net)(ts), ts))

    def by_ode(net):
        return decay(net, [0, 2])[-1]

    ours, exact = (eqx.filter_grad(f)(net) for f in (by_ode, by_quadrature))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-3, 1e-3), ours, exact)


@pytest.mark.slow
def test_second_derivatives():
    curvature = jax.hessian(lambda k: decay(k, [0, 1, 3])[-1])(0.2)
    assert_allclose(curvature, 9000 * np.exp(-0.6), rtol=1e-4)


def test_the_gradient_with_nobody_infected_is_the_growth_factor():
    def infected(seeds):
        return je.simulate(je.SIR(0.3, 0.1), TOWN, {"I": seeds}, [0, 40])["I"][-1]

    assert_allclose(jax.grad(infected)(0.0), np.exp(8), rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.ODE(diffrax.Euler()), "dt0=0.1"),
        (lambda: je.ODE(diffrax.Euler(), dt0=1, rtol=1e-3), "not in use"),
        (lambda: je.ODE("Tsit5"), "from diffrax"),
        (lambda: je.ODE(rtol=-1.0), "rtol of ODE is -1.0"),
        (lambda: decay(je.Prob(0.1), [0, 1]), "Use Recurrence or Chain"),
        (lambda: decay(je.After(3), [0, 1]), "Erlang"),
        (lambda: decay(lambda t: jnp.cos(t) + 0.5, [0, 6]), "negative for a while"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
