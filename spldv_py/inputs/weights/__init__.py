"""Spatial weights: read from files or objects, scaled, and matched to the data's rows."""
