"""Summaries and comparison tables, as text, HTML and LaTeX."""
