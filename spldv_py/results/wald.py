"""The Wald test of linear restrictions."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, listing
from spldv_py.estimators.covariance import invert_information
from spldv_py.results.hypothesis import TestResult, chi_squared_test
from spldv_py.results.restrictions import Form, parse_restrictions


def wald_test(
    hypotheses: str | Iterable[str], names: Sequence[str], estimate: Floats, covariance: Floats
) -> TestResult:
    """Test the restrictions jointly. A parameter without variance was fixed."""
    if isinstance(hypotheses, Iterable) and not isinstance(hypotheses, str):
        hypotheses = list(hypotheses)
    forms, errors = parse_restrictions(hypotheses, names), np.sqrt(np.diag(covariance))
    named = np.any(np.array(forms)[:, :-1] != 0, axis=0)
    if fixed := [names[at] for at in np.flatnonzero(named & (errors == 0)).tolist()]:
        raise InputError(
            f"The hypothesis involves {listing(fixed)}, which was fixed and not estimated. "
            "Leave it out, or fit the model without fixed=."
        )
    pivots, system = _independent(forms, errors)
    R, gap = system[:, :-1], system @ np.append(estimate, 1)
    precision = invert_information(R @ covariance @ R.T, [names[at] for at in pivots])
    stated = hypotheses if isinstance(hypotheses, str) else ", ".join(hypotheses)
    return chi_squared_test(f"Wald test of {stated.strip()}", gap @ precision @ gap, len(pivots))


def _independent(forms: list[Form], errors: Floats) -> tuple[list[int], Floats]:
    """Eliminate, so that restrictions implied by the others drop out.

    Pivoting on the least certain parameter keeps the rest well conditioned whatever the scales.
    """
    scales = np.array([Fraction(error) for error in errors])
    kept: dict[int, Form] = {}
    for form in forms:
        for pivot, earlier in kept.items():
            form = form - form[pivot] * earlier
        if any(form[:-1]):
            pivot = int(np.argmax(np.abs(form[:-1]) * scales))
            kept[pivot] = form / form[pivot]
        elif form[-1]:
            raise InputError("The restrictions cannot all hold. Remove the one that contradicts.")
    if not kept:
        raise InputError("The hypothesis holds for any parameters. Restrict at least one.")
    return list(kept), np.array(list(kept.values()), dtype=float)
