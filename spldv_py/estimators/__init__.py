"""Frequentist estimators: arrays in, a frozen record out."""
