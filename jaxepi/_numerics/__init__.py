"""Samplers, numerical guards and JAX plumbing. Nothing here knows of epidemics."""
