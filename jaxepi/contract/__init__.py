"""The checks that every population, method, rate and likelihood must pass."""
