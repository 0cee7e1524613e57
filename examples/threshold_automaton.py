"""The automaton of Oskin and Oskin, "Modeling an epidemic with cellular automation".

The paper gives neither the length of the illness nor the first cases: 6 steps and 250
cases come near its peaks. The dotted curves are `Recurrence`, which takes neighbours as
independent.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=1000)
trials = parser.parse_args().trials

model = je.Model(
    je.Threshold("S", "I", at_least=3), je.Transition("I", "R", je.After(6))
)
lattice = je.Lattice((50, 50), neighbourhood="moore", boundary="closed")
ts, key = np.arange(31), jax.random.key(0)
scenarios = [  # The vaccinated start as recovered.
    ("nobody vaccinated", 0, "1,273 at step 6"),
    ("30% vaccinated", 750, "469"),
]

figure, panels = plt.subplots(
    2, 5, figsize=(15, 6.4), width_ratios=[1, 1, 1, 1, 2], layout="constrained"
)
for (name, vaccinated, published), row in zip(scenarios, panels, strict=True):
    init = {"I": 250, "R": vaccinated}
    runs = je.simulate(model, lattice, init, ts, je.Chain(1), key=key, trials=trials)
    peaks = je.peak(runs)
    print(f"{name}: the paper's peak is {published}")
    print(
        f"  Chain       peak {peaks.value.mean():6,.0f} (sd {peaks.value.std():.0f}) near "
        f"step {peaks.time.mean():.0f}, {je.final_size(runs).mean():,.0f} infected in all"
    )
    for method in (je.Recurrence(1), je.ODE()):
        mean = je.simulate(model, lattice, init, ts, method)
        print(
            f"  {type(method).__name__:10}  peak {je.peak(mean).value:6,.0f} at step "
            f"{je.peak(mean).time:.0f}, {je.final_size(mean):,.0f} infected in all"
        )
        if isinstance(method, je.Recurrence):
            row[-1].plot(ts, mean["I"], "k:", label="I: Recurrence")
    je.plot.trajectories(runs, bands=[0.9], ax=row[-1]).set(xlabel="step")

    one = je.simulate(model, lattice, init, ts, je.Chain(1), key=key, detail="counts")
    for t, ax in zip((0, 4, 9, 30), row, strict=False):
        je.plot.snapshot(one, t, legend=False, ax=ax)
    row[0].set_ylabel(name)
    if not vaccinated:
        je.plot.animate(one, "threshold_automaton.gif", fps=4)
figure.savefig("threshold_automaton.png")
print("Saved threshold_automaton.png and threshold_automaton.gif")
