"""The equations that the deterministic methods solve, whatever their kind of time."""
