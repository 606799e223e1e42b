"""The parts of the latent model, one to a file. `base` says what each may supply."""
