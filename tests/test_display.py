"""What users see: tables in a terminal and a notebook, equations and diagrams."""

import html.parser
import itertools
import math
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi as je
from tests.helpers import KEY

TINY_RUNS = True
ODD = ["<b>S</b>", "$I^2$", "_R\x1b[2J\n"]
ODD_MODEL = je.Model(je.Infection(*ODD[:2], 0.5), je.Transition(*ODD[1:], 0.2))


class LongTail(je.AbstractRate):
    value: float
    stages = 3

    def leaving(self, value, stage):
        return value * jax.numpy.array([0.0, 0.5, 0.1])[stage]

    def advancing(self, value, stage):
        return value * jax.numpy.array([1.0, 0.5])[stage]


CONTINUOUS = {
    "stages": je.Model(
        je.Infection("S", "E", 0.9, by={"I": 1, "A": 0.4, "Q": 0.1}),
        je.Transition("E", "I", je.Erlang(0.3, 2)),
        je.Transition("E", "A", je.Erlang(0.1, 2)),
        je.Transition("I", "R", je.Erlang(0.2, 3)),
        je.Transition("I", "Q", 0.3, same_stay=True),
        je.Transition("Q", "R", je.Erlang(0.2, 3)),
        je.Transition("A", "R", LongTail(0.7)),
        je.Death(["E", "I"], 0.05),
    ),
    "open": je.Model(
        je.Infection("S", "I", 0.25, by={"I": 1, "W": 2}),
        je.Birth("W", 0.1, by={"I": 2, "N": 0.5}),
        je.Death("W", 0.1),
        je.Transition("I", "N", 0.25),
        je.Birth("S", 0.02),
        je.Inflow("I", 3),
        reservoirs=["W"],
    ),
}
DISCRETE = je.Model(
    je.Infection("S", "E", je.Prob(0.9), by={"I": 1, "R": 0.5}),
    je.Transition("E", "I", 0.7),
    je.Transition("I", "R", je.Prob(0.2)),
    je.Infection("R", "X", 0.4, by="I"),
    je.Birth("S", 0.1),
)


def as_function(model):
    """The printed equations, run as Python; and the state that each row belongs to."""
    text = re.sub(r"\[(\d+)\]", r"_\1", model.equations())
    lines = dict(line.split(" = ") for line in text.splitlines())
    rows = {m[1]: x for k, x in lines.items() if (m := re.match(r"d(\w+)/dt", k))}
    rows |= {k.split()[-1]: x for k, x in lines.items() if k.startswith("change in")}

    def change(t, y):
        scope = dict(zip(rows, y, strict=True)) | {"exp": math.exp, "dt": 0.5}
        for name in filter(str.isidentifier, lines):
            scope[name] = eval(lines[name], scope)
        return np.array([eval(x, scope) for x in rows.values()])

    start = [{"S": 900, "I": 100, "I_1": 100}.get(name, 0) for name in rows]
    return change, np.array(start, float), np.array([x.split("_")[0] for x in rows])


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_printed_equations_are_those_that_are_solved(name):
    change, start, states = as_function(model := CONTINUOUS[name])
    end = solve_ivp(change, (0, 12), start, rtol=1e-9, atol=1e-9).y[:, -1]
    run = je.simulate(model, je.WellMixed(1000), {"I": 100}, [0, 12])
    for state in model.states:
        assert_allclose(run[state][-1], end[states == state].sum(), 1e-4)


def test_the_printed_steps_are_those_that_are_taken():
    change, y, states = as_function(DISCRETE)
    for _ in range(8):
        y = y + change(0, y)
    run = je.simulate(
        DISCRETE, je.WellMixed(1000), {"I": 100}, [0, 4], je.Recurrence(0.5)
    )
    assert_allclose([run[state][-1] for state in states], y, 1e-4)
    assert "compete" in DISCRETE.with_transitions(je.Death("I", 0.1)).equations()


def test_what_is_no_number_gets_a_symbol_of_its_own():
    model = je.Model(
        je.Infection("S", "I", lambda t: t),
        je.Infection("S", "I", lambda t: 2 * t, layer="home"),
        je.Transition("I", "r", je.Stay(stats.gamma(4))),
        je.Transition("r", "S", {"young": 0.1, "old": 0.2}),
        je.Travel(["S", "r"], {"young": {"old": 0.01}}),
        je.Move("S", "r", at=[5, 9], fraction=0.3),
        je.Switch("alert", "I", above=20),
    )
    assert model.equations().splitlines() == [
        "dS/dt = r4 * r + travel(S) - r2(t) * S * I / N - r3(t) * S * contact(I)",
        "dI/dt = r2(t) * S * I / N + r3(t) * S * contact(I) - ends",
        "dr/dt = ends + travel(r) - r4 * r",
        "r2(t) = a function, in Infection S -> I",
        "N = S + I + r",
        "r3(t) = a function, in Infection S -> I",
        "contact(x) = the weight of a person's contacts with x, through home",
        "ends = those who end their stay in Transition I -> r: Stay(gamma)",
        "r4 = {young: 0.1, old: 0.2}, in Transition r -> S",
        "travel(x) = arrivals in x less departures, by Travel of S, r: 1 times [0.01], "
        "to other groups",
        "Move S -> r: at [5, 9], fraction 0.3",
        "Switch alert: I above 20",
    ]


def test_a_model_prints_all_that_was_declared():
    model = je.SEIR(je.Steps([5], [0.4, 0.1]), je.Erlang(0.5, 2), je.Prob(0.25))
    model = model.with_transitions(
        je.Infection("S", "I", [1, 2], by={"I": 1, "E": 0.5})
    )
    assert repr(model).splitlines() == [
        "Model with the states S, E, I, R",
        "  Infection S -> E   Steps([5], [0.4, 0.1]), by I",
        "  Transition E -> I  Erlang(0.5, 2)",
        "  Transition I -> R  Prob(0.25)",
        "  Infection S -> I   [1, 2], by I and 0.5 * E",
    ]
    long = je.Model(*(je.Transition("S", f"X{i}", 0.1) for i in range(40)))
    assert len(repr(long).splitlines()) == 41


def test_populations_print_their_size():
    ring = je.Graph.cycle(5, 0.5)
    assert repr(ring) == "Graph(5 nodes, 5 edges, weighted)"
    assert repr(je.Layers({"a": ring}, {"a": je.Steps([9], [1, 0])})).splitlines() == [
        f"Layers(1 over {ring})",
        "  layer  strength",
        "  a      Steps([9], [1, 0])",
    ]
    assert repr(je.Groups({"a": 1, "b": 2}, [[3, 4], [5, 6]])).splitlines() == [
        "Groups(2 groups, 3 people)",
        "     people  with a  with b",
        "  a  1       3       4",
        "  b  2       5       6",
    ]
    assert repr(je.Lattice((2, 3))) == "Lattice(2 x 3, von_neumann, periodic)"
    assert repr(je.Walkers(9, (2, 3))) == "Walkers(9 people on 2 x 3 cells, walk)"


def test_results_print_whether_known_or_traced():
    def run(beta):
        setting = je.SI(beta), je.WellMixed(10), {"I": 3}, [0, 2], je.Chain(1)
        runs = je.simulate(*setting, key=KEY, trials=4)
        shown = (
            runs,
            runs.final,
            je.summarise(runs["I"], [0.5]),
            je.SI(beta).equations(),
        )
        texts.append([" ".join(repr(x).split()) for x in shown])

    texts = []
    run(0.0)
    jax.eval_shape(run, 0.0)
    assert texts[0][:3] == [
        "Run: 2 times, the mean of 4 trials t S I 0 7 3 2 7 3",
        "State(t = 2: S 7, I 3; the mean of 4 trials)",
        "Summary mean standard_error quantiles[0] 0 3 0 3 1 3 0 3 The quantiles give the "
        "spread. The standard error is only the mean's.",
    ]
    assert all("traced" in text for text in texts[1])


class Page(html.parser.HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs).get("class")))

    def handle_data(self, data):
        self.words += data.split()


def test_a_notebook_shows_what_a_terminal_does_and_names_stay_text():
    setting = ODD_MODEL, je.WellMixed(1000), {ODD[1]: 10}, [0, 1, 2]
    run, seen = je.simulate(*setting, je.Recurrence(1)), {ODD[1]: [13, 18]}
    filtered = je.particle_filter(*setting, seen, je.Poisson(), je.Chain(1), key=KEY)
    guess = {ODD[0]: je.Positive(1.0)}
    fit = je.fit(lambda p: p[ODD[0]] * np.ones(2), guess, [4, 8], je.Poisson())
    ahead = filtered.forecast([2, 3], key=KEY)
    for x in (
        ODD_MODEL,
        ODD_MODEL.equations(),
        run,
        filtered,
        ahead,
        fit,
        je.uncertainty(fit),
    ):
        text, page = repr(x), Page(x._repr_html_())
        assert page.words == text.split() and (ODD[0] in text or ODD[1] in text)
        assert "\x1b" not in text and "mathjax_ignore" in page.tags[0][1]
        assert [tag for tag, _ in page.tags].count("b") <= 1
    assert repr(ahead).split()[-3] == f"{np.median(ahead.reports[ODD[1]]):g}"


@pytest.mark.parametrize(
    ("model", "arrows"),
    [(CONTINUOUS["stages"], 9), (CONTINUOUS["open"], 6), (ODD_MODEL, 2)],
)
def test_a_diagram_has_each_state_and_flow_and_nothing_is_hidden(model, arrows):
    ax = je.plot.flow_diagram(model)
    ax.figure.draw_without_rendering()
    boxes = [x.get_window_extent() for x in ax.texts[: len(model.states)]]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    labels = [x.get_window_extent() for x in ax.texts[len(model.states) :]]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(labels, 2))
    assert len(ax.patches) == arrows
    if model is ODD_MODEL:
        assert [x.get_text() for x in ax.texts[1:3]] == [r"\$I^2\$", r" _R\x1b[2J\n"]
    plt.close("all")
