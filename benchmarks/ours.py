"""jaxepi's side of each workload: calls by name, and the outcome to take from a result.

"declared" is the same disease written as a user would, under other names. "jit" comes last,
and is the first call inside `jax.jit`.
"""

from functools import partial

import jax
import numpy as np

import jaxepi as je
from benchmarks import inputs


def declared(beta, *rates):
    rules = [("ill", "immune"), ("immune", "well")]
    later = (
        je.Transition(*pair, rate) for pair, rate in zip(rules, rates, strict=False)
    )
    return je.Model(je.Infection("well", "ill", beta), *later)


def _ensembles(kind, rates, population, first, ts, method, trials, at):
    """`at` is the index of the state, and of the time, whose count is the outcome."""

    def run(model, key, trials=None):
        init = {model.states[1]: first}
        return je.simulate(model, population, init, ts, method, key=key, trials=trials)

    model, own, key = kind(*rates), declared(*rates), jax.random.key(0)
    calls = {
        "trials=": lambda: run(model, key, trials),
        "vmap": lambda: jax.vmap(lambda k: run(model, k))(
            jax.random.split(key, trials)
        ),
        "declared": lambda: run(own, key, trials),
        "jit": partial(jax.jit(partial(run, trials=trials)), model, key),
    }
    return calls, lambda runs: runs[runs.states[at[0]]][:, at[1]]


def mixed_chain(scale, trials):
    town = je.WellMixed(10**6 * scale)
    return _ensembles(
        je.SIR, (0.3, 0.1), town, 10, range(201), je.Chain(1), trials, (1, 70)
    )


def graph_chain(scale, trials):
    rates, graph = (
        [*map(je.Prob, (0.05, 0.1, 0.05))],
        je.Graph.from_edges(inputs.network(scale).edges),
    )
    return _ensembles(
        je.SIRS, rates, graph, 100 * scale, range(101), je.Chain(1), trials, (1, -1)
    )


def walkers(scale, trials):
    people = je.Walkers(1000 * scale, (inputs.side(338, scale),) * 2)
    return _ensembles(
        je.SI, [je.Prob(0.7)], people, 20, range(601), je.Chain(1), trials, (1, -1)
    )


def lattice(scale, trials, migration=0.0):
    sites = je.Lattice((inputs.side(1000, scale),) * 2, migration=migration)
    return _ensembles(
        je.SIR, (2, 1), sites, 1000 * scale, range(26), je.Gillespie(), trials, (1, 4)
    )


def migration(scale, trials):
    return lattice(scale, trials, 0.5)


def mixed_events(scale, trials):
    town = je.WellMixed(10_000 * scale)
    return _ensembles(
        je.SIR, (0.3, 0.1), town, 10, range(201), je.Gillespie(), trials, (1, 40)
    )


def graph_events(scale, trials):
    graph, ts = je.Graph.from_edges(inputs.network(scale).edges), [*range(200), 10_000]
    return _ensembles(
        je.SIR, (0.05, 0.1), graph, 100 * scale, ts, je.Gillespie(), trials, (2, -1)
    )


def fit(scale, trials):
    def fitter(kind, wrap=lambda fn: fn):
        def in_bed(p):
            model = kind(*p)
            ill = model.states[1]
            return je.simulate(model, school, {ill: 1}, np.arange(15))[ill][1:]

        def one(observed):
            return je.fit(in_bed, guess, observed, je.Poisson()).params

        return (
            partial(wrap(one), series[0])
            if scale == 1
            else partial(jax.vmap(one), series)
        )

    school, series = je.WellMixed(763), inputs.outbreaks(scale)
    guess = [je.Positive(1.0), je.Positive(0.3)]
    calls = {
        "fit": fitter(je.SIR),
        "declared": fitter(declared),
        "jit": fitter(je.SIR, jax.jit),
    }
    return calls, lambda params: np.reshape(params, (2, -1)).T


def seir(scale, trials):
    def own(beta, sigma, gamma):
        return je.Model(
            je.Infection("well", "latent", beta, by="ill"),
            je.Transition("latent", "ill", sigma),
            je.Transition("ill", "immune", gamma),
        )

    def solver(kind, wrap=lambda fn: fn):
        def run(rates):
            model = kind(*rates)
            # Steps of a day are then kept, and still err less than the peer does.
            method, init = je.ODE(rtol=1e-3, atol=1e-3), {model.states[2]: 10}
            return je.simulate(model, je.WellMixed(10**6), init, range(201), method)

        return partial(wrap(jax.vmap(run)), inputs.seir_rates(scale))

    calls = {
        "vmap": solver(je.SEIR),
        "declared": solver(own),
        "jit": solver(je.SEIR, jax.jit),
    }
    return calls, lambda runs: runs[runs.states[2]]


def threshold(scale, trials):
    model = je.Model(
        je.Threshold("S", "I", at_least=3), je.Transition("I", "R", je.After(6))
    )
    grids, key = inputs.grids(scale), jax.random.key(0)
    sites = je.Lattice(grids.shape[1:], neighbourhood="moore", boundary="closed")

    def run(start):
        return je.simulate(model, sites, {"I": start}, range(41), je.Chain(1), key=key)

    mapped = jax.vmap(run)
    calls = {"vmap": partial(mapped, grids), "jit": partial(jax.jit(mapped), grids)}
    return calls, lambda runs: runs["I"]


def town(scale, trials, measures=False):
    """That of `examples/tracing.py`."""
    from scipy import stats

    x, people = inputs.TOWN, 100_000 * scale
    layers = {
        name: je.Graph.from_edges(edges, num_nodes=people)
        for name, edges in inputs.town(scale).items()
    }
    layers["community"] = je.WellMixed(people)
    population = je.Layers(layers, {k: x[k] for k in ("home", "community")})
    latent, ill = je.Stay(stats.lognorm(0.4, scale=4)), je.Stay(stats.gamma(6))
    model = je.SEIR(x["beta"], latent, ill)
    traced = {"by": "Iq", "layer": ["home", "work"], "same_stay": True}
    if measures:
        model = model.with_transitions(
            je.Transition("I", "Iq", x["testing"], same_stay=True),
            je.Infection("S", "E", x["beta"], by="Iq", layer="home"),
            je.Transition("Iq", "R", ill),
            je.Infection("E", "Eq", x["tracing"], **traced),
            je.Infection("I", "Iq", x["tracing"], **traced),
            je.Transition("Eq", "Iq", latent),
        )

    def run(key):
        init, ts = {"E": inputs.TOWN_CASES * scale}, range(inputs.TOWN_DAYS + 1)
        options = {"key": key, "trials": trials, "progress": False}
        return je.simulate(model, population, init, ts, je.Chain(1), **options)

    key = jax.random.key(0)
    calls = {"trials=": partial(run, key), "jit": partial(jax.jit(run), key)}
    return calls, lambda runs: runs["S"][:, -1]


def tracing(scale, trials):
    return town(scale, trials, True)
