"""From a lattice to the macro model by migration, after Makeev and Semendyaeva.

SIR with k1 = k2 = 1, from one case in 10,000. The macro model's rate is 4 k1, one k1 for
each neighbour: with the k1 that the slides print, there would be no epidemic.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, help="the paper has 5000")
options = parser.parse_args()


def until_over(lattice, trials):
    """The times and the infected, five units of time at once until nobody is left."""
    state, key = {"I": max(1, np.prod(lattice.shape) // 10_000)}, jax.random.key(0)
    pieces = []
    while not pieces or pieces[-1][:, -1].any():
        ts = 5 * len(pieces) + np.linspace(0, 5, 101)
        runs = je.simulate(
            je.SIR(1, 1), lattice, state, ts, je.Gillespie(), key=key, trials=trials
        )
        state = runs.final
        pieces.append(runs["I"][:, bool(pieces) :])
    return np.linspace(0, ts[-1], 100 * len(pieces) + 1), np.concat(pieces, 1)


ts = np.linspace(0, 20, 401)
macro = je.simulate(je.SIR(4 * 1, 1), je.WellMixed(1), {"I": 1e-4}, ts)
top = je.peak(macro)
print(f"macro model: a peak of {top.value:.4f} at t = {top.time:.1f}")
figure, ax = plt.subplots(layout="constrained")
ax.plot(ts, macro["I"], "k--", label="macro model")
for d in (0, 0.5, 1, 3, 10, 100):
    side, trials = options.side or (1000 if d <= 1 else 400), 6 if d == 0.5 else 2
    ts, infected = until_over(je.Lattice((side, side), migration=d), trials)
    time, value = ts[infected.argmax(1)], infected.max(1)
    mean, error, _ = je.summarise(value / side**2)
    print(
        f"d = {d:3} on {side}²: a peak of {mean:.4f} ± {error:.4f} near t = "
        f"{time.mean():4.1f}, {top.value / mean:5.1f} times lower; over by t = {ts[-1]:g}",
        flush=True,
    )
    ax.plot(ts, infected.mean(0) / side**2, label=f"d = {d}")
ax.set(xlabel="time", ylabel="share infected", yscale="log", ylim=(1e-6, 1))
ax.legend(title="migration", ncols=2)
figure.savefig("migration.png")
print("Saved migration.png")
