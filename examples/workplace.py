"""An outbreak on measured office contacts, and what a lockdown does to it.

It reads rows of `t i j`, each 20 seconds of contact, such as the SocioPatterns data of
Génois et al., Network Science 3, 326 (2015). The homes are invented, and pair colleagues.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the contacts; it may be zipped")
parser.add_argument("--trials", type=int, default=2000)
options = parser.parse_args()

record, day = je.io.read_contacts(options.path), 86_400
people, office = record.labels, record.layers(20, unit=day, period=14 * day)
home = je.Graph.households(people, 2, 0.002)
usual = je.Layers({"office": office, "home": home})
print(f"{len(people)} people, {len(record.times):,} contacts")

# Rates are per day of contact: 100 is a chance of 7% in each minute together.
model, ts, key = je.SEIR(100.0, 1 / 2, 1 / 5), np.arange(57), jax.random.key(0)


def outbreaks(contacts):
    return je.simulate(
        model,
        contacts,
        {"I": 3},
        ts,
        je.Chain(0.25),
        key=key,
        trials=options.trials,
        detail=True,
    )


figure, (left, right) = plt.subplots(1, 2, figsize=(13, 5.5), layout="constrained")
baseline = outbreaks(usual)
left.plot(ts, baseline["I"].mean(0), "k", label="no lockdown")
print(f"Without a lockdown, {je.final_size(baseline).mean():.1f} are infected")
for start in (3, 7, 14):
    runs = outbreaks(je.Layers.lockdown(usual, home, start, start + 14))
    change = je.compare(je.final_size(baseline), je.final_size(runs))
    print(
        f"Two weeks at home from day {start:2}: {change.difference:+.1f} ± "
        f"{change.standard_error:.1f}"
    )
    left.plot(ts, runs["I"].mean(0), "--", label=f"two weeks from day {start}")
left.set(xlabel="day", ylabel="mean infectious")
left.legend()
je.plot.network(baseline, office, colour="ever", ax=right)
figure.savefig("workplace.png")
print("Saved workplace.png")
