"""Which states are infected: read where that is certain, and asked for elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxepi as je
from jaxepi.models.transitions import AbstractTransition

TINY_RUNS = True
TOWN, ASKS = je.WellMixed(1000), r"infected=\["


def test_reinfection_of_the_latent_is_no_new_case():
    model = je.Model(
        je.Infection("S", "L", 1, by="I"),
        je.Transition("L", "I", 0.01),
        je.Transition("L", "S", 0.02),
        je.Transition("I", "S", 0.2),
        je.Infection("L", "I", 0.5),
    )
    assert_allclose(je.r0(model, TOWN), 0.01 / 0.03 / 0.2, 1e-5)


def test_a_case_who_is_traced_is_still_one_case():
    rules = je.SEIR(0.6, 0.2, 0.2).with_transitions(
        je.Infection("E", "Eq", 2.0, by="I"), je.Transition("Eq", "I", 0.2)
    )
    run = je.simulate(rules, TOWN, {"I": 1}, [0, 400])
    assert_allclose(je.final_size(run), run["R"][-1], 1e-5)
    with pytest.raises(ValueError, match="Eq is missing"):
        je.r0(je.Model(*rules.transitions, infected=["E", "I"]), TOWN)


def test_fear_is_no_infection():
    def change(t, y):
        s, e, i, _ = y
        return [-0.9 * s * i / 1e4, 0.6 * s * i / 1e4 - 0.2 * e, 0.2 * (e - i), 0.2 * i]

    model = je.SEIR(0.6, 0.2, 0.2).with_transitions(je.Infection("S", "P", 0.3, by="I"))
    found = je.final_size(je.simulate(model, je.WellMixed(10_000), {"I": 1}, [0, 500]))
    exact = integrate.solve_ivp(change, (0, 500), [9999, 0, 1, 0], rtol=1e-9).y[3, -1]
    assert_allclose([found, found], [exact, 6270], 1e-4)


def test_an_infection_by_a_responsive_rate_is_asked_about():
    force = je.Responsive(lambda t, n: 0.3 * jnp.maximum(n["I"], 0) / sum(n.values()))
    rules = je.Transition("S", "I", force), je.Transition("I", "R", 0.1)
    unsure, sure = je.Model(*rules), je.Model(*rules, infected=["I"])
    run = je.simulate(unsure, TOWN, {"I": 1}, [0, 400], detail=True)
    exact = je.simulate(unsure, je.WellMixed(3), {"I": 1}, [0, 1], je.MasterEquation(1))
    for ask in (
        je.final_size,
        je.risk,
        lambda _: je.r0(unsure, TOWN),
        lambda _: je.extinction(exact),
    ):
        with pytest.raises(ValueError, match=ASKS):
            ask(run)
    assert_allclose(je.r0(sure, TOWN), 3, 1e-5)
    assert_allclose(
        je.final_size(je.simulate(sure, TOWN, {"I": 1}, [0, 400])), run["R"][-1], 1e-5
    )


def test_a_responsive_rate_that_cannot_be_an_infection_is_not():
    caution = je.Responsive(lambda t, n: 1e-4 * n["I"])
    model = je.SIR(0.3, 0.1).with_transitions(je.Transition("S", "V", caution))
    assert_allclose(je.r0(model, TOWN), 3, 1e-5)
    # Their states have one structure, so a scan may go from one model to the other.
    rates = (0.1, je.Responsive(lambda t, n: 1e-4 * n["I"]))
    models = [je.Model(je.Transition("S", "I", x)) for x in rates]
    states = [
        jax.eval_shape(lambda m=m: je.Recurrence(1).init(m, TOWN, {})) for m in models
    ]
    assert jax.tree.structure(states[0]) == jax.tree.structure(states[1])


def test_a_saturating_force_gives_one_case_a_case_at_the_peak():
    force = je.Responsive(lambda t, n: 0.6 * n["I"] / 1000 / (1 + n["I"] / 30))
    treated = je.Responsive(lambda t, n: 0.15 * n["I"] / jnp.maximum(n["I"], 1e-9))
    exits = je.Transition("I", "R", 0.1), je.Transition("I", "R", treated)
    model = je.Model(je.Transition("S", "I", force), *exits, infected=["I"])
    assert_allclose([je.r0(model, TOWN, {"I": n}) for n in (0, 30)], [2.4, 1.164], 1e-5)


def test_fear_that_spreads_by_itself():
    rules = [
        *je.SIR(0.6, 0.25).transitions,
        je.Infection("S", "F", 2),
        je.Transition("F", "S", 0.2),
    ]
    with pytest.raises(ValueError, match=f"I and F spread.*{ASKS}"):
        je.r0(je.Model(*rules), TOWN)
    assert_allclose(je.r0(je.Model(*rules, infected=["I"]), TOWN), 2.4, 1e-5)
    rules[2] = je.Infection("S", "F", 2, by=["F", "I"])
    with pytest.raises(ValueError, match=ASKS):
        je.r0(je.Model(*rules, je.Infection("F", "I", 0.1)), TOWN)


def test_a_case_who_catches_fear_is_no_new_case():
    ill, afraid = ["I", "If"], ["Sf", "If"]
    rules = [je.Infection(x, x + "f", 0.3, by=afraid) for x in "SI"]
    rules += [
        je.Infection("S", "I", 0.6, by=ill),
        *(je.Transition(x, "R", 0.25) for x in ill),
    ]
    run = je.simulate(je.Model(*rules, infected=ill), TOWN, {"I": 5, "Sf": 5}, [0, 300])
    assert_allclose(je.final_size(run), run["R"][-1], 1e-5)


def test_two_diseases_count_each_infection():
    rules = []
    for x in "SIR":
        rules += [
            je.Infection("S" + x, "I" + x, 0.3, by=["IS", "II", "IR"]),
            *(je.Infection(x + "S", x + "I", 0.2, by=y + "I") for y in "SIR"),
            je.Transition("I" + x, "R" + x, 0.1),
            je.Transition(x + "I", x + "R", 0.1),
        ]
    model = je.Model(*rules, infected=["IS", "II", "IR", "SI", "RI"])
    alone = [
        optimize.brentq(lambda z, r=r: z - 1 + 0.995 * np.exp(-r * z), 0.1, 1)
        for r in (3, 2)
    ]
    found = je.final_size(je.simulate(model, TOWN, {"IS": 5, "SI": 5}, [0, 1000]))
    assert_allclose([found, found], [1000 * sum(alone), 1739.4], 1e-4)
    assert_allclose(je.r0(model, TOWN), 3, 1e-5)


def test_r0_has_a_second_derivative():
    def r0(s):
        return je.r0(je.SIR(1, 1), je.Groups([1, 1], jnp.array([[3 * s, s], [0.5, 2]])))

    def exact(s):
        return (3 * s + 2 + jnp.sqrt((3 * s - 2) ** 2 + 2 * s)) / 2

    assert_allclose(
        [jax.jit(jax.hessian(r0))(0.7)] * 2, [jax.hessian(exact)(0.7), 3.285], 2e-4
    )


def test_a_subclass_of_a_transition_acts_or_is_refused():
    class Death(je.Transition):
        def __init__(self, source, rate):
            super().__init__(source, "D", rate)

    class Bare(AbstractTransition):
        rate: float

    run = je.simulate(je.Model(Death("A", 0.5)), TOWN, {}, [0, 2])
    assert_allclose(run["A"][-1], 1000 / np.e, 1e-5)
    with pytest.raises(TypeError, match="abstract"):
        Bare("A", "B", 0.5)


def test_a_wrong_list_is_refused():
    rules = je.SEIR(0.6, 0.2, 0.2).transitions
    with pytest.raises(ValueError, match='state in infected: "Q"'):
        je.Model(*rules, infected=["Q"])
    for infected, missing in (("I", "E"), ("E", "I")):
        with pytest.raises(ValueError, match=f"{missing} is missing"):
            je.r0(je.Model(*rules, infected=infected), TOWN)


def test_r0_is_infinite_only_if_the_infectious_never_recover():
    cycle = je.Transition("I", "L", 0.3), je.Transition("L", "I", 0.2)
    assert je.r0(je.Model(je.Infection("S", "I", 0.1), *cycle), TOWN) == np.inf
    chronic = je.Model(je.Infection("S", "I", 0.6), cycle[0], infected=["I", "L"])
    assert_allclose(je.r0(chronic, TOWN), 2, 1e-5)


def random_rules(rng):
    """(source, target, the infectious state or None). Everyone starts in S, and stays."""
    states = ["S", *"ABCD"[: rng.integers(2, 5)]]
    rules = [("S", rng.choice(states[1:]).item(), rng.choice(states[1:]).item())]
    for source in states[1:]:
        rules.append(
            (source, rng.choice([s for s in states if s != source]).item(), None)
        )
    for _ in range(rng.integers(0, 4)):
        source, target = rng.permutation(states)[:2].tolist()
        contact = source == "S" or rng.random() < 0.5
        rules.append(
            (source, target, rng.choice(states[1:]).item() if contact else None)
        )
    return states, rules


def growth(states, rules, rates):
    """The largest real part of an eigenvalue of the equations, linearised about S."""
    jacobian, i = np.zeros((len(states),) * 2), states.index
    for (source, target, by), rate in zip(rules, rates, strict=True):
        if by is None or source == "S":
            jacobian[[i(source), i(target)], i(by or source)] += [-rate, rate]
    return np.linalg.eigvals(jacobian).real.max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_r0_is_above_one_exactly_where_the_linearised_equations_grow(seed):
    rng, verdicts = np.random.default_rng(seed), []
    for _ in range(25):
        states, rules = random_rules(rng)
        for rates in np.exp(rng.normal(0, 1, (8, len(rules)))):
            model = je.Model(
                *(
                    je.Transition(a, b, x) if by is None else je.Infection(a, b, x, by)
                    for (a, b, by), x in zip(rules, rates, strict=True)
                ),
                states=states,
            )
            try:
                above = float(je.r0(model, TOWN)) > 1
            except ValueError as error:
                assert "infected=[" in str(error)
                verdicts.append("asks")
            else:
                assert above == (growth(states, rules, rates) > 1e-7), model
                verdicts.append(above)
    assert (
        min(verdicts.count(True), verdicts.count(False))
        > 30
        > verdicts.count("asks") / 2
    )
