"""The outcome of a statistical test."""

from dataclasses import dataclass

from scipy.special import chdtrc

from spldv_py.results.numbers import format_number


@dataclass(frozen=True, repr=False)
class TestResult:
    """The outcome of a chi-squared test.

    Attributes
    ----------
    name : str
        The test, and its null hypothesis.
    statistic : float
    df : int
        Degrees of freedom.
    p_value : float
    """

    __test__ = False  # pytest would collect the class by its name

    name: str
    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        return (
            f"{self.name}\nchi2({self.df}) = {format_number(self.statistic)}, "
            f"p = {self.p_value:.4g}"
        )


def chi_squared_test(name: str, statistic: float, df: int) -> TestResult:
    """Refer ``statistic`` to the chi-squared distribution."""
    return TestResult(name, float(statistic), int(df), float(chdtrc(df, statistic)))
