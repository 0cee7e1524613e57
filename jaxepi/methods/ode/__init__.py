"""Expected values in continuous time, by diffrax."""
