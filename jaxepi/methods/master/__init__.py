"""The exact distribution over all configurations."""
