"""Impacts and predictions of the single-equation latent model."""
