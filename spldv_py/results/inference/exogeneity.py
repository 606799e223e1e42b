"""The strength of an endogenous regressor's instruments, and whether it is endogenous at all."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.sandwich import ScoreKernel, sandwich_root
from spldv_py.inputs.bundle import Inputs
from spldv_py.model.terms.first_stage import FirstStage
from spldv_py.results.report.tables import format_p_value

# Staiger and Stock's (1997) rule of thumb.
_WEAK = 10.0
_NEARLY_ONE = 0.99


@dataclass(frozen=True)
class FirstStageReport:
    """The excluded instruments' F, and the Wald statistic of corr = 0, which is NaN if fixed."""

    f: float
    df: tuple[int, int]
    correlation: float
    wald: float

    @classmethod
    def of(
        cls, stage: FirstStage, Z: Floats, correlation: float, error: float
    ) -> "FirstStageReport":
        """Test on the scale of atanh(corr), where the estimate is nearer to normal."""
        f, spare = stage.f_statistic(Z)
        z = math.atanh(correlation) * (1 - correlation**2) / error if error else math.nan
        return cls(f, (stage.excluded, spare), correlation, z**2)

    def statistics(self) -> dict[str, float]:
        """Return the numbers for `glance`."""
        return {"first_stage_f": self.f, "exogeneity_p": float(chdtrc(1, self.wald))}

    def facts(self) -> list[tuple[str, str]]:
        """Return the summary's rows."""
        strength = "F({}, {:,}) = {:,.2f} for the excluded instruments".format(*self.df, self.f)
        if math.isnan(self.wald):
            return [("First stage", strength)]
        p_value = format_p_value(float(chdtrc(1, self.wald)))
        test = f"Wald test of atanh(corr) = 0: chi2(1) = {self.wald:.2f}, p-value {p_value}"
        return [("First stage", strength), ("Exogeneity", test)]

    def cautions(self, inputs: Inputs) -> list[str]:
        """Return what deserves a warning."""
        found = []
        f, allowing = self.f, ""
        if f >= _WEAK:
            f, allowing = _dependent_f(inputs), " once the rows' dependence is allowed for"
        if f < _WEAK:
            found.append(
                f"Weak instruments: the first stage's F is {f:.2f}{allowing}, under {_WEAK:g}. The "
                "endogenous regressor's coefficient and corr may be biased, and their standard "
                "errors too small. Find instruments that explain more of it."
            )
        if abs(self.correlation) > _NEARLY_ONE and not math.isnan(self.wald):
            found.append(
                f"corr = {self.correlation:.4f} is at its boundary, so standard errors and tests "
                "are unreliable. Use stronger instruments or more rows."
            )
        return found


def _dependent_f(inputs: Inputs) -> float:
    """Return the F that is left once the first stage's own dependence is filtered out.

    Two smooth maps are correlated by chance far more often than the usual F allows. So are two
    variables that persist within a panel's units, which the sandwich takes care of.
    """
    stage, W = inputs.first_stage, inputs.W
    assert stage is not None
    basis, h = np.linalg.qr(stage.Q)[0], inputs.Z[:, stage.column]
    residual = h - basis @ (h @ basis)
    lagged, most = W @ residual, 0.95 / abs(W).sum(axis=1).max()
    rho = np.clip(lagged @ residual / (lagged @ lagged), -most, most)
    basis, h = np.linalg.qr(basis - rho * (W @ basis))[0], h - rho * (W @ h)
    residual, excluded = h - basis @ (h @ basis), basis[:, -stage.excluded :]
    sd = math.sqrt(residual @ residual / (len(h) - basis.shape[1]))
    z = h @ excluded / sd
    if inputs.panel is not None and len(inputs.panel.units) > 1:
        kernel = ScoreKernel.of([], inputs.panel.unit, None, 0)
        root = sandwich_root(excluded * residual[:, None] / sd, np.eye(len(z)), kernel)
        z = np.linalg.solve(root, z)
    return float(z @ z / len(z))
