"""SEIR for the Republic of Mari El, after Bakumenko and Fedorova, "Model of system
dynamics of coronavirus infection spread in RME". Cases are read as the flow from E to I.
`mari_el.py` forecasts the same counts.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import ndimage, signal

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="daily counts, in a column new_cases")
parser.add_argument("--last", default="2023-05-15", help="the last date to fit")
options = parser.parse_args()

N, SIGMA, GAMMA, CASES = 671_455, 1 / 10, 1 / 15, ("E", "I")
republic = je.WellMixed(N)


def run(p, days):
    """beta is log-linear between weekly knots, and holds after the last."""
    beta = je.Knots(7 * np.arange(len(p["beta"])), p["beta"], log=True)
    init = {state: p[state] for state in "EIR" if state in p}
    model = je.SEIR(beta, SIGMA, GAMMA)
    return je.simulate(model, republic, init, np.arange(days + 1), je.Recurrence(1))


if options.path:
    cases = je.io.read_counts(options.path, "new_cases", corrections="zero")
else:
    print("No path was given: these cases are SIMULATED, from E = I = 20 and")
    print("beta = 0.08 (1 + 0.6 cos(2 pi t / 200)), with Poisson noise.")
    dates = pd.date_range("2020-04-02", options.last)
    waves = 0.08 * (1 + 0.6 * np.cos(2 * np.pi * np.arange(0, len(dates) + 7, 7) / 200))
    mean = run({"beta": waves, "E": 20, "I": 20}, len(dates)).flow(*CASES)
    cases = je.io.read_counts(pd.Series(np.random.default_rng(0).poisson(mean), dates))
cases = cases.between("2020-04-02", options.last)
days, observed = len(cases), cases.values


def report(name, expected):
    rmse = np.sqrt(np.nanmean((expected - observed) ** 2))
    excess = expected[~np.isnan(observed)].sum() / np.nansum(observed) - 1
    print(f"{name}: a daily RMSE of {rmse:.1f}, and a total off by {excess:+.2%}")


# The paper's parameters, and its calibration of infectivity and contact rate.
def constant(p, ts):
    model = je.SEIR(p["infectivity"] * p["contacts"], SIGMA, GAMMA)
    return je.simulate(model, republic, {"I": 1}, ts)


paper = constant({"infectivity": 0.6, "contacts": 1.25}, np.arange(2001) / 20)
top = je.peak(paper)
print(f"The paper's rates: I(60) = {paper['I'][1200]:,.1f}, and a peak of", end=" ")
print(f"{top.value:,.1f} at t = {top.time:.2f}")
flat = je.fit(
    lambda p: constant(p, cases.ts).flow(*CASES),
    {"infectivity": je.UnitInterval(0.1), "contacts": je.Positive(0.8)},
    cases,
    je.LeastSquares(),
)
beta = flat.params["infectivity"] * flat.params["contacts"]
report(f"A constant beta of {beta:.4f}", constant(flat.params, cases.ts).flow(*CASES))
report("A flat line", np.full(days, np.nanmean(observed)))
print("The data cannot tell apart:", *je.uncertainty(flat).confounded)


# A beta that varies. An error early in so long a run grows exponentially, so the first
# guess comes from solving the equations for beta, given the smoothed cases.
def solved_for_beta(counts):
    smooth = ndimage.gaussian_filter1d(pd.Series(counts).interpolate().bfill(), 5) + 0.5
    exposed, leave = smooth / -np.expm1(-SIGMA), -np.expm1(-GAMMA)
    infectious = signal.lfilter([0, 1], [1, leave - 1], smooth) + 1
    infections = np.maximum(np.gradient(exposed) + smooth, 0.1 * smooth)
    beta = infections * N / (N - smooth.cumsum() - exposed) / infectious
    return np.minimum(beta, 1), exposed, infectious


def roughness(p):
    return jnp.sum(jnp.diff(jnp.log(p["beta"])) ** 2) / (2 * 0.3**2)


beta, exposed, infectious = solved_for_beta(observed)
weekly = beta[np.minimum(np.arange(0, days + 7, 7), days - 1)]
fit = je.fit(
    lambda p: run(p, days).flow(*CASES),
    {"beta": je.Positive(weekly), "E": je.Positive(exposed[0]), "I": je.Positive(1.0)},
    cases,
    je.Poisson(),
    penalty=roughness,
)
fitted = run(fit.params, days)
report(f"Weekly beta, {fit.status} after {fit.steps} steps", fitted.flow(*CASES))


# A scenario: a third fewer contacts for the six weeks before the highest peak.
week, knots = int(fitted.flow(*CASES).argmax()) // 7, np.arange(len(weekly))
factor = np.where((knots > week - 6) & (knots <= week), 2 / 3, 1)
scenario = run(fit.params | {"beta": factor * fit.params["beta"]}, days)
dates, ward = cases.dates, {"share": 0.15, "stay": 12, "capacity": 400}  # Invented.

figure, (a, b, c) = plt.subplots(3, figsize=(10, 9), sharex=True, layout="constrained")
je.plot.trajectories(fitted, [CASES], observed={CASES: cases}, ax=a)
a.set(ylabel="cases a day", ylim=(0, 1.3 * np.nanmax(observed)))
beta = je.Knots(7 * knots, fit.params["beta"], log=True)(cases.ts[1:])
b.plot(dates, beta / -np.expm1(-GAMMA) * fitted["S"][1:] / N, "k")
b.axhline(1, color="0.6")
b.set(ylabel="Rt")
for name, result, style in (
    ("as fitted", fitted, "k"),
    ("fewer contacts", scenario, "--"),
):
    beds = je.beds(result, *CASES, **ward)
    c.plot(dates, beds.needed[1:], style, label=name)
    print(
        f"{name}: {beds.needed.max():.0f} beds, {beds.time_over:.0f} days over capacity"
    )
c.axhline(ward["capacity"], color="0.6", label="capacity")
c.set(ylabel="beds needed")
c.legend()
figure.savefig("mari_el_paper.png")
print("Saved mari_el_paper.png")
