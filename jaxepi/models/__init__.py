"""What can happen to a person: transitions, their rates and the classic models."""
