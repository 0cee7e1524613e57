"""How far the Kalman filter is from a large particle filter, as an epidemic shrinks."""

import warnings

import jax
import numpy as np

import jaxepi as je

MODEL = je.Model(
    je.Infection("S", "I", je.Drift(0.24, 0.05, 0.03)),
    je.Transition("I", "R", 0.2),
    je.Transition("I", "D", 0.0005),
)
SCATTER, SEEDS, PARTICLES = je.NegativeBinomial(60.0), 8, 40_000
# The first infectious, and the flow of which a share is reported.
ROWS = [(n, ("S", "I"), 0.3) for n in (1000, 100, 20, 5)] + [(1000, ("I", "D"), 1.0)]


def errors(first, flow, fraction, seed):
    """In the log-likelihood; and, on the worst day, in the drift over its sd."""
    setting = MODEL, je.WellMixed(10**6), {"I": first}, range(43)
    keys = jax.random.split(jax.random.key(seed), 3)
    run = je.simulate(*setting, je.Chain(1), key=keys[0])
    counts = SCATTER.sample(keys[1], fraction * run.flow(*flow))
    given = *setting, {flow: counts}, SCATTER, je.Chain(1)
    ours = je.kalman_filter(*given, fraction=fraction)
    peer = je.particle_filter(
        *given, fraction=fraction, key=keys[2], particles=PARTICLES
    )
    gaps = abs(ours.mean["drift"] - peer.mean["drift"])[1:] / ours.sd["drift"][1:]
    return counts.mean(), abs(ours.log_likelihood - peer.log_likelihood), gaps.max()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| first infectious | reported | a day | log-likelihood | drift |")
    for row in ROWS:
        found = np.array([errors(*row, seed) for seed in range(SEEDS)])
        (daily, *usual), (_, *worst) = np.median(found, 0), found.max(0)
        cells = (f"{a:.2f} ({b:.2f})" for a, b in zip(usual, worst, strict=True))
        print(f"| {row[0]} | {row[1]} | {daily:.1f} | {' | '.join(cells)} |")
