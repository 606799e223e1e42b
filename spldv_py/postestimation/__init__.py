"""Impacts and predictions as arrays: what all models share, and a folder for each family."""
