"""Tests of hypotheses, and the bootstrap."""
