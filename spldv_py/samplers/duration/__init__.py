"""The sampler of the duration model."""
