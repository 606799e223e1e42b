"""Impacts and predictions of a system of probits."""
