"""The likelihood of what was seen along one run of a stochastic model."""
