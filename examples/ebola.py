"""Ebola in West Africa, after Althaus, "Estimating the reproduction number of Ebola virus
(EBOV) during the 2014 outbreak in West Africa". Every guess is ten times off.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "path", nargs="?", help="the paper's table of cases and deaths, as CSV"
)
parser.add_argument("--off", type=float, default=10, help="the factor on each guess")
options = parser.parse_args()

SIGMA, GAMMA = 1 / 5.3, 1 / 5.61
# About the paper's estimates. `lead` is the days from the first case to the first report.
# What a country lacks is fixed: k at 0, and the lead at 110.
COUNTRIES = {
    "Guinea": {"beta": 0.27, "k": 0.0023, "fatality": 0.74},
    "SierraLeone": {"beta": 0.45, "k": 0.0097, "fatality": 0.48, "lead": 34.0},
    "Liberia": {"beta": 0.28, "fatality": 0.71, "lead": 63.0},
}


def totals(p, days):
    """Cases and deaths so far, at these days after the first report."""
    model = je.SEIR(lambda t: p["beta"] * jnp.exp(-p.get("k", 0.0) * t), SIGMA, GAMMA)
    ts = jnp.append(0, p.get("lead", 110.0) + days)
    run = je.simulate(model, je.WellMixed(10**6), {"I": 1}, ts)
    return {"cases": (run["I"] + run["R"])[1:], "deaths": p["fatality"] * run["R"][1:]}


def reports(country):
    """The days after the first report, and the totals that were reported on them."""
    if not options.path:
        days, rng = np.arange(0, 90, 4), np.random.default_rng(0)
        return days, {
            k: rng.poisson(x) for k, x in totals(COUNTRIES[country], days).items()
        }
    cases, deaths = (
        je.io.read_counts(options.path, name, cumulative=True, corrections="keep")
        for name in (f"{country}_Cases", f"{country}_Death")
    )
    if not np.array_equal(cases.dates, deaths.dates):
        parser.error(f"{country} reports its cases and its deaths on different dates.")
    observed = {"cases": cases.cumulative, "deaths": deaths.cumulative}
    return cases.ts[1:] - cases.ts[1], observed


if not options.path:
    print("No path was given: these counts are SIMULATED from the paper's estimates.")
figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for ax, (country, near) in zip(axes, COUNTRIES.items(), strict=True):
    days, observed = reports(country)
    guess = {name: je.Positive(options.off * x) for name, x in near.items()}
    guess["fatality"] = je.UnitInterval(
        near["fatality"] / max(options.off, 1 / options.off)
    )
    fit = je.fit(lambda p, days=days: totals(p, days), guess, observed, je.Poisson())
    beta = je.uncertainty(fit)["beta"]
    r0, low, high = (x / GAMMA for x in (beta.value, beta.low, beta.high))
    print(f"{country}: R0 {r0:.2f} ({low:.2f} to {high:.2f}), {fit.status}")
    for name, curve in totals(fit.params, days).items():
        (line,) = ax.plot(days, curve, label=name)
        ax.plot(days, observed[name], ".", color=line.get_color())
    ax.set(title=country, xlabel="days since the first report")
axes[0].legend()
figure.savefig("ebola.png")
print("Saved ebola.png")
