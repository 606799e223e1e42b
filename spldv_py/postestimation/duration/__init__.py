"""Hazards, survival and frailties of the duration model."""
