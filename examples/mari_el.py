"""COVID-19 in the Republic of Mari El: a rate of infection that drifts, its Rt, and 14-day
forecasts from every date. Cases are the flow from E to I. `mari_el_paper.py` has the
model with constant rates from which this one comes.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="daily counts, in a column new_cases")
parser.add_argument(
    "--tune", metavar="DATE", help="tune anew, on the counts up to then"
)
options = parser.parse_args()

CASES, WINDOW, AHEAD, DAILY = ("E", "I"), 56, 14, je.Recurrence(1)
# Assumed: the share of cases that is reported, and the days of immunity.
FOUND, IMMUNE = 0.1, 180
SETTINGS = {"beta": 0.219, "sigma": 0.086, "reversion": 0.078}  # By --tune 2020-12-31.
republic, key = je.WellMixed(671_455), jax.random.key(0)


def seir(p):
    beta = je.Drift(p["beta"], p["sigma"], p["reversion"])
    model = je.SEIRS(beta, je.Prob(1 / 3), je.Prob(1 / 5), 1 / IMMUNE)
    return model.with_transitions(je.Transition("S", "E", 1e-6))  # Imports.


def filtered(p, counts):
    """It starts level with the first week's counts, give or take a factor of e."""
    daily = (jnp.nan_to_num(jnp.nanmean(counts[:7])) + 0.5) / FOUND
    start = {"E": 3 * daily, "I": 5 * daily, "R": jnp.minimum(IMMUNE * daily, 3e5)}
    setting = seir(p), republic, start, np.arange(len(counts) + 1), {CASES: counts}
    unsure = {"E": 1.0, "I": 1.0, "drift": 0.2}
    return je.kalman_filter(
        *setting, je.Poisson(), DAILY, spread=unsure, fraction=FOUND
    )


if options.path:
    cases = je.io.read_counts(options.path, "new_cases", corrections="zero")
else:
    print("No path was given: these cases are SIMULATED, from the model itself.")
    days = pd.date_range("2020-03-30", periods=150)
    start, ts = {"E": 600, "I": 1000}, range(len(days) + 1)
    run = je.simulate(seir(SETTINGS), republic, start, ts, DAILY, key=key)
    drawn = np.random.default_rng(0).poisson(FOUND * run.flow(*CASES))
    cases = je.io.read_counts(pd.Series(drawn, days))
counts, dates = cases.values, cases.dates

if options.tune:
    early = cases.between(None, options.tune).values
    guess = jax.tree.map(je.Positive, SETTINGS)
    print(fit := je.maximise(lambda p: filtered(p, early).conditional, guess))
    SETTINGS = fit.params


def forecaster(past, origin, key):
    ts = np.arange(WINDOW, WINDOW + AHEAD + 1)
    return filtered(SETTINGS, past).forecast(ts, key=key, draws=400).reports[CASES]


origins = range(7, len(counts) - AHEAD + 1)
scores = je.backtest(
    forecaster, counts, window=WINDOW, key=key, origins=origins, batch=64
).scores
errors = {"SEIRS": scores.error}
for name, days in (("the last day", 1), ("last week's mean", 7)):
    naive = np.array([np.nanmean(counts[end - days : end]) for end in origins])
    errors[name] = abs(naive[:, None] - scores.observed)
print(
    f"From {len(origins):,} dates, the mean absolute error over 14 days, and on day 14:"
)
for name, error in errors.items():
    print(f"  {name}: {np.nanmean(error):.1f}, {np.nanmean(error[:, -1]):.1f}")
for level in (0.5, 0.95):
    share, last = scores.coverage(level), scores.coverage(level, 0)[-1]
    print(f"The {level:.0%} intervals cover {share:.1%}, and {last:.1%} on day 14")

found = filtered(SETTINGS, counts)
rt = np.asarray(je.rt(seir(SETTINGS), republic, found.mean, method=DAILY))[1:]
factor = np.exp(1.96 * np.asarray(found.sd["drift"]))[1:]
figure, (a, b) = plt.subplots(2, figsize=(10, 7), sharex=True, layout="constrained")
# A fan takes draws, so each quantile stands for the levels nearest to its own.
nearest = abs(np.linspace(0, 1, 1001)[:, None] - scores.levels).argmin(1)
for i in range(0, len(scores.error), 28):
    je.plot.fan(scores.quantiles[nearest, i], dates[i + 7 :][:AHEAD], ax=a)
a.plot(dates, counts, "k.", markersize=2)
a.set(ylabel="cases a day", ylim=(0, 1.3 * np.nanmax(counts)))
b.fill_between(dates, rt / factor, rt * factor, alpha=0.3, linewidth=0)
b.plot(dates, rt, dates, 0 * rt + 1, "0.5", linewidth=1)
b.set(ylabel="Rt as it looked on the day,\nwith the drift's 95% band")
figure.savefig("mari_el.png")
print("Saved mari_el.png")
