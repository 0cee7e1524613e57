"""Random samples in discrete time."""
