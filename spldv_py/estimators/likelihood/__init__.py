"""Maximum likelihood, by expectation propagation (EP) and by simulation (GHK)."""
