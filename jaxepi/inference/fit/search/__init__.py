"""The searches that `fit` and `profile` run."""
