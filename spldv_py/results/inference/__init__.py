"""Tests of hypotheses, robust errors, and the errors of what follows from a fit."""
