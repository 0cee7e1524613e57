"""Tables 1 and 2 of Syromyasov and Malkov, "Imitational SI-model of epidemic spread in
closed population": 1,000 walkers on K x K cells, and the logistic rate that fits them."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

TS = np.arange(0, 601, 120)
TABLE_1 = {  # Trials: the mean infected at TS[1:].
    10: (32.3, 50.3, 73.9, 104.4, 143.7),
    20: (32.7, 49.35, 72.75, 103.0, 140.7),
    40: (34.05, 52.9, 78.2, 109.175, 149.6),
    80: (33.7125, 53.1375, 78.075, 109.6875, 150.6),
}
TABLE_2 = {  # (K, p, movement): beta N for 10, 20 and 30 first cases.
    (338, 0.7, "walk"): (0.00358, 0.00367, 0.00359),
    (338, 0.7, "reseed"): (0.00860, 0.00867, 0.00873),
    (338, 0.015, "walk"): (0.00014, 0.00014, 0.00013),
    (338, 0.015, "reseed"): None,
    (84, 0.7, "walk"): (0.04507, 0.04886, 0.05106),
    (84, 0.7, "reseed"): None,
    (84, 0.015, "walk"): (0.01626, 0.01707, 0.01724),
    (84, 0.015, "reseed"): (0.02063, 0.02088, 0.02066),
}
# The p that gives the published figures, where the printed one does not.
MISPRINTS = {
    (338, 0.7, "reseed"): 1,
    (84, 0.015, "walk"): 0.15,
    (84, 0.015, "reseed"): 0.15,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=80, help="for each cell of Table 2")
parser.add_argument("--rows", type=int, help="only the first so many of Table 2")
options = parser.parse_args()
trials = options.trials


def sample(side, p, movement, first, trials):
    walkers, key = (
        je.Walkers(1000, (side, side), movement=movement),
        jax.random.key(first),
    )
    model = je.SI(je.Prob(p))
    return je.simulate(
        model, walkers, {"I": first}, TS, je.Chain(1), key=key, trials=trials
    )


def rate(side, p, movement, first):
    runs = sample(side, p, movement, first, trials)
    if (runs["I"][:, -1] == first).all():
        return "no new cases".ljust(17)
    fit = je.fit_logistic(runs)
    return f"{fit.beta:.5f} ± {fit.standard_error:.5f}"


print("Table 1: mean infected ± standard error (published), K = 338, p = 0.7, walk")
print("trials" + "".join(f"{f't = {t}':>23}" for t in TS[1:]))
infected = sample(338, 0.7, "walk", 20, 80)["I"][:, 1:]
for count, published in TABLE_1.items():
    mean, error, _ = je.summarise(infected[:count])
    cells = zip(mean, error, published, strict=True)
    print(
        f"{count:6}"
        + "".join(f"{f'{m:.1f} ± {e:.1f} ({x:.1f})':>23}" for m, e, x in cells)
    )

print(f"\nTable 2: beta N ± standard error, from {trials} trials")
print("  K      p  movement  I0  jaxepi             published")
for (side, p, movement), published in list(TABLE_2.items())[: options.rows]:
    for i, first in enumerate((10, 20, 30)):
        line = f"{side:3}  {p:5}  {movement:8}  {first}  {rate(side, p, movement, first)}  "
        line += f"{published[i]:.5f}" if published else "(empty)"
        if meant := MISPRINTS.get((side, p, movement)):
            line += (
                f"  MISPRINT: p = {meant} gives {rate(side, meant, movement, first)}"
            )
        print(line, flush=True)

figure, ax = plt.subplots(layout="constrained")
je.plot.fan(infected, TS[1:], observed=(TS[1:], TABLE_1[80]), label="80 trials", ax=ax)
ax.set(xlabel="step", ylabel="infected; the dots are the paper's means")
figure.savefig("walkers_tables.png")
print("Saved walkers_tables.png")
