"""The readers that code a response's column, one for each family of outcomes."""
