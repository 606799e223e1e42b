"""The public functions, one a file: check options, prepare inputs, estimate, return a fit."""
