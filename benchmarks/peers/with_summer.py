"""The country by summer2. It runs once for each line that it reads, and prints the time
and the infectious. Run it by a Python that has summerepi2."""

import itertools
import json
import sys
import time

import jax
import numpy as np
from summer2 import CompartmentalModel, Stratification
from summer2.parameters import Data, Parameter

from benchmarks import inputs

STATES = ["S", "E", "I", "R"]


def build(x):
    ages, places = ([str(i) for i in range(n)] for n in x["sizes"].shape)
    beta, sigma, gamma = x["rates"]
    model = CompartmentalModel([0, x["ts"][-1]], STATES, ["I"], timestep=7)
    model.set_initial_population({"S": 1.0})
    model.add_infection_frequency_flow("infection", Parameter("beta"), "S", "E")
    model.add_transition_flow("onset", sigma, "E", "I")
    model.add_transition_flow("recovery", gamma, "I", "R")
    by_age = Stratification("band", ages, STATES)
    by_age.set_mixing_matrix(x["contacts"])
    model.stratify_with(by_age)
    by_place = Stratification("place", places, STATES)
    by_place.set_mixing_matrix(np.eye(len(places)))
    model.stratify_with(by_place)
    for place, births in zip(places, x["births"], strict=True):
        into = {"band": ages[0], "place": place}
        model.add_importation_flow("birth", float(births), "S", False, into)
    for s in STATES:
        model.add_death_flow("death", x["ageing"], s, {"band": ages[-1]})
        for a, b in itertools.pairwise(ages):
            model.add_transition_flow(
                "ageing", x["ageing"], s, s, {"band": a}, {"band": b}
            )
        for a, b, rate in zip(*x["links"], x["travel"].tolist(), strict=True):
            ends = {"place": places[a]}, {"place": places[b]}
            model.add_transition_flow("travel", rate, s, s, *ends)
    given = x["init"]
    people = [x["sizes"] - sum(given.values()), 0 * x["sizes"], given["I"], given["R"]]
    model.init_population_with_graphobject(Data(np.ravel(people)))
    runner = model.get_runner({"beta": beta})
    # With only its counts asked for, XLA drops the work for any other output.
    counts = jax.jit(lambda p: runner.function(p)["outputs"])
    return lambda: np.asarray(counts({"beta": beta})).reshape(len(x["ts"]), 4, -1)


if __name__ == "__main__":
    run = None
    for line in sys.stdin:
        start = time.perf_counter()
        run = run or build(inputs.country(int(line)))
        infectious = run()[:, 2].sum(1)
        print(
            json.dumps([time.perf_counter() - start, infectious.tolist()]), flush=True
        )
