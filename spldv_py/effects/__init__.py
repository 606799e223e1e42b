"""Impacts and predictions."""
