"""The names and defaults of spldv and spdep, for porting an R script line by line.

Write ``_`` for the ``.`` in R's names, and put the formula in quotes. The functions compute nothing
themselves, and their fits are those of `spldv_py`.

Examples
--------
>>> from spldv_py.datasets import load_col_old
>>> COL_OLD, COL_nb = load_col_old()
>>> ris = sbinaryRis("CRIMED ~ INC + HOVAL", data=COL_OLD, R=50, listw=nb2listw(COL_nb, style="W"))
>>> round(logLik(ris), 3), round(float(coef(ris)["lambda"]), 3)
(-16.944, 0.467)
"""

from spldv_py.api.instruments import make_instruments
from spldv_py.rcompat.effects import impacts, predict
from spldv_py.rcompat.spdep import (
    card,
    dnearneigh,
    knearneigh,
    knn2nb,
    lag_listw,
    listw2mat,
    mat2listw,
    nb2listw,
    nb2mat,
    nbdists,
    poly2nb,
)
from spldv_py.rcompat.spldv import (
    bread,
    coef,
    df_residual,
    estfun,
    getSummary,
    logLik,
    sbinary_iv_ml,
    sbinaryGMM,
    sbinaryLGMM,
    sbinaryRis,
    summary,
    terms,
    vcov,
)

__all__ = [
    "bread",
    "card",
    "coef",
    "df_residual",
    "dnearneigh",
    "estfun",
    "getSummary",
    "impacts",
    "knearneigh",
    "knn2nb",
    "lag_listw",
    "listw2mat",
    "logLik",
    "make_instruments",
    "mat2listw",
    "nb2listw",
    "nb2mat",
    "nbdists",
    "poly2nb",
    "predict",
    "sbinaryGMM",
    "sbinaryLGMM",
    "sbinaryRis",
    "sbinary_iv_ml",
    "summary",
    "terms",
    "vcov",
]
