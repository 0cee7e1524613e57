"""The bias and noise of each gradient through `Chain`, against the exact gradient."""

import argparse

import jax
import numpy as np

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=2000, help="in each of 50 batches")
parser.add_argument("--cases", type=int, help="only the first so many")
options = parser.parse_args()

# Each with beta, the first cases, and a method whose gradient is exact or nearly so.
cases = {
    "50 people, 1 case": (je.WellMixed(50), 0.5, 1, je.MasterEquation(1)),
    "ring of 10, 1 case": (je.Graph.cycle(10), 0.5, 1, je.MasterEquation(1)),
    "a million people, 1,000 cases": (je.WellMixed(10**6), 0.5, 1000, je.Recurrence(1)),
}


def slope(population, beta, first, method, **sampling):
    def recovered(beta):
        run = je.simulate(
            je.SIR(beta, 0.2), population, {"I": first}, [0, 20], method, **sampling
        )
        return run["R"][..., -1].mean()

    return jax.grad(recovered)(beta)


print("| d R(20) / d beta | estimator | bias | sd of one trial |\n|---|---|---|---|")
for name, (*setting, reference) in list(cases.items())[: options.cases]:
    exact = slope(*setting, reference)
    # The straight-through gradient is refused where an outbreak may die out.
    for gradient in ("score", "straight_through")[: 1 + (setting[2] > 1)]:
        method, keys = (
            je.Chain(1, gradient=gradient),
            jax.random.split(jax.random.key(0), 50),
        )
        ratios = (
            np.array(
                [slope(*setting, method, key=k, trials=options.trials) for k in keys]
            )
            / exact
        )
        mean, error, _ = je.summarise(ratios)
        spread = ratios.std(ddof=1) * options.trials**0.5
        print(f"| {name} | {gradient} | {mean - 1:+.1%} ± {error:.1%} | {spread:.0%} |")
