"""The other side of each workload. Nothing here imports JAX."""
