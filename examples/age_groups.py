"""An age-structured SEIR fitted to one wave. Is it better to close schools or work?

The matrices are those of Mistry et al., Nature Communications 12, 323 (2021), for one
place and 18 age groups, such as Mari El's.
"""

import argparse
import pathlib

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("matrices", type=pathlib.Path, help="their folder")
parser.add_argument("cases", nargs="?", help="daily counts, in a column new_cases")
parser.add_argument("--first", default="2022-01-10")
parser.add_argument("--last", default="2022-04-10")
options = parser.parse_args()


def file(part):
    found = list(options.matrices.glob(f"*{part}*.csv"))
    if len(found) != 1:
        parser.error(
            f"{options.matrices} has {len(found)} files *{part}*.csv: keep one"
        )
    return found[0]


WEIGHTS = {"household": 4.11, "school": 11.41, "work": 8.07, "community": 2.79}
CASES = ("E", "I")
sizes = je.io.read_sizes(file("age_distribution"))
settings = {
    name: je.Groups(sizes, weight * je.io.read_matrix(file(f"{name}_setting")))
    for name, weight in WEIGHTS.items()
}


def run(p, ts, closed=None):
    closure = {} if closed is None else {closed: je.Steps([7], [1, 0])}
    model, town = je.SEIR(p["beta"], 1 / 3, 1 / 5), je.Layers(settings, closure)
    return je.simulate(
        model, town, {"E": p["first"], "I": p["first"]}, ts, je.Recurrence(0.5)
    )


def reports(p, ts, closed=None):
    return je.reported(run(p, ts, closed).flow(*CASES), p["reported"])


if options.cases:
    cases = je.io.read_counts(options.cases, "new_cases", corrections="earlier")
else:
    print(
        "No cases were given: these are SIMULATED from beta 0.03, 500 and 3% reported."
    )
    dates = pd.date_range(options.first, options.last)
    mean = reports(
        {"beta": 0.03, "first": 500, "reported": 0.03}, range(len(dates) + 1)
    )
    cases = je.io.read_counts(pd.Series(np.random.default_rng(0).poisson(mean), dates))
cases = cases.between(options.first, options.last)

guess = {
    "beta": je.Positive(0.025),
    "first": je.Positive(2000),
    "reported": je.UnitInterval(0.05),
}
fit = je.fit(lambda p: reports(p, cases.ts), guess, cases, je.NegativeBinomial(20.0))
print(je.uncertainty(fit))

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
ax.plot(cases.dates, cases.values, "k.", label="observed")
for closed, style in ((None, "k"), ("school", "--"), ("work", "-.")):
    name = f"{closed} closed from day 7" if closed else "as fitted"
    share = je.final_size(run(fit.params, range(366), closed)) / sizes.sum()
    curve = reports(fit.params, cases.ts, closed)
    print(
        f"{name}: {share:.1%} infected in a year, a peak of {curve.max():.0f} reports"
    )
    ax.plot(cases.dates, curve, style, label=name)
ax.set(ylabel="reported cases a day")
ax.legend()
figure.autofmt_xdate()
figure.savefig("age_groups.png")
print("Saved age_groups.png")
