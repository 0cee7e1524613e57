"""Exact samples in continuous time."""
