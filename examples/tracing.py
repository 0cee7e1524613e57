"""Isolation and contact tracing in a town with households, workplaces and a community.

The disease and the town are made up. Rates are per day. Cases in Eq and Iq stay at home,
where they can still infect their household.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--people", type=int, default=100_000)
parser.add_argument("--trials", type=int, default=200)
parser.add_argument("--days", type=int, default=300)
options = parser.parse_args()
people, key = options.people, jax.random.key(0)

sizes = {1: 0.28, 2: 0.34, 3: 0.16, 4: 0.15, 5: 0.07}
teams = np.random.default_rng(0).permutation(people)[: people * 6 // 100 * 10]
colleagues = teams.reshape(-1, 10)[:, np.stack(np.triu_indices(10, 1), 1)]
layers = {
    "home": je.Graph.households(people, sizes, key=key),
    "work": je.Graph.from_edges(colleagues.reshape(-1, 2), num_nodes=people),
    "community": je.WellMixed(people),
}
town = je.Layers(layers, {"home": 2.0, "community": 2.5})

beta, latent, ill = 0.03, je.Stay(stats.lognorm(0.4, scale=4)), je.Stay(stats.gamma(6))
disease = je.SEIR(beta, latent, ill)
isolation = disease.with_transitions(
    je.Transition("I", "Iq", 0.15, same_stay=True),
    je.Infection("S", "E", beta, by="Iq", layer="home"),
    je.Transition("Iq", "R", ill),
)
# The contacts of known cases are tested, but nobody can name those in the community.
traced = {"by": "Iq", "layer": ["home", "work"], "same_stay": True}
tracing = isolation.with_transitions(
    je.Infection("E", "Eq", 0.2, **traced),
    je.Infection("I", "Iq", 0.2, **traced),
    je.Transition("Eq", "Iq", latent),
)

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
curves, rts, places = axes
ts, weeks = np.arange(options.days + 1), np.arange(0, options.days * 3 // 5, 7)
measures = {"no measure": disease, "isolation": isolation, "and tracing": tracing}
for i, (name, model) in enumerate(measures.items()):
    setting = model, town, {"E": people // 1000}, ts, je.Chain(1)
    runs = je.simulate(*setting, key=key, trials=options.trials)
    low, middle, high = je.summarise(runs.flow("S", "E")).quantiles
    curves.plot(ts[1:], middle, color=f"C{i}", label=name)
    curves.fill_between(ts[1:], low, high, color=f"C{i}", alpha=0.25, linewidth=0)

    # A record has a row for each person, so a few trials are enough.
    few = min(options.trials, 8)
    record = je.simulate(
        *setting, key=key, trials=few, transmissions=True
    ).transmissions
    rts.plot(weeks[1:], record.cohort_rt(weeks, pooled=True), color=f"C{i}")
    cases = [record.through(layer).sum() / few for layer in layers]
    places.bar(np.arange(3) + (i - 1) / 4, cases, 0.25, color=f"C{i}")

    low, middle, high = 100 * je.summarise(je.final_size(runs) / people).quantiles
    print(
        f"{name}: {middle:.1f}% infected by day {options.days} "
        f"(95% of trials: {low:.1f} to {high:.1f}), "
        f"generation interval {np.nanmean(record.generation_intervals()):.1f} days"
    )

curves.set(xlabel="day", ylabel="new cases a day: median, and 95% of trials")
curves.legend()
rts.axhline(1, color="0.6", linewidth=0.8)
rts.set(xlabel="day", ylabel="offspring of those infected in the past week")
places.set(xticks=range(3), xticklabels=list(layers), ylabel="cases in each layer")
figure.savefig("tracing.png")
print("Saved tracing.png")
