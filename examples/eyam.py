"""The plague at Eyam in 1666, by the exact likelihood of the stochastic SIR model.

The counts are from Raggett, "A stochastic model of the Eyam plague".
"""

import jaxepi as je

MONTHS = [0, 0.5, 1, 1.5, 2, 2.5, 3, 4]
SEEN = {"S": [235, 201, 153, 121, 110, 97, 83], "I": [14, 22, 29, 20, 8, 8, 0]}


def log_likelihood(p):
    plague = je.SIR(261 * p["infection"], p["removal"])
    return je.exact_log_likelihood(plague, je.WellMixed(261), {"I": 7}, MONTHS, SEEN)


guess = {"infection": je.Positive(0.01), "removal": je.Positive(2.0)}
found = je.maximise(log_likelihood, guess)
print(f"log-likelihood {found.log_likelihood:.3f}")
print(je.uncertainty(found))
