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

ts = np.linspace(0, 15, 301)
macro = je.simulate(je.SIR(4 * 1, 1), je.WellMixed(1), {"I": 1e-4}, ts)
top = je.peak(macro)
print(f"macro model: a peak of {top.value:.4f} at t = {top.time:.1f}")
figure, ax = plt.subplots(layout="constrained")
ax.plot(ts, macro["I"], "k--", label="macro model")
# Each runs to well past its peak: migration would go on costing time after that.
spans = {0: (60, 121), 0.5: (60, 61), 1: (40, 81), 3: (25, 121), 10: (12, 121)}
for d, (end, saves) in (spans | {100: (5.5, 121)}).items():
    side, trials = options.side or (1000 if d <= 1 else 400), 6 if d == 0.5 else 2
    ts, lattice = np.linspace(0, end, saves), je.Lattice((side, side), migration=d)
    init, key = {"I": max(1, side**2 // 10_000)}, jax.random.key(0)
    runs = je.simulate(
        je.SIR(1, 1), lattice, init, ts, je.Gillespie(), key=key, trials=trials
    )
    time, value = je.peak(runs)
    mean, error, _ = je.summarise(value / side**2)
    print(
        f"d = {d:3} on {side}²: a peak of {mean:.4f} ± {error:.4f} near t = "
        f"{time.mean():4.1f}, {top.value / mean:5.1f} times lower",
        flush=True,
    )
    ax.plot(ts, runs["I"].mean(0) / side**2, label=f"d = {d}")
ax.set(xlabel="time", ylabel="share infected", yscale="log", ylim=(1e-4, 1))
ax.legend(title="migration", ncols=2)
figure.savefig("migration.png")
print("Saved migration.png")
