"""Whom to vaccinate, and when to lock down, chosen by gradient and scored by samples."""

import argparse

import jax
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import optax

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="contacts of 20 s, as rows of `t i j`")
parser.add_argument("--doses", type=int, default=15)
parser.add_argument("--trials", type=int, default=20_000)
parser.add_argument("--steps", type=int, default=100)
options = parser.parse_args()

if options.path:  # Weights are hours together on a working day, of the ten recorded.
    graph = je.io.read_contacts(options.path).graph(20 / 3600 / 10)
else:
    print("No path was given: this is a random network of 92 people.")
    graph = je.Graph.from_edges(nx.barabasi_albert_graph(92, 3, seed=0).edges, 0.025)
model, n = je.SIR(6.0, 0.2), graph.shape[0]
ts, key = np.arange(0, 81, 10), jax.random.key(0)


def infected(vaccinated, method, **sampling):
    init = {"R": vaccinated, "I": 0.03 * (1 - vaccinated)}
    return je.final_size(je.simulate(model, graph, init, ts, method, **sampling))


def spared(priorities):
    return -infected(
        je.allocate(priorities, options.doses), je.Recurrence(1, closure="pair")
    )


def top(scores):
    return (
        np.isin(np.arange(n), np.argsort(-scores, stable=True)[: options.doses]) * 1.0
    )


def at_random(key):
    chosen = jax.random.permutation(jax.random.fold_in(key, 1), top(np.arange(n)))
    return infected(chosen, je.Chain(1), key=key)


# The best shares are 0 or 1, so the priorities never settle: only their order is used.
search = jax.jit(
    lambda: je.maximise(
        spared, np.zeros(n), optimizer=optax.adam(0.3), max_steps=options.steps
    )
)
ends = np.asarray(graph.edges).ravel()
choices = {
    "most neighbours": top(np.bincount(ends, minlength=n)),
    "most time in contact": top(np.bincount(ends, np.repeat(graph.weights, 2), n)),
    "optimised": top(np.asarray(search().params)),
}
sizes = {"nobody": infected(np.zeros(n), je.Chain(1), key=key, trials=options.trials)}
sizes["at random"] = jax.vmap(at_random)(jax.random.split(key, options.trials))
for name, chosen in choices.items():
    sizes[name] = infected(chosen, je.Chain(1), key=key, trials=options.trials)
print(f"Infected of {n}, with {options.doses} doses:")
for name, x in sizes.items():
    mean, error, _ = je.summarise(x)
    print(f"  {name:21} {mean:5.2f} ± {error:.2f}")


def share_infected(start):
    beta = je.Steps([start, start + 30], [0.3, 0.12, 0.3])
    run = je.simulate(je.SIR(beta, 0.1), je.WellMixed(1), {"I": 1e-4}, [0, 400])
    return je.final_size(run)


best = je.maximise(lambda start: -100 * share_infected(start), je.Positive(30.0)).params
print(f"In a well-mixed town, 30 days of lockdown do most from day {best:.1f}:")
for start in (best - 10, best, best + 10):
    print(f"  from day {start:.1f}, {share_infected(start):.1%} are infected")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.barh(list(sizes), [x.mean() for x in sizes.values()])
left.set(xlabel=f"mean infected, of {n}", ylabel=f"{options.doses} doses go to")
starts = np.arange(1.0, 100)
right.plot(starts, jax.vmap(share_infected)(starts))
right.plot(best, share_infected(best), "ko")
right.set(xlabel="first day of 30 in lockdown", ylabel="share infected")
figure.savefig("interventions.png")
print("Saved interventions.png")
