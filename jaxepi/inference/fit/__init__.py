"""Fitting any prediction, and what follows a fit. Only `logistic` knows of runs."""
