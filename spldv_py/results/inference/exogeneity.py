"""The strength of an endogenous regressor's instruments, and whether it is endogenous at all."""

import math
from dataclasses import dataclass

from scipy.special import chdtrc

from spldv_py.arrays import Floats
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

    def cautions(self) -> list[str]:
        """Return what deserves a warning."""
        found = []
        if self.f < _WEAK:
            found.append(
                f"Weak instruments: the first stage's F is {self.f:.2f}, under {_WEAK:g}. The "
                "endogenous regressor's coefficient and corr may be biased, and their standard "
                "errors too small. Find instruments that explain more of it."
            )
        if abs(self.correlation) > _NEARLY_ONE and not math.isnan(self.wald):
            found.append(
                f"corr = {self.correlation:.4f} is at its boundary, so standard errors and tests "
                "are unreliable. Use stronger instruments or more rows."
            )
        return found
