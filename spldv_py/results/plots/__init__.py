"""Plots and maps. matplotlib is imported on first use."""
