"""Tests of whether there is spatial dependence at all."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spldv_py.errors import EstimationError
from spldv_py.estimators.plain import fit_plain
from spldv_py.estimators.spatial_tests import residual_dependence
from spldv_py.inputs.options import checked_keywords, row_options
from spldv_py.inputs.prepare import prepare
from spldv_py.runtime.threads import using_threads


@checked_keywords
def spatial_tests(
    formula: str,
    data: Any,
    listw: Any,
    *,
    unit: Hashable | Sequence[Hashable] | None = None,
    time: Hashable | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
) -> pd.DataFrame:
    """Fit a plain probit, and test its residuals for spatial dependence.

    The three tests differ in the residual that they correlate with its spatial lag: the
    generalised one (Pinkse), the response less its probability (Kelejian-Prucha), or that
    difference over its standard deviation (Pinkse-Slade).

    Parameters
    ----------
    formula, data, listw
        The model, the data and the weights, as for `sbinary_gmm`.
    unit, time, align, style, subset, na_action
        As for `sbinary_gmm`. The periods of a panel are pooled. If a unit's residuals persist
        over them, as under unit effects or after an adoption, the tests allow for that.

    Returns
    -------
    pandas.DataFrame
        One row per test, with columns statistic, df, p_value and distribution. The
        Kelejian-Prucha statistic is standard normal and keeps the sign of the dependence; its
        two-sided p-value is that of its square, a chi-squared with one degree of freedom.

    Raises
    ------
    InputError
        If the formula, the data or the weights cannot be used.
    EstimationError
        If the plain probit does not converge.

    See Also
    --------
    sbinary_gmm, sbinary_ris : Estimate the dependence.

    References
    ----------
    Kelejian, H. H. and Prucha, I. R. (2001). On the asymptotic distribution of the Moran I test
    statistic with applications. *Journal of Econometrics*, 104, 219-257.

    Pinkse, J. and Slade, M. E. (1998). Contracting in space: an application of spatial statistics
    to discrete-choice models. *Journal of Econometrics*, 85, 125-154.

    Examples
    --------
    >>> import spldv_py as sp
    >>> sp.spatial_tests("CRIMED ~ INC + HOVAL", *sp.datasets.load_col_old()).round(3)
                     statistic  df  p_value distribution
    test
    Pinkse               3.118   1    0.077  chi-squared
    Kelejian-Prucha      1.780   1    0.075       normal
    Pinkse-Slade         2.384   1    0.123  chi-squared
    """
    inputs = prepare(formula, data, listw, **row_options(locals()))
    with using_threads():
        # An orthogonal basis gives the same index, even for a cubic in the calendar year.
        plain = fit_plain(inputs.y, np.linalg.qr(inputs.Z)[0])
        if not plain.converged:
            raise EstimationError(
                "The plain probit did not converge, so its residuals cannot be tested. Look for "
                "regressors that almost predict the response perfectly."
            )
        units = inputs.panel.unit if inputs.panel else None
        z = residual_dependence(inputs.y, plain.index, inputs.W, units)
    return pd.DataFrame(
        {
            "statistic": [z.pinkse**2, z.kelejian_prucha, z.pinkse_slade**2],
            "df": 1,
            "p_value": chdtrc(1, np.square(z)),
            "distribution": ["chi-squared", "normal", "chi-squared"],
        },
        index=pd.Index(["Pinkse", "Kelejian-Prucha", "Pinkse-Slade"], name="test"),
    )
