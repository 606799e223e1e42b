"""How far the examples of R's manual are from R's own numbers, for docs/col-old.md."""

import warnings

import numpy as np

import spldv_py as sp
from benchmarks.tables import markdown
from spldv_py.demo import ESTIMATORS, EXAMPLES, estimates, recorded


def distances() -> str:
    """Tabulate each example's spatial parameter, and its largest distances from R."""
    rows = []
    for estimator, name, title in EXAMPLES:
        case = recorded(estimator, name)
        with warnings.catch_warnings(action="ignore", category=sp.EstimateWarning):
            arguments = case["formula"], *sp.datasets.load_col_old()
            fit = ESTIMATORS[estimator](*arguments, **case["options"])
        ours, theirs, our_error, their_error = estimates(fit, case).to_numpy().T
        gap = np.abs((ours - theirs) / their_error).max()
        ratio = np.abs(our_error / their_error - 1).max()
        rows.append([title, f"{ours[-1]:.4f}", f"{theirs[-1]:.4f}", f"{gap:.3f}", f"{ratio:.1%}"])
    header = ["example", "λ or ρ", "in R", "estimates, in standard errors", "standard errors"]
    return markdown(header, rows)
