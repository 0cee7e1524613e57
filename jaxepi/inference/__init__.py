"""Likelihoods, fits by them, and filters for stochastic models."""
