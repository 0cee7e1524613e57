"""Derivatives of deterministic runs, against differences; and those that are refused."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxepi as je
from tests.helpers import KEY

TINY_RUNS = True
TOWN, RING, FIRST = je.WellMixed(10), je.Graph.cycle(4), {"I": 2}
SCORE, STRAIGHT = (je.Chain(1, gradient=x) for x in ("score", "straight_through"))
PAIRS = je.Recurrence(1, closure="pair")
METHODS = {
    "ODE": je.ODE(),
    "Recurrence": je.Recurrence(0.5),
    "pair ODE": je.ODE(closure="pair"),
    "pair Recurrence": je.Recurrence(0.5, closure="pair"),
    "MasterEquation": je.MasterEquation(),
    "discrete MasterEquation": je.MasterEquation(0.5),
    "Dopri5": je.ODE(diffrax.Dopri5()),
}


class Inputs:
    """Draws each number at its first use, in or on the edge of its range, and later reads
    it from a vector."""

    def __init__(self, seed):
        self.seed, self.values, self.inward = seed, [], []

    def begin(self, x):
        self.rng, self.x, self.used = np.random.default_rng(self.seed), x, 0

    def either(self, *options):
        return options[self.rng.integers(len(options))]

    def __call__(self, low, high, *edges):
        value = self.rng.uniform(low, high)
        value = self.either(*edges) if edges and self.rng.random() < 0.35 else value
        self.used += 1
        if self.x is not None:
            return self.x[self.used - 1]
        self.values.append(float(value))
        self.inward.append(-1 if value == 1 else 1)
        return float(value)


def random_run(name, draw):
    """The run of a random model, on a random population that the method can follow."""
    method, exact, paired = METHODS[name], "Master" in name, "pair" in name
    steps = name in ("Recurrence", "pair Recurrence", "discrete MasterEquation")
    solves = not (steps or exact)
    kind = "graph" if paired else draw.either("graph", "groups", "groups", "town")
    if kind == "graph":
        edges = [(0, 1), (1, 2), (0, 2)] + [(2, 3)] * (not exact)
        people = je.Graph.from_edges(edges, jnp.array([draw(0.3, 1, 0) for _ in edges]))
        first = [draw(0.1, 0.6, 0, 1) for _ in range(len(edges))]
        init = {"I": jnp.array(first)}
    elif kind == "groups":
        sizes = [2, 2] if exact else jnp.array([draw(50, 90), draw(20, 40)])
        contacts = [[draw(0.5, 2), draw(0.2, 1, 0)], [draw(0.2, 1, 0), draw(0.5, 2)]]
        people = je.Groups(sizes, jnp.array(contacts))
        init = {
            "I": np.array([1, 0])
            if exact
            else jnp.array([draw(1, 5, 0), draw(1, 5, 0)])
        }
    else:
        people = je.WellMixed(4 if exact else draw(50, 200))
        init = {"I": 1 if exact else draw(1, 5, 0)}

    a, b, day = draw(0.3, 0.9, 0), draw(0.1, 0.4, 0), draw(1.1, 1.4)
    beta = draw.either(
        a + b,
        je.Steps(jnp.array([day]), jnp.array([a, b])),
        je.Knots(jnp.array([0.1, day + 1]), jnp.array([a, b])),
        lambda t: a * (1.2 + jnp.sin(day * t)) + b,
        je.Responsive(lambda t, n: a / (1 + b * n["I"])),
    )
    recovery = draw.either(
        lambda: draw(0.1, 0.5, 0),
        lambda: je.Erlang(draw(0.2, 0.5), 2),
        lambda: je.Prob(draw(0.1, 0.5, 0, 1)) if steps else draw(0.5, 3),
    )()
    parts = [je.Infection("S", "I", beta), je.Transition("I", "R", recovery)]
    extras = [
        lambda: je.Transition("S", "I", draw(0.01, 0.05, 0)),
        lambda: je.Transition("S", "R", draw(0.05, 0.2, 0)),
        lambda: je.Transition("R", "S", draw(0.05, 0.2, *[0] * (not paired))),
        lambda: je.Move(
            "S", "R", at=1.7 if steps else draw(1.6, 1.9),
            fraction=draw(0.1, 0.5, 0, *[1] * (not paired)),
        ),
    ]  # fmt: skip
    if kind != "graph" and not exact:
        extras += [
            lambda: je.Birth("S", draw(0.01, 0.1, 0)),
            lambda: je.Death("I", draw(0.01, 0.1, 0)),
            lambda: je.Move("S", "I", at=0.7, count=draw(1, 3, 0)),
        ]
    parts += [extras[i]() for i in draw.rng.permutation(len(extras))[:2]]
    ts = draw.either([0, 1.5, 3], [0, 1, 3])
    ts = jnp.array([*ts[:2], draw(2.5, 3.5)]) if solves else ts
    return je.simulate(je.Model(*parts), people, init, ts, method)


def inward_slope(f, x, direction, h=2e-3):
    """Of fourth order, from one side."""
    weights = np.array([-25, 48, -36, 16, -3]) / 12
    return (
        sum(w * np.asarray(f(x + k * h * direction)) for k, w in enumerate(weights)) / h
    )


@pytest.mark.parametrize(
    "seed", [pytest.param(i, marks=[pytest.mark.slow] * (i != 1)) for i in range(12)]
)
def test_derivatives_of_random_runs_agree_with_differences(seed, float64):
    name, draw = list(METHODS)[seed % len(METHODS)], Inputs(seed)

    def outcome(x):
        draw.begin(x)
        run = random_run(name, draw)
        return (run["R"] * np.array([0, 0.7, 1])).sum() + run.flow("S", "I")[-1]

    jax.eval_shape(lambda: outcome(None))
    x, inward = jnp.array(draw.values), np.array(draw.inward)
    value, gradient = jax.jit(outcome), jax.jit(jax.grad(outcome))
    expected = inward * [inward_slope(value, x, e, 5e-4) for e in np.diag(inward)]
    close = {"rtol": 1e-3, "atol": 2e-5 * abs(expected).max() + 1e-8}
    assert_allclose(gradient(x), expected, **close)

    v = inward * draw.rng.uniform(0.2, 1, len(x))
    along = jax.jit(jax.value_and_grad(lambda x: jax.jvp(outcome, (x,), (v,))[1]))
    if seed % 2:  # Or else forward over reverse.
        forward, second = along(x)
    else:
        forward = jax.jit(lambda: jax.jvp(outcome, (x,), (v,))[1])()
        second = jax.jit(lambda: jax.jvp(gradient, (x,), (v,))[1])()
    assert_allclose(forward, expected @ v, **close)
    expected = inward_slope(gradient, x, v, 2e-4)
    assert_allclose(second, expected, rtol=5e-3, atol=2e-4 * abs(expected).max() + 1e-6)


def recovered(model, method=None, people=TOWN, init=FIRST, ts=(0, 6), **more):
    more |= {"key": KEY} if getattr(method, "stochastic", False) else {}
    return je.simulate(model, people, init, ts, method, **more)["R"][..., -1].mean()


def with_move(at=1.5, fraction=0.3):
    return je.SIR(0.5, 0.2).with_transitions(
        je.Move("S", "R", at=at, fraction=fraction)
    )


def with_switch(above=3.0, **more):
    beta = je.Responsive(lambda t, n: 0.9 - 0.8 * n["shut"])
    return je.SIR(beta, 0.2).with_transitions(
        je.Switch("shut", "I", above=above, **more)
    )


def travelling(rate):
    model = je.SIR(0.5, 0.2).with_transitions(je.Travel("I", rate * np.eye(2, k=1)))
    return recovered(model, je.Recurrence(1), je.Groups([10, 0], np.eye(2)))


def leaky(rate):
    parts = je.Transition("S", "V", rate), je.Infection("V", "I", 0.1)
    return recovered(je.SIR(0.5, 0.2).with_transitions(*parts), PAIRS, RING)


def in_time(fn):
    return recovered(je.SIR(fn, 0.2))


SIR, WEEK = je.SIR(0.5, 0.2), je.Periodic([5, 2], [0.5, 0.1])
REFUSED = {
    "time of Move S -> R": [
        lambda x, m=m: recovered(with_move(at=x), m)
        for m in (je.Recurrence(1), je.MasterEquation(1), SCORE, je.Chain(gradient="score"))
    ],
    "Switch shut": [
        lambda x: recovered(with_switch(3 * x, below=1), je.Recurrence(1)),
        lambda x: recovered(with_switch(below=x), je.MasterEquation()),
        lambda x: recovered(with_switch(duration=x), je.Chain(gradient="score")),
        lambda x: je.kalman_filter(
            with_switch(3 * x), TOWN, FIRST, [0, 1], {"I": [2]}, je.Poisson()
        ).log_likelihood,
    ],
    "no gradient in ts": [
        lambda x, m=m: recovered(SIR, m, ts=jnp.array([0, 4 * x]))
        for m in (je.Recurrence(1), je.Chain(gradient="score"))
    ],
    "only compares or rounds": [
        lambda x: in_time(lambda t: jnp.where(t < x, 0.5, 0.1)),
        lambda x: in_time(lambda t: 0.1 * jnp.floor(t / x)),
        lambda x: (p := x * jnp.ones(2)).sum() + in_time(lambda t: p[1] * (t < p[0])),
    ],
    "Responsive jumps at a level": [
        lambda x: in_time(je.Responsive(lambda t, n: jnp.where(n["I"] < 3, x, 0.1)))
    ],
    "Periodic has no gradient": [
        lambda x: in_time(eqx.tree_at(lambda p: p.durations, WEEK, x * WEEK.durations))
    ],
    "group is empty": [
        lambda x: recovered(
            SIR, je.Recurrence(1), je.Groups(jnp.array([9, x - 1]), np.ones((2, 2)))
        )
    ],
    "group stays empty": [lambda x: travelling(x - 1)],
    "pair closure has no gradient": [lambda x: leaky(x - 1)],
    "chance of 0 or 1": [
        lambda x: recovered(je.SIR(0.5, je.Prob(x)), SCORE),
        lambda x: recovered(je.SIR(x - 1, 0.2), SCORE),
        lambda x: recovered(with_move(fraction=x), SCORE),
        lambda x: recovered(SIR, SCORE, RING, {"I": x * np.array([1, 0.5, 0.5, 0.5])}),
        lambda x: je.particle_filter(
            je.SIR(x - 1, 0.2), TOWN, FIRST, [0, 1], {"I": [2]}, je.Poisson(), SCORE,
            key=KEY, particles=8,
        ).log_likelihood,
    ],
    "Among individuals": [lambda x: recovered(je.SIR(x, 0.2), STRAIGHT, RING)],
    "its mean had an outbreak": [
        lambda x: recovered(je.SIR(x / 2, 0.2), STRAIGHT, ts=(0, 30), trials=100)
    ],
    "rounding spoils a second": [
        jax.grad(lambda x: recovered(je.SIR(je.Prob(x), 0.2), je.Recurrence(), RING))
    ],
}  # fmt: skip


@pytest.mark.parametrize(
    "words, i",
    [
        pytest.param(words, i, marks=[pytest.mark.slow] * (k > 3 or i > 0))
        for k, (words, each) in enumerate(REFUSED.items())
        for i in range(len(each))
    ],
)
def test_a_derivative_that_would_be_wrong_is_refused_by_name(words, i):
    with pytest.raises(Exception, match=words):
        jax.block_until_ready(jax.jit(jax.grad(REFUSED[words][i]))(1.0))


@pytest.mark.slow
def test_a_number_that_is_compared_and_used_smoothly_has_its_gradient(float64):
    def f(p):
        return in_time(lambda t: jnp.where(t < p[0], p[1], p[1] * jnp.exp(p[0] - t)))

    p = jnp.array([2.0, 0.8])
    assert_allclose(jax.grad(f)(p), [inward_slope(f, p, e) for e in np.eye(2)], 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("ts", [(0, 20), range(21)], ids=["once", "daily"])
def test_the_date_of_a_ramp_in_a_function_has_the_gradient_of_its_knots(ts, precision):
    def slopes(rate):
        f = jax.grad(
            lambda day: recovered(
                je.SIR(rate(day), 0.1), None, je.WellMixed(900), ts=ts
            )
        )
        return jax.jit(jax.vmap(f))(jnp.array([2, 7, 10, 10.37, 15]))

    own = slopes(lambda day: lambda t: 0.3 - 0.2 * jnp.clip(t - day, 0, 1))
    assert_allclose(
        own, slopes(lambda day: je.Knots(day + np.arange(2), [0.3, 0.1])), 3e-3
    )


@pytest.mark.slow
def test_the_ode_has_two_derivatives_in_the_level_and_duration_of_a_switch(float64):
    def f(x):
        return recovered(with_switch(3 * x, duration=x))

    slope = jax.jit(jax.grad(f))
    assert_allclose(slope(1.0), inward_slope(f, 1.0, 1), 1e-4)
    assert_allclose(jax.jacfwd(slope)(1.0), inward_slope(slope, 1.0, 1), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [je.ODE(), je.Recurrence(1)], ids=type)
def test_a_policy_has_its_gradient_through_a_vmap_of_steps(method):
    def one(b, first):
        def day(state, _):
            model = je.SIR(b / (1 + state["I"]), 0.2)
            return method.step(model, TOWN, state, state.t + 1), None

        start = method.init(je.SIR(b, 0.2), TOWN, {"I": first})
        return jax.lax.scan(day, start, length=5)[0]["R"]

    f = jax.jit(lambda b: jax.vmap(one, (None, 0))(b, np.array([1.0, 2.0])).sum())
    assert_allclose(jax.jit(jax.grad(f))(2.0), (f(2.02) - f(1.98)) / 0.04, 1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_pair_closure_has_its_reverse_gradient_on_a_large_graph_in_float32():
    # XLA takes other ways to sum large arrays, and one of them was wrong.
    graph = je.Graph.from_networkx(nx.barabasi_albert_graph(1500, 2, seed=1))

    def f(p):
        return recovered(
            je.SIR(je.Prob(p), je.Prob(0.3)), PAIRS, graph, {"I": 30}, (0, 8)
        )

    assert_allclose(jax.grad(f)(0.1), (f(0.101) - f(0.099)) / 0.002, 1e-3)


def test_a_move_of_a_count_has_a_gradient_once_its_source_is_all_but_empty():
    def f(count):
        move = je.Move("I", "Q", at=[0, 90], count=count)
        model = je.SIR(0.0, je.Prob(0.5)).with_transitions(move)
        return recovered(model, je.Recurrence(), ts=(0, 100))

    assert_allclose(jax.jit(jax.grad(f))(0.5), -1, 1e-5)


@pytest.mark.slow
@pytest.mark.cpu_form
@pytest.mark.parametrize("method", [je.ODE(), je.Recurrence(1)], ids=type)
def test_the_memory_of_a_gradient_follows_what_is_saved(method):
    people = je.Groups(np.full(200, 1000), np.full((200, 200), 0.005))

    def size(end):
        f = jax.jit(
            jax.grad(
                lambda b: recovered(je.SIRS(b, 0.2, 0.1), method, people, ts=(0, end))
            )
        )
        return f.lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert size(100_000) < size(100) + 100 * 200 * 3 * 4
