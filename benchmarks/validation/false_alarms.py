"""How often each warning is given about a sample that has nothing wrong with it.

    python -m benchmarks.validation.false_alarms
    python -m benchmarks.validation.false_alarms --n 50 --designs rook --warnings "lost links"

The weights are rook, queen, the 6 nearest, or groups of 5. Grids have the largest square number of
units up to n. The probit has two standard normal regressors and the coefficients (0, 1, −0.5), and
λ is drawn between 0 and 0.6. Each check adds what comes nearest to its fault without being one.
`prior_bounds` and `system_alarms` do the same for the samplers.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import spldv_py as sp
from benchmarks import weights
from benchmarks.tables import load, markdown, save
from spldv_py.arrays import Sparse

COEF, FORMULA = (0, 1, -0.5), "y ~ x1 + x2"
DESIGNS = {
    "rook": weights.rook,
    "queen": weights.queen,
    "nearest": weights.nearest,
    "groups": weights.components,
}
REPS = {50: 100, 200: 75, 1_000: 30, 5_000: 10}


@dataclass(frozen=True)
class Draw:
    """One replication's weights, λ and random numbers."""

    W: Sparse
    lam: float
    rng: np.random.Generator

    @property
    def n(self) -> int:
        return self.W.shape[0]

    def data(self, W: Sparse | None = None, **model: Any) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore"):  # of islands and unscaled weights
            model = {"lam": self.lam, "coef": COEF, "seed": self.rng, **model}
            return sp.simulate.binary(self.W if W is None else W, **model).data


def unrelated_codes(draw: Draw) -> None:
    """Give weights without ids, and a column that happens to hold 1 to n in another order."""
    sp.spatial_tests(FORMULA, draw.data().assign(code=draw.rng.permutation(draw.n) + 1), draw.W)


def shuffled_rows(draw: Draw) -> None:
    """Shuffle the rows, and match them by their numbers."""
    data = draw.data().assign(id=range(draw.n)).sample(frac=1, random_state=draw.rng)
    sp.spatial_tests(FORMULA, data, draw.W, unit="id")


def with_an_island(draw: Draw) -> None:
    """Make an island, with regressors that are centred already."""
    W = sparse.csr_array(sparse.diags_array(1.0 * (np.arange(draw.n) > 0)) @ draw.W)
    sp.sbinary_gmm(FORMULA, draw.data(W), W, type="twostep")


def unscaled(draw: Draw) -> None:
    """Use weights that are not row-standardised, and regressors that are centred already."""
    W = draw.W.sign() / np.diff(draw.W.indptr).max()
    sp.sbinary_lgmm(FORMULA, draw.data(W), W, style="raw")


def with_regions(draw: Draw) -> None:
    """Add dummies for three regions, and a calendar year."""
    data = draw.data().assign(region=3 * np.arange(draw.n) // draw.n)
    data["year"] = draw.rng.integers(1990, 2020, draw.n)
    sp.sbinary_gmm(f"{FORMULA} + factor(region) + year", data, draw.W)


def a_few_missing(draw: Draw) -> None:
    """Omit one outcome in twenty."""
    data = draw.data()
    data["y"] = data["y"].mask(draw.rng.permutation(draw.n) < draw.n / 20)
    sp.spatial_tests(FORMULA, data, draw.W, na_action="omit")


def by_likelihood(draw: Draw) -> None:
    """Fit with every default."""
    sp.sbinary_ris(FORMULA, draw.data(), draw.W)


def lag_and_error(draw: Draw) -> None:
    """Put both kinds of dependence on the same weights."""
    data = draw.data(model="SARAR", lam=(draw.lam, 0.3))
    sp.sbinary_ris(FORMULA, data, draw.W, model="SARAR", likelihood="ep")


def two_lags(draw: Draw) -> None:
    """Add a second matrix with the same links, and other weights on them."""
    trade = draw.W.copy()
    trade.data = draw.rng.exponential(size=trade.nnz)
    others = {"trade": sparse.diags_array(1 / trade.sum(axis=1)) @ trade}
    data = draw.data(lam=(draw.lam, 0.2), other_lags=others)
    sp.sbinary_ris(FORMULA, data, draw.W, other_lags=others, likelihood="ep")


def rounded_tobit(draw: Draw) -> None:
    """Round a censored outcome to one decimal, so that it has ties."""
    data = sp.simulate.censored(draw.W, coef=COEF, lam=draw.lam, seed=draw.rng).data
    sp.stobit(FORMULA, data.round({"y": 1}), draw.W, likelihood="ep")


def plain_ordered(draw: Draw) -> None:
    """Fit three categories with every default."""
    sample = sp.simulate.ordered(draw.W, coef=COEF, lam=draw.lam, seed=draw.rng)
    sp.sordered(FORMULA, sample.data, draw.W)


def plain_tobit(draw: Draw) -> None:
    """Fit a censored outcome with every default."""
    sample = sp.simulate.censored(draw.W, coef=COEF, lam=draw.lam, seed=draw.rng)
    sp.stobit(FORMULA, sample.data, draw.W)


def plain_counts(draw: Draw) -> None:
    """Fit Poisson counts with every default."""
    sample = sp.simulate.counts(draw.W, coef=COEF, lam=draw.lam, seed=draw.rng)
    sp.scount(FORMULA, sample.data, draw.W)


def plain_panel(draw: Draw) -> None:
    """Fit four periods with random unit effects."""
    sample = sp.simulate.panel(draw.W, periods=4, coef=COEF, lam=draw.lam, seed=draw.rng)
    sp.sbinary_ris(FORMULA, sample.data, draw.W, unit="unit", time="time", effects="random")


PLAIN = [by_likelihood, plain_ordered, plain_tobit, plain_counts, plain_panel]
# Each warning, some words of its text, and the fits that could give it.
WARNINGS: dict[str, tuple[str, list[Callable[[Draw], None]]]] = {
    "any warning": ("Warning: ", PLAIN),
    "rival pairing": ("Rows are matched", [unrelated_codes, shuffled_rows]),
    "centre the instruments": ("center_instruments", [with_an_island, unscaled, with_regions]),
    "λ not identified": ("identified:", [with_regions, by_likelihood]),
    "lost links": ("link weight", [a_few_missing]),
    "second maximum": ("second maximum", [by_likelihood]),
    "second maximum, SARAR": ("second maximum", [lag_and_error]),
    "flat likelihood": ("nearly flat", [by_likelihood]),
    "flat likelihood, SARAR": ("nearly flat", [lag_and_error]),
    "correction too rough": ("Dependence is so strong", [by_likelihood]),
    "nearly equal weights": ("nearly equal", [two_lags]),
    "heap at no limit": ("uncensored value", [rounded_tobit]),
}


def complaints(fit: Callable[[Draw], None], W: Sparse, seed: int) -> str:
    """Return all that one fit says, by warning or by error."""
    rng, failure = np.random.default_rng(seed), ""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            fit(Draw(W, rng.uniform(0, 0.6), rng))
        except sp.SpldvError as error:  # such as separation, in the smallest samples
            failure = str(error)
    return " ".join([failure, *(f"Warning: {each.message}" for each in caught)])


def count(W: Sparse, names: list[str], reps: int) -> pd.DataFrame:
    fits = {fit for name in names for fit in WARNINGS[name][1]}
    said = {fit: [complaints(fit, W, seed) for seed in range(reps)] for fit in fits}
    rows = {}
    for name in names:
        words, own = WARNINGS[name]
        texts = [text for fit in own for text in said[fit]]
        rows[name] = len(texts), sum(words in text for text in texts)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["fits", "warned"])


def summary() -> str:
    """Give each warning's rate over all designs, and in the design and size where it is highest."""
    table, rows = load("false_alarms"), []
    for name, cells in table.assign(rate=table.warned / table.fits).groupby("term", sort=False):
        worst, fits = cells.loc[cells.rate.idxmax()], cells.fits.sum()
        where = f"{worst.rate:.1%} ({worst.design}, {worst.n:,})" if worst.rate else "0"
        rows.append([str(name), f"{fits:,}", f"{cells.warned.sum() / fits:.2%}", where])
    return markdown(["warning", "fits", "warned", "at worst (weights, n)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="False-alarm rates of the warnings.")
    parser.add_argument("--n", type=int, nargs="+", choices=REPS, default=list(REPS))
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--warnings", nargs="+", choices=WARNINGS, default=list(WARNINGS))
    parser.add_argument("--reps", type=int, help="by default from 100 down to 10, as n grows")
    given = parser.parse_args()
    for n in given.n:
        for design in given.designs:
            table = count(DESIGNS[design](n), given.warnings, given.reps or REPS[n])
            for name in table.index:
                save("false_alarms", table.loc[[name]], term=name, design=design, n=n)
    print(summary())


if __name__ == "__main__":
    main()
