"""Samples with a known truth."""
