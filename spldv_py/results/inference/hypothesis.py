"""The outcome of a test, and the Wald test of linear restrictions read from text.

Names such as ``C(g)[T.b]`` or ``corr(y1,y2)`` are not expressions in any language, so the text is
cut up by looking for the model's own names, longest first. It is never evaluated as code.
Arithmetic is exact, so that telling a redundant restriction from a new one needs no tolerance.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, listing
from spldv_py.estimators.covariance import involved, singular_covariance
from spldv_py.inputs.options import position_of, suggestion
from spldv_py.results.report.tables import format_number
from spldv_py.results.terms import Term, named

# A form holds p coefficients and a constant, as fractions; a restriction sets one to zero.
Form = np.ndarray
Token = str | Form

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_OPERATOR = re.compile(r"==?|[-+*/(),;\n]")
_BETWEEN = re.compile(r"([,;\n])(?![^(\[]*[)\]])")  # restrictions, and not inside a name
_QUOTED = re.compile(r"`([^`]*)`")
_WORD = re.compile(r"[^\s=+*/,;-]*")
_EXAMPLE = 'Write linear equations, separated by commas: "a = b, 2*c + d = 1".'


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


def parse_restrictions(
    hypotheses: str | Iterable[str], names: Sequence[str], terms: Sequence[Term] = ()
) -> list[Form]:
    """Turn text into forms that the hypothesis sets to zero.

    >>> [form.astype(float) for form in parse_restrictions("a = 2*b + 1, b", ["a", "b"])]
    [array([ 1., -2., -1.]), array([0., 1., 0.])]
    """
    texts = list(hypotheses) if isinstance(hypotheses, Iterable) else []
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(f"The hypothesis is {hypotheses!r}. {_EXAMPLE}")
    text = hypotheses if isinstance(hypotheses, str) else ", ".join(texts)
    return _RestrictionParser(_with_whole_terms(text, names, terms), names).restrictions()


def _with_whole_terms(text: str, names: Sequence[str], terms: Sequence[Term]) -> str:
    """Spell out each restriction that is only a term's name. A parameter of that name wins."""
    pieces = _BETWEEN.split(text)
    for at, piece in enumerate(pieces):
        name = re.sub(r"==?\s*0\s*$", "", piece).strip()
        if name not in names and (found := named(name, terms)):
            pieces[at] = ", ".join(found)
    return "".join(pieces)


def _pattern(name: str) -> re.Pattern[str]:
    """Match a name whatever the spacing around its punctuation, and either way to write a power."""
    pieces = re.findall(r"[\w.]+|\*\*|\S", name)
    spelled = [r"(?:\^|\*\*)" if piece in ("^", "**") else re.escape(piece) for piece in pieces]
    return re.compile(r"[ \t]*".join(spelled) + (r"(?![\w.])" if name[-1].isalnum() else ""))


class _RestrictionParser:
    """Recursive descent over sums, products and brackets."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._text, self._names = text, names
        self._patterns = [_pattern(name) for name in names]
        self._tokens: list[Token] = []
        rest = text.strip()
        while rest:
            token, length = self._next_token(rest)
            self._tokens.insert(0, token)
            rest = rest[length:].lstrip(" \t\r\xa0")

    def restrictions(self) -> list[Form]:
        """Read the whole text."""
        forms = self._equation()
        while self._take(",", ";", "\n"):
            while self._take("\n"):
                pass
            if self._tokens:
                forms += self._equation()
        if self._tokens:
            raise self._error("an operator or a comma is missing, or a bracket is unmatched")
        return forms

    def _next_token(self, rest: str) -> tuple[Token, int]:
        # Of two names that differ only in spacing, the one spelled exactly wins.
        length, _, position = max(
            (found.end() if (found := pattern.match(rest)) else 0, rest.startswith(name), at)
            for at, (name, pattern) in enumerate(zip(self._names, self._patterns, strict=True))
        )
        if length:
            return self._form(position), length
        if quoted := _QUOTED.match(rest):
            return self._form(position_of(quoted[1], self._names, "The hypothesis")), quoted.end()
        if (number := _NUMBER.match(rest)) and math.isfinite(value := float(number[0])):
            return self._form(-1) * Fraction(repr(value)), number.end()
        if operator := _OPERATOR.match(rest):
            return operator[0][0], operator.end()
        word = next(_WORD.finditer(rest))[0]
        raise InputError(
            f"The hypothesis {self._text!r} has {word!r}, which is not a parameter."
            f"{suggestion(word, self._names)} The parameters are {listing(self._names, 30)}. "
            f"{_EXAMPLE}"
        )

    def _form(self, position: int) -> Form:
        form = np.full(len(self._names) + 1, Fraction(0))
        form[position] = Fraction(1)
        return form

    def _take(self, *operators: str) -> str:
        if self._tokens and isinstance(token := self._tokens[-1], str) and token in operators:
            self._tokens.pop()
            return token
        return ""

    def _equation(self) -> list[Form]:
        sides = [self._sum()]
        while self._take("="):
            sides.append(self._sum())
        return [left - right for left, right in pairwise(sides)] or sides

    def _sum(self) -> Form:
        total = self._product()
        while sign := self._take("+", "-"):
            total = total + self._product() if sign == "+" else total - self._product()
        return total

    def _product(self) -> Form:
        left = self._factor()
        while operator := self._take("*", "/"):
            right = self._factor()
            if operator == "*" and not any(left[:-1]):
                left, right = right, left
            if any(right[:-1]):
                raise self._error("it is not linear in the parameters")
            if operator == "/" and not right[-1]:
                raise self._error("it divides by zero")
            left = left * right[-1] if operator == "*" else left / right[-1]
        return left

    def _factor(self) -> Form:
        if sign := self._take("+", "-"):
            return self._factor() if sign == "+" else -self._factor()
        if self._take("("):
            inside = self._sum()
            if not self._take(")"):
                raise self._error("a bracket is not closed")
            return inside
        if not self._tokens or isinstance(token := self._tokens.pop(), str):
            raise self._error("a parameter or a number is missing")
        return token

    def _error(self, cause: str) -> InputError:
        return InputError(f"Cannot test {self._text!r}: {cause}. {_EXAMPLE}")


@dataclass(frozen=True, eq=False)
class CovarianceRoot:
    """A covariance held as LL′.

    Forming the product squares the condition number. With a cubic in the calendar year that leaves
    no correct digit in the variance of an impact or a joint test, so those are computed from L.
    """

    L: Floats

    @classmethod
    def of(cls, covariance: Floats, basis: Floats | None = None) -> "CovarianceRoot":
        """Factor a well-conditioned covariance, and map it to the parameters through ``basis``."""
        errors = np.sqrt(covariance.diagonal())
        scale = np.where(errors > 0, errors, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        root = errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return cls(root if basis is None else basis @ root)


def wald_test(
    hypotheses: str | Iterable[str],
    names: Sequence[str],
    estimate: Floats,
    covariance: Floats | CovarianceRoot,
    variances: Sequence[int] = (),
    terms: Sequence[Term] = (),
) -> TestResult:
    """Test the restrictions jointly. A parameter without a standard error was fixed.

    ``variances`` are the positions of parameters that cannot be negative.
    """
    if isinstance(hypotheses, Iterable) and not isinstance(hypotheses, str):
        hypotheses = list(hypotheses)
    exact = isinstance(covariance, CovarianceRoot)
    L = covariance.L if isinstance(covariance, CovarianceRoot) else CovarianceRoot.of(covariance).L
    forms, errors = parse_restrictions(hypotheses, names, terms), np.linalg.norm(L, axis=1)
    named = np.any(np.array(forms)[:, :-1] != 0, axis=0)
    if fixed := [names[at] for at in np.flatnonzero(named & (errors == 0)).tolist()]:
        raise InputError(
            f"The hypothesis involves {listing(fixed)}, which was fixed and not estimated. "
            "Leave it out, or fit the model without fixed=."
        )
    pivots, system = _independent(forms, errors)
    if at_zero := [names[at] for at in variances if named[at] and _sets_to_zero(system, at)]:
        raise InputError(
            f"The hypothesis puts {listing(at_zero)} at zero, the boundary of its range, where the "
            "Wald test does not hold. To test for unit effects, use lr_test against the pooled fit."
        )
    R, gap = system[:, :-1], system @ np.append(estimate, 1)
    scale = np.maximum(np.linalg.norm(R @ L, axis=1), np.finfo(float).tiny)
    directions, sizes, _ = np.linalg.svd(R @ L / scale[:, None])
    # The root of a rounded matrix has only half the digits.
    if (flat := sizes <= (1e-13 if exact else 3e-7) * sizes[0]).any():
        raise singular_covariance(
            [names[at] for at in pivots], involved(directions[:, flat]), "Test fewer restrictions."
        )
    statistic = np.sum((gap / scale @ directions / sizes) ** 2)
    stated = hypotheses if isinstance(hypotheses, str) else ", ".join(hypotheses)
    return chi_squared_test(f"Wald test of {stated.strip()}", statistic, len(pivots))


def _sets_to_zero(system: Floats, position: int) -> bool:
    """Say whether the restrictions imply that this parameter is zero."""
    rows = system / np.linalg.norm(system, axis=1, keepdims=True)
    extended = np.vstack([rows, np.eye(rows.shape[1])[position]])
    return bool(np.linalg.matrix_rank(extended) == np.linalg.matrix_rank(rows))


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
