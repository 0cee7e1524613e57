"""Numbers that describe a model or a run."""
