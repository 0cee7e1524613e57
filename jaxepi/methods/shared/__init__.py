"""What the methods share: the hazards, the start, the state and what is saved."""
