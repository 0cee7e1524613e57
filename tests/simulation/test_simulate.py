import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from tests.helpers import KEY, assert_mean

TINY_RUNS = True
SIR, TOWN = je.SIR(0.3, 0.1), je.WellMixed(100)
AGES = je.Groups([30, 0, 70], np.ones((3, 3)), labels=["young", "nobody", "old"])
PATH = je.Graph.from_edges([(i, i + 1) for i in range(99)])
STEPPED = [je.Recurrence(1), je.Chain(1)]
every_method = pytest.mark.parametrize("method", [je.ODE(), *STEPPED], ids=type)
stepped_methods = pytest.mark.parametrize("method", STEPPED, ids=type)


def run(method, model=SIR, population=TOWN, init=None, ts=(0, 1, 2), **options):
    if isinstance(method, je.Chain):
        options["key"] = KEY
    init = {"I": 1} if init is None else init
    return je.simulate(model, population, init, ts, method, **options)


@every_method
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"init": {"i": 1}}, '"S", "I", "R". Did you mean "I"'),
        ({"init": {"I": 101}}, r'init\["I"\] holds 101.*more people'),
        ({"init": {"I": -1}}, r'init\["I"\] is -1'),
        ({"init": {"I": np.nan}}, r'init\["I"\] is nan'),
        ({"init": {"I": 1, "S": 50}}, "leaves 49"),
        ({"init": {"I": [1, 2]}}, r"shape \(2,\)"),
        ({"init": [99, 1, 0]}, "Pass a dict"),
        ({"model": je.SIR([0.1, 0.2], 0.1)}, r"shape \(2,\).*vmap"),
        ({"model": je.SIR}, "Pass one such as SIR"),
        ({"model": je.Model(je.Threshold("S", "I"))}, "Use .*Graph"),
        ({"ts": []}, "initial time"),
        ({"ts": [0, 2, 1]}, "not increasing at 1"),
        ({"ts": [0, np.nan]}, "holds nan"),
        ({"ts": [1.7e9, 1.7e9 + 1]}, "float32 cannot tell"),
        ({"detail": "all"}, "detail is 'all'"),
    ],
)
def test_bad_input_names_the_value(method, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(method, **arguments)


@stepped_methods
def test_probabilities_above_one_are_refused_when_traced(method):
    @jax.jit
    def infected(p, q):
        model = je.SIR(je.Prob(lambda t: p * t), je.Prob(q))
        model = model.with_transitions(je.Transition("I", "D", je.Prob(0.5)))
        return run(method, model, je.Graph.from_edges([(0, 1)], [2]))["I"]

    assert infected(0.5, 0.5)[0] == 1
    for values, message in [
        ((0.6, 0.1), "probability 1.2"),
        ((0.1, 1.2), "is 1.2"),
        ((0.1, 0.75), "add up to 1.25"),
    ]:
        with pytest.raises(Exception, match=message):
            infected(*values).block_until_ready()


@every_method
def test_without_throw_one_failed_member_does_not_sink_the_batch(method):
    runs = jax.vmap(lambda b: run(method, je.SIR(b, 0.1), throw=False))(
        jnp.array([0.3, -1])
    )
    assert_array_equal(runs.ok, [True, False])
    assert_allclose(runs["I"][0], run(method)["I"], rtol=1e-5)
    assert not (runs["I"][1] >= 0).any()


@stepped_methods
def test_times_must_be_whole_steps(method):
    method = type(method)(0.1)
    assert run(method, ts=jnp.array([0, 0.3, 0.7, 100.1]))["I"].shape == (4,)
    with pytest.raises(ValueError, match=r"holds 0\.35.*dt=0\.1"):
        run(method, ts=[0, 0.35])
    with pytest.raises(ValueError, match="dt is 0"):
        type(method)(0)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (je.Chain(1), {}, r"Pass key=jax.random.key\(0\)"),
        (je.Chain(1), {"key": 0}, "key is 0"),
        (je.Chain(1), {"key": jax.random.split(KEY)}, "one key and trials="),
        (je.Chain(1), {"key": KEY, "trials": 0}, "trials is 0"),
        (je.ODE(), {"trials": 10}, r"Chain\(\) and a key"),
        (je.Recurrence(1), {"key": KEY}, "takes no key"),
    ],
)
def test_keys_and_trials_go_with_stochastic_methods(method, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        je.simulate(SIR, TOWN, {"I": 1}, [0, 1], method, **options)


def test_totals_are_placed_among_those_whom_arrays_leave():
    init = {"I": 20, "R": {"old": 60}}
    mean = run(je.Recurrence(1), population=AGES, init=init, ts=[0], detail=True)
    assert_allclose(mean.detail("I"), [[15, 0, 5]])
    runs = run(
        je.Chain(1), population=AGES, init=init, ts=[0], detail=True, trials=5000
    )
    assert_mean(runs.detail("I"), [[15, 0, 5]])
    assert (runs["I"] == 20).all() and (runs.detail("R", at="old") == 60).all()


def test_chances_and_totals_place_individuals():
    chances = np.linspace(0, 0.8, 100)
    init = {"R": chances, "I": 5}
    runs = run(
        je.Chain(1), population=PATH, init=init, ts=[0], detail=True, trials=5000
    )
    assert_mean(runs.detail("R")[:, 0], chances)
    assert (runs["I"] == 5).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [je.ODE(), je.Recurrence(0.1), je.Chain(1)], ids=type
)
@pytest.mark.parametrize("population", [AGES, PATH], ids=type)
def test_a_move_is_felt_exactly_once(method, population):
    trials = {"trials": 4000} if isinstance(method, je.Chain) else {}
    for at, interval in [(0.5, 0), (0, 0), (1, 1), (2.7, 2), (-1, None), (3, None)]:
        model = je.Model(
            je.Move("S", "I", at=at, count=10), je.Move("S", "V", at=at, fraction=0.3)
        )
        result = run(method, model, population, {}, [0, 1, 2, 3], **trials)
        when = np.arange(3) == interval
        assert_allclose(result.flow("S", "I") - 10 * when, 0, atol=1e-4)
        if trials:
            assert_mean(result.flow("S", "V"), 27 * when)
        else:
            assert_allclose(result.flow("S", "V"), 27 * when, rtol=1e-5)


@stepped_methods
def test_a_move_takes_no_more_than_there_are(method):
    model = je.Model(je.Move("S", "V", at=0, count=[50, 5, 20]))
    result = run(method, model, AGES, {}, detail=True)
    assert_allclose(result.detail("V")[-1], [30, 0, 20], rtol=1e-6)


@pytest.mark.slow
@every_method
def test_a_users_scan_over_step_equals_simulate(method):
    key = KEY if isinstance(method, je.Chain) else None

    def day(state, _):
        until = state.t + 1 if isinstance(method, je.ODE) else None
        state = method.step(SIR, TOWN, state, until, key=key)
        return state, (state["I"], state.flow("S", "I"))

    start = method.init(SIR, TOWN, {"I": 10}, key=key)
    end, (infected, new) = jax.lax.scan(day, start, length=20)
    whole = run(method, init={"I": 10}, ts=np.arange(21))
    assert end.t == 20
    assert_allclose(infected, whole["I"][1:], rtol=1e-5)
    assert_allclose(new, whole.flow("S", "I"), rtol=1e-5)


def test_a_sampled_state_goes_on_as_an_expectation_but_not_back():
    drawn = run(je.Chain(1), population=PATH, init={"I": 30})
    mean = run(je.Recurrence(0.5), population=PATH, init=drawn.final, ts=[2, 3])
    assert mean["I"][0] == drawn["I"][-1] and mean.final.t == 3
    with pytest.raises(ValueError, match="not sampled"):
        run(je.Chain(1), population=PATH, init=mean.final, ts=[3, 4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ts": [3, 4]}, "t = 2.0, but ts starts elsewhere"),
        ({"population": je.WellMixed(200)}, "same size"),
        ({"population": AGES}, "same sites"),
        ({"model": je.SEIR(1, 1, 1)}, "states and stages"),
    ],
)
def test_a_state_must_fit_the_run_that_goes_on_from_it(arguments, message):
    state = run(je.Recurrence(1)).final
    with pytest.raises(ValueError, match=message):
        run(je.Recurrence(1), **{"init": state, "ts": [2, 3]} | arguments)


def test_reading_what_a_run_does_not_have():
    result = run(je.Recurrence(1))
    with pytest.raises(KeyError, match='Did you mean "I"'):
        result["i"]
    with pytest.raises(KeyError, match="S -> I, I -> R"):
        result.flow("S", "R")
    with pytest.raises(ValueError, match="detail=True"):
        result.detail("I")


def test_a_result_too_large_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"needs 920,1\d\d\.\d GB"):
        run(je.Chain(1), population=PATH, ts=np.arange(1000), trials=10**9, detail=True)


@pytest.mark.slow
@every_method
def test_memory_follows_what_is_saved_and_not_the_steps(method):
    def memory(end):
        program = jax.jit(lambda: run(method, population=PATH, ts=[0, end])["I"])
        return program.lower().compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) < 2 * memory(10)
