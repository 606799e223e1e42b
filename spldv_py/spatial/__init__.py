"""The filter I − λW: its bounds, solves, determinant and variances."""
