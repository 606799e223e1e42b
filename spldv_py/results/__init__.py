"""Fitted models, tests, tables and plots."""
