"""Fitting: likelihoods, constraints and the search. Nothing here knows of epidemics."""
