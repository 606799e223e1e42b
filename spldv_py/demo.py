"""Replicate the examples in the manual of R's spldv, and print our numbers beside R's.

Run it with ``python -m spldv_py.demo``. R's numbers are the recorded output of spldv 0.1.4, by
Mauricio Sarrias and Gianfranco Piras, on the COL.OLD data of R's spdep (Anselin 1988).
"""

import json
import textwrap
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

import spldv_py as sp
from spldv_py import rcompat

__all__: list[str] = []

RECORDED = resources.files(sp.datasets) / "col_old_in_r.json"
ESTIMATORS: dict[str, Callable[..., Any]] = {
    "gmm": rcompat.sbinaryGMM,
    "lgmm": rcompat.sbinaryLGMM,
    "ris": rcompat.sbinaryRis,
}

# The manual's examples, in its order: estimator, name in the record, title.
EXAMPLES = [
    ("gmm", "twostep", "Two-step GMM"),
    ("gmm", "onestep", "One-step GMM"),
    ("gmm", "onestep_logit_identity", "One-step GMM, logit, identity weighting"),
    ("gmm", "twostep_durbin", "Two-step GMM with WX"),
    ("gmm", "twostep_constrained", "Two-step GMM, constrained"),
    ("gmm", "twostep_lag_hoval", "Two-step GMM with lagged HOVAL"),
    ("lgmm", "probit_nins3", "Linearized GMM"),
    ("ris", "sar", "RIS, spatial lag"),
    ("ris", "sar_sigma", "RIS, spatial lag, from the covariance"),
    ("ris", "sdm", "RIS, spatial Durbin"),
    ("ris", "sem", "RIS, spatial error"),
]
WITH_IMPACTS = ("twostep_lag_hoval", "sar")

WHY_GMM = """
    The GMM estimates differ slightly, on purpose. R's derivative in lambda is inexact and its
    search stops early; ours goes on to the minimum, so our one-step objective is the lower one.
    A two-step objective depends on the first step, and can fall on either side. The standard
    errors use the same derivative, and so differ a little too."""
WHY_RIS = """
    The RIS fits above use likelihood="spldv", the objective that R really computes, and so give
    R's numbers. It is not the likelihood in R's manual: it averages each unit's probability over
    the draws before multiplying, and factorises AA' for A'A. sbinary_ris maximises the likelihood
    itself by default, and takes its errors from the Hessian:"""


def recorded(estimator: str, name: str) -> dict[str, Any]:
    """Return an example's formula and options, and what R made of it."""
    cases = json.loads(RECORDED.read_text(encoding="utf-8"))[estimator]
    return next(case for case in cases if case["name"] == name)


def beside(ours: pd.DataFrame, estimate: Any, error: Any) -> pd.DataFrame:
    """Put our tidy table beside R's estimates and errors, which are in the same order."""
    columns = {"estimate": ours.estimate, "in R": estimate, "std. error": ours.std_error}
    return pd.DataFrame({**columns, "in R ": error}).rename_axis(None)


def estimates(fit: Any, case: dict[str, Any], **options: str) -> pd.DataFrame:
    """Return our estimates and standard errors beside R's."""
    covariance = case.get(f"vcov_{options.get('vce', 'robust')}") or case["vcov"]
    return beside(fit.tidy(**options), list(case["coef"].values()), np.sqrt(np.diag(covariance)))


def impacts(fit: Any, example: dict[str, Any]) -> pd.DataFrame:
    """Return our impacts beside R's."""
    ours = sp.impacts(fit, type="delta", **example["options"])
    tables = {
        effect: beside(getattr(ours, effect), theirs["estimate"], theirs["se"])
        for effect, theirs in example["effects"].items()
    }
    return pd.concat(tables)


def show(heading: str, table: pd.DataFrame, digits: int = 4) -> None:
    """Print a table under its heading."""
    text = table.to_string(float_format=f"{{:.{digits}f}}".format, col_space=11)
    print(f"{heading}\n{textwrap.indent(text, '  ')}")


def say(words: str) -> None:
    """Print a paragraph."""
    print("\n" + textwrap.fill(" ".join(words.split()), 88))


def replicate(estimator: str, name: str, title: str) -> pd.Series:
    """Print one example, and return its largest distances from R."""
    case = recorded(estimator, name)
    data, listw = sp.datasets.load_col_old()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sp.SpldvWarning)
        fit = ESTIMATORS[estimator](case["formula"], data, listw, **case["options"])
    table = estimates(fit, case)
    show(f"\n{title}: {case['formula']}", table)
    for warning in caught:
        print(textwrap.indent(textwrap.fill(f"Warning: {warning.message}", 86), "  "))
    if estimator == "gmm":
        print(f"  objective {fit.objective:.8f}, in R {case['objective']:.8f}")
    if estimator == "ris":
        print(f"  log-likelihood {fit.llf:.6f}, in R {case['loglik']:.6f}")
    if name == "twostep":
        show("With efficient standard errors", estimates(fit, case, vce="efficient"))
    if name in WITH_IMPACTS:
        show("Impacts, by the delta method", impacts(fit, case["impacts"][0]), 5)
        show("Impacts, ignoring heteroskedasticity", impacts(fit, case["impacts"][1]), 5)
    ours, theirs, our_error, their_error = table.to_numpy().T
    return pd.Series(
        {
            "estimates, in std. errors": np.abs((ours - theirs) / their_error).max(),
            "std. errors, in %": 100 * np.abs(our_error / their_error - 1).max(),
        }
    )


def main() -> None:
    """Print every example, and say why the numbers differ where they do."""
    print("COL.OLD: whether crime is high in 49 neighbourhoods of Columbus, Ohio.")
    distances = {example[2]: replicate(*example) for example in EXAMPLES}
    show("\nLargest distance from R", pd.DataFrame(distances).T)
    say(WHY_GMM)
    say(WHY_RIS)
    case = recorded("ris", "sar")
    fit = sp.sbinary_ris(case["formula"], *sp.datasets.load_col_old())
    show(f"\nThe default of sbinary_ris: {case['formula']}", estimates(fit, case))
    print(f"  log-likelihood {fit.llf:.3f}, R's objective {case['loglik']:.3f}")
    say("docs/coming-from-r.md lists every deliberate difference.")


if __name__ == "__main__":
    main()
