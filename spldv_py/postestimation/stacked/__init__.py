"""Predictions and impacts of the models with several latent values for each row."""
