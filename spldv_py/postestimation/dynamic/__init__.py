"""Panels through time: impacts at later horizons, and forecasts."""
