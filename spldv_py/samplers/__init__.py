"""Markov chain samplers: arrays in, draws out."""
