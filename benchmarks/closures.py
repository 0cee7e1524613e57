"""How far each closure is from sampled means, and how it biases a fit to them."""

import argparse

import jax
import networkx as nx
import numpy as np

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--contacts", help="rows of `t i j`, to add a measured network")
parser.add_argument("--trials", type=int, default=4000)
parser.add_argument("--networks", type=int, help="only the first so many")
options = parser.parse_args()

key, ts = jax.random.key(0), np.arange(61)
# Each with the chance of infection in a step, for a contact of weight 1.
cases = {
    "cycle of 500": (je.Graph.cycle(500), 0.3),
    "500 in households of 1 to 5": (
        je.Graph.households(500, range(1, 6), key=key),
        0.1,
    ),
    "random graph of 500, mean degree 4": (
        je.Graph.from_networkx(nx.gnm_random_graph(500, 1000, seed=0)),
        0.1,
    ),
    "25 by 20 lattice": (je.Lattice((25, 20)), 0.1),
}
if options.contacts:
    record = je.io.read_contacts(options.contacts)
    graph = record.graph(1 / record.graph().weights.max())
    cases["workplace, weighted by time together"] = (graph, 0.8)


def infected(p, population, method, **options):
    model = je.SIR(je.Prob(p["beta"]), je.Prob(p["gamma"]))
    init = {"I": np.full(population.shape, 0.05)}
    return je.simulate(model, population, init, ts, method, **options)["I"]


print("| network | closure | largest error / peak | bias in beta | bias in gamma |")
print("|---|---|---|---|---|")
for name, (population, beta) in list(cases.items())[: options.networks]:
    truth = {"beta": beta, "gamma": 0.1}
    mean = infected(
        truth, population, je.Chain(1), key=key, trials=options.trials
    ).mean(0)
    for closure in ("independent", "pair"):
        method = je.Recurrence(1, closure=closure)
        error = abs(infected(truth, population, method) - mean).max() / mean.max()
        fit = je.fit(
            jax.tree_util.Partial(infected, population=population, method=method),
            {"beta": je.UnitInterval(0.2), "gamma": je.UnitInterval(0.2)},
            mean,
            je.LeastSquares(),
        )
        bias = " | ".join(f"{fit.params[k] / truth[k] - 1:+.1%}" for k in truth)
        print(f"| {name} | {closure} | {error:.1%} | {bias} |", flush=True)
