"""R's model formulas: text to tree, tree to terms, terms to a design matrix.

Python's parser gives ``^``, ``&`` and ``!`` other meanings and another precedence than R's, and
formulaic codes some interactions differently, so the grammar and the coding rule are ours.
Contrasts, splines and orthogonal polynomials are formulaic's.
"""
