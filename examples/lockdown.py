"""When does a lockdown raise the peak? After Semkin and Bishuk's graph SIRS model.

A day is one step at work and one at home. In lockdown both are at home, where contacts
are closer. The paper gives no rates or weights, so these are ours.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=2000)
parser.add_argument("--cases", type=int, default=5, help="only the first so many")
options = parser.parse_args()
trials = options.trials

model, key = je.SIRS(je.Prob(0.5), je.Prob(0.1), je.Prob(0.05)), jax.random.key(0)
ts, chain = np.arange(0, 21), je.Chain(0.5)


def small(work, k):
    n = work.shape[0]
    return work, je.Graph.households(n, k, 1 / (k - 1)), {"I": np.arange(n) % k == 0}


def large(n):
    home = je.Graph.households(n, range(1, 6), lambda k: 1 / (k - 1), key=key)
    return je.Graph.complete(n, 1 / (n - 1)), home, {"I": n // 5}


# The work weights of each person add up to 1, before the factor.
cases = {
    "complete graph of 10, homes of 3": small(je.Graph.complete(10, 1 / 9), 3),
    "cycle of 15, homes of 4": small(je.Graph.cycle(15, 0.5), 4),
    **{f"{n} people, homes of 1 to 5": large(n) for n in (10, 100, 500)},
}
figure, panels = plt.subplots(2, 5, figsize=(21, 8), layout="constrained")
for (name, (work, home, init)), (top, bottom) in zip(
    list(cases.items())[: options.cases], panels.T, strict=False
):
    count = max(2, min(trials, 50 * trials // work.shape[0]))
    weak = je.Layers({"work": work}, {"work": 0.2})
    day = je.Layers.in_turns({"work": weak, "home": home}, 0.5)
    for start, style in ((np.inf, "k-"), (0, "--"), (1, "-."), (3, ":")):
        contacts = je.Layers.lockdown(day, home, start)
        runs = je.simulate(model, contacts, init, ts, chain, key=key, trials=count)
        label = "no lockdown" if np.isinf(start) else f"from day {start}"
        top.plot(ts, runs["I"].mean(0), style, label=label)
    top.set(
        title=f"{name}\nwork weights times 0.2", xlabel="day", ylabel="mean infected"
    )
    top.legend()

    scales = [0.1, 0.2, 0.5, 1, 2]
    effect = je.lockdown_effect(
        model,
        work,
        home,
        init,
        ts,
        chain,
        starts=range(5),
        scales=scales,
        key=key,
        trials=count,
    )
    je.plot.lockdown_map(effect, ax=bottom)
    print(f"{name}: the peak without a lockdown, and with one from day 0")
    for i, scale in enumerate(scales):
        change, error, usual, locked = (x[i, 0] for x in effect.peak)
        print(
            f"  work times {scale:3}: {usual:6.2f} and {locked:6.2f}, a change of "
            f"{change:+6.2f} ± {error:.2f}"
        )
figure.savefig("lockdown.png", dpi=80)
print("Saved lockdown.png")
