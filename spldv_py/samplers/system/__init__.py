"""The sampler of a system of probits."""
