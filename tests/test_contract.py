"""What holds for every pair of a population and a method. New pairs join `PAIRS`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.contract.runs import check_accounts, counts
from tests.helpers import KEY, assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.contract]


def ring(n, c):
    edges = sorted({tuple(sorted((i, (i + k) % n))) for i in range(n) for k in (1, 3)})
    return je.Graph.from_edges(edges, jnp.linspace(0.1, 0.5, len(edges)) ** c)


def groups(n, c):
    contacts = jnp.array([[1.0, 1, 0.5], [1, 1, 1], [0.3, 1, 2]]) + c * jnp.eye(3)
    return je.Groups([n // 3, 0, n - n // 3], contacts)


def locked(work, home, c):
    day = je.Layers.in_turns({"work": work, "home": home}, [0.4, 0.6])
    return je.Layers.lockdown(day, home, 1.8 * c, 3.7)


def town(n, c):
    graphs = locked(ring(n, c), je.Graph.households(n, 3, 0.5), c)
    return je.Layers({"near": graphs, "all": je.WellMixed(n)}, {"all": 0.3 * c})


def strata(n, c):
    sizes = {
        "young": {"a": n // 3, "b": 0, "c": 2},
        "old": {"a": 1, "b": 0, "c": n - n // 3 - 3},
    }
    ages = jnp.array([[1.0, 0.5], [0.3, 1]]) + c * jnp.eye(2)
    shares = {"a": {"c": 0.3 * c}}
    return je.Strata(
        sizes, ["age", "place"], contacts={"age": ages}, commuting={"place": shares}
    )


# Each builds n people, with contacts that depend smoothly on c where they can.
POPULATIONS = {
    "WellMixed": lambda n, c: je.WellMixed(n),
    "Groups": groups,
    "Graph": ring,
    "Lattice": lambda n, c: je.Lattice(
        (1, n) if n % 2 else (2, n // 2), neighbourhood="moore", boundary="closed"
    ),
    "Walkers": lambda n, c: je.Walkers(
        n, (6, 5), walls=np.arange(30).reshape(6, 5) == 12
    ),
    "Layers": town,
    "GroupLayers": lambda n, c: locked(groups(n, c), groups(n, 0), c),
    "Strata": strata,
}
METHODS = {
    "ODE": je.ODE(),
    "Recurrence": je.Recurrence(0.5),
    "Chain": je.Chain(0.5),
    "Leaps": je.Chain(),
    "Gillespie": je.Gillespie(),
    "PairODE": je.ODE(closure="pair"),
    "PairRecurrence": je.Recurrence(0.5, closure="pair"),
    "Master": je.MasterEquation(),
    "MasterSteps": je.MasterEquation(0.5),
}
SAMPLED = {"Chain", "Leaps", "Gillespie"}
PAIRS = [
    *((p, m) for p in POPULATIONS for m in ("ODE", "Recurrence", "Chain")),
    *((p, "Gillespie") for p in POPULATIONS if p != "Walkers"),
    *((p, "Leaps") for p in ("Walkers", "Layers", "Strata")),
    # A method's two forms share their populations, to keep the compiling short.
    ("Graph", "PairODE"),
    ("Lattice", "PairRecurrence"),
    ("Layers", "PairRecurrence"),
    ("WellMixed", "Master"),
    ("Groups", "MasterSteps"),
    ("Graph", "MasterSteps"),
    ("Lattice", "Master"),
    ("Layers", "MasterSteps"),
    ("GroupLayers", "Master"),
    ("OpenWellMixed", "Master"),
    ("OpenGroups", "MasterSteps"),
]
RECORDED = {("Layers", "Chain"), ("Layers", "Leaps")}
POPULATIONS["OpenWellMixed"] = POPULATIONS["WellMixed"]
POPULATIONS["OpenGroups"] = lambda n, c: je.Groups(
    [n, 0], jnp.ones((2, 2)) + c * jnp.eye(2)
)


def is_open(pair):
    """Whether its models have people who come and go."""
    return pair[0] == "Strata" or pair[0].startswith("Open")


def is_noisy(pair):
    """Under `ODE`, a reverse gradient through noise and a switch is slow to trace."""
    return pair[0] == "Strata" and pair[1] != "ODE"


def method(pair):
    if pair == ("OpenWellMixed", "Master"):
        return je.MasterEquation(cap=7)
    return METHODS[pair[1]]


def size(pair):
    return (4 - 2 * is_open(pair)) if "Master" in pair[1] else 30


# Between them, these meet each tuned loop under XLA's default settings, as users do.
AS_USERS_DO = {
    *(
        (p, m)
        for p in ("WellMixed", "Graph", "Lattice")
        for m in ("Chain", "Gillespie")
    ),
    ("WellMixed", "ODE"),
    ("Walkers", "Chain"),
    ("Strata", "Recurrence"),
    ("Lattice", "PairRecurrence"),
    ("OpenGroups", "MasterSteps"),
}


def cases(sampled=None):
    def marks(pair):
        # One worker takes all the tests of a pair, in turn, and compiles them once.
        own = [pytest.mark.xdist_group("-".join(pair))]
        if pair in AS_USERS_DO:
            return [*own, pytest.mark.defaults]
        return own + [pytest.mark.tiny] * ("Master" not in pair[1])

    chosen = [p for p in PAIRS if sampled in (None, p[1] in SAMPLED)]
    grouped = [pytest.param(p, id="-".join(p), marks=marks(p)) for p in chosen]
    return pytest.mark.parametrize("pair", grouped)


class Caution(eqx.Module):
    strength: jax.Array

    def __call__(self, t, totals):
        TRACES.append(t)
        return 0.05 + self.strength * totals["I"] / 30


class Lockdown(eqx.Module):
    beta: jax.Array

    def __call__(self, t, totals):
        TRACES.append(t)
        return self.beta * (1 - 0.6 * totals["lockdown"])


TRACES, SILENT = [], stats.gamma(1.3, scale=2.5)
THETA = np.array([1.1, 0.4, 0.6, 0.2, 2.2, 0.3, 1.0, 5.0])
TS = np.array([0, 1, 3, 5])


def disease(pair, theta):
    """Seven states, with every kind of rate that all methods share. In `Layers` of graphs
    it names one, and has a stay of any law."""
    beta, silent, sigma, caution, day, share = theta[:6]
    layer, stay = None, 0.3
    if pair[0] == "Layers":
        profile = lambda age: 1 + 0.2 * age  # noqa: E731
        layer, stay = "near", je.Stay(SILENT, infectiousness=profile, phases=2)
    return je.Model(
        je.Infection(
            "S",
            "E",
            je.Steps([day], [beta, 0.6]),
            by={"I": 1.0, "A": silent},
            layer=layer,
        ),
        *[je.Infection("S", "E", 0.5, by="I", layer="all")] * bool(layer),
        je.Transition("E", "I", je.Erlang(sigma, 2)),
        je.Transition("E", "A", je.Erlang(0.3, 2)),
        je.Transition("A", "R", stay),
        je.Transition("I", "R", je.Knots([0, 5], [0.2, 0.4])),
        je.Transition("I", "D", 0.05),
        je.Transition("S", "V", je.Responsive(Caution(jnp.asarray(caution, float)))),
        je.Move("S", "V", at=3.0, fraction=share),
    )


def open_disease(pair, theta):
    """With each way to come and go that the pair takes, a reservoir, a switch, a force
    of its own and noise."""
    beta, shed, sigma, caution, day, share = theta[:6]
    careful = je.Responsive(Lockdown(jnp.asarray(beta, float)))
    each = {"a": share, "b": share / 2, "c": 0.1}
    noise = je.WhiteNoise(je.Drift(sigma, each, caution, dt=0.5), shed, dt=1)
    onset = noise if is_noisy(pair) else sigma
    parts = [
        je.Infection("S", "E", careful, by="I", force=lambda I, N: I / (N + 0.1 * I)),
        je.Transition("E", "I", onset),
        je.Transition("I", "R", je.Steps([day], [0.2, 0.4])),
        je.Death(["S", "I"], caution / 4),
        je.Move("S", "V", at=[0.5, 3.0], fraction=share),
    ]
    if "Master" in pair[1]:  # Births that are rare enough for the cap to lose none.
        wander = je.Travel(["S", "I"], shed * jnp.ones((2, 2)))
        own = wander if pair[0] == "OpenGroups" else je.Birth("S", shed / 20)
        return je.Model(*parts, own, je.Switch("lockdown", "I", above=1.5, below=0.5))
    return je.Model(
        *parts,
        je.Infection("S", "E", 0.1, by="W"),
        je.Birth("W", shed, by={"I": 1.0, "E": 0.2}),
        je.Death("W", 0.5),
        je.Birth("S", {"young": 0.0, "old": 0.1}, into="young"),
        je.Inflow("S", 2 * share),
        je.Travel(["S", "I"], {"a": {"b": caution, "c": 0.1}, "c": {"a": 0.2}}),
        je.Move("R", "R", at=[1.5, 4], fraction=share, to={"young": "old"}),
        # Only ODE has a gradient in a duration.
        je.Switch(
            "lockdown",
            "I",
            above=4.5,
            below=1,
            duration=day if pair[1] == "ODE" else THETA[4],
        ),
        reservoirs=["W"],
    )


def run(pair, theta=THETA, ts=TS, init=None, key=KEY, people=None, **options):
    population = POPULATIONS[pair[0]](people or size(pair), theta[6])
    if pair[1] in SAMPLED or is_noisy(pair):
        options["key"] = key
    if pair in RECORDED:
        options["transmissions"] = True
    if init is None:
        init = {"I": 1, "E": 1} if "Master" in pair[1] else {"I": theta[7], "E": 2}
        if is_open(pair):
            init = (
                {"I": 1} if "Master" in pair[1] else {"I": theta[7] - 1, "E": 6, "W": 3}
            )
    model = open_disease(pair, theta) if is_open(pair) else disease(pair, theta)
    return je.simulate(
        model, population, init, ts, method(pair), detail=True, **options
    )


@functools.cache
def reference(pair):
    return run(pair)


def assert_same(a, b):
    if a.dtype.kind == "f":
        np.testing.assert_allclose(a, b, rtol=2e-5, atol=1e-4)
    else:
        np.testing.assert_array_equal(a, b)


@cases()
def test_the_flows_account_for_every_change(pair):
    result = reference(pair)
    check_accounts(result, size(pair))
    assert result.flow("S", "E").sum() > 0
    if pair in RECORDED:
        assert result.transmissions.count == je.final_size(result)
    assert result["I"].dtype.kind == ("i" if pair[1] in SAMPLED else "f")


@functools.cache
def jitted(pair):
    """The rest of the reference run, with the times traced too."""
    later = jax.jit(lambda theta, ts, init, key: run(pair, theta, ts, init, key))
    if pair[1] == "Gillespie":  # It draws other numbers when it goes on.
        return later(THETA, TS, None, KEY)
    # A leap ends at each saved time, so only whole ones leave the sample as it is.
    earlier = [0, 1, 2, 3] if pair[1] == "Leaps" else [0, 0.5, 2.5, 3]
    return later(THETA, TS[2:], run(pair, ts=earlier).final, KEY)


@cases()
def test_jit_equals_eager(pair):
    found = counts(jitted(pair))
    assert_same(found, counts(reference(pair))[-len(found) :])


@cases()
def test_new_values_cause_no_retrace(pair):
    before = run(pair)  # The reference's program may have left the cache.
    TRACES.clear()
    after = run(pair, THETA * [1.3, 1.1, 0.7, 2, 0.9, 2, 1.1, 2], key=jax.random.key(1))
    assert not TRACES
    assert not np.array_equal(counts(before), counts(after))


@cases()
def test_going_on_equals_one_long_run(pair):
    if pair[1] == "Gillespie":  # In distribution.
        first = run(pair, ts=[0, 0.5, 2.5, 3], trials=2000)
        ends = counts(run(pair, ts=TS[2:], init=first.final, trials=2000))[:, -1]
        whole = counts(run(pair, trials=2000, key=jax.random.key(1)))[:, -1]
        return assert_mean(ends - whole, 0)
    second = jitted(pair)
    assert_same(counts(second), counts(reference(pair))[2:])
    assert_same(second.flow("S", "V"), reference(pair).flow("S", "V")[2:])


@cases(sampled=True)
def test_trials_equal_vmap_and_keys_decide_the_run(pair):
    many = 2000 if pair[1] == "Gillespie" else 5  # As above, to share the program.
    keys, trials = jax.random.split(KEY, many), counts(run(pair, trials=many))
    assert_same(counts(jax.vmap(lambda key: run(pair, key=key))(keys)), trials)
    assert_same(counts(run(pair, key=keys[3])), trials[3])
    assert_same(counts(run(pair, key=jax.random.PRNGKey(0))), counts(reference(pair)))
    assert len({trial.tobytes() for trial in trials[:5]}) == 5


@cases(sampled=True)
def test_a_gradient_through_a_sample_is_refused(pair):
    with pytest.raises(TypeError, match="Differentiate Recurrence or ODE"):
        jax.grad(lambda b: run(pair, [b, *THETA[1:]])["I"].mean())(1.0)


@cases(sampled=False)
def test_gradients_match_finite_differences(pair, float64):
    def outcome(theta):
        # In float64, each run over the 6,561 configurations of four sites takes seconds.
        result = run(pair, theta, people=3 if pair == ("Lattice", "Master") else None)
        return result["R"][-1] + result.flow("S", "E")[1] + result["I"].mean()

    @jax.jit
    def along(direction, step):
        """The slope and the value, so that one program gives both estimates."""
        at = lambda h: (outcome(THETA + h * direction),) * 2  # noqa: E731
        return jax.jacfwd(at, has_aux=True)(step)

    ends = np.array([[along(e, h) for h in (-1e-4, 1e-4)] for e in np.eye(len(THETA))])
    forward, numeric = ends[..., 0].mean(1), np.diff(ends[..., 1])[:, 0] / 2e-4
    assert (abs(numeric[:6]) > 1e-3).all()
    for gradient in (jax.jit(jax.grad(outcome))(THETA), forward):
        np.testing.assert_allclose(gradient, numeric, 1e-4, 1e-6)


def random_model(rng, pair):
    states = list("ABCDEF")[: rng.integers(2, 7)]
    rates = [0.0, 0.05, 0.7, 5.0]
    transitions = [je.Infection("A", "B", rng.choice(rates))]
    for _ in range(rng.integers(2, 5)):
        source, target = rng.permutation(states)[:2].tolist()
        rate, by = rng.choice(rates), states[rng.integers(len(states))]
        kinds = [
            je.Transition(source, target, rate),
            je.Transition(source, target, je.Erlang(rate, 3)),
            je.Infection(source, target, rate, by={by: 0.5}),
            je.Move(source, target, at=rate, count=3),
        ]
        transitions.append(kinds[rng.integers(4)])
    if is_open(pair):
        transitions.append(je.Death(states[-2:], 0.7))
    if pair[0] == "Strata":
        transitions.append(je.Birth("A", 0.05, by=states[-1]))
        transitions.append(je.Travel(states[:2], rng.random((3, 3)), along="place"))
    return je.Model(*transitions, states=states)


@cases()
def test_random_models_keep_their_accounts(pair):
    """Each pair has a structure of its own, and runs it with several sets of numbers."""
    rng = np.random.default_rng(PAIRS.index(pair))
    first = random_model(rng, pair)
    for factor in (1, 0, 0.1, 1.5):
        model = jax.tree.map(
            lambda x, k=factor: x * k if x.dtype.kind == "f" else x, first
        )
        result = je.simulate(
            model,
            POPULATIONS[pair[0]](size(pair), 1.0),
            {"B": rng.integers(size(pair) + 1)},
            [0, 1, 2],
            method(pair),
            key=KEY if pair[1] in SAMPLED else None,
            detail=True,
        )
        check_accounts(result, size(pair))
