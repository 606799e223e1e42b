"""The generalised method of moments, and its linearised form."""
