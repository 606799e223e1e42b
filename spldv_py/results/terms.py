"""The formula's terms behind a fit's coefficients, for tests and tables that take a term whole."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.design import Factor


class Term(NamedTuple):
    """A term of a formula, or its spatial lag, with its coefficients."""

    label: str  # as a table shows it: "region" for factor(region)
    spellings: frozenset[str]  # every way to name it, without spaces
    names: tuple[str, ...]
    # For each coefficient, a name that does not depend on the order of an interaction's parts.
    keys: tuple[str, ...]
    has_levels: bool
    against: str  # what its levels are compared with
    basis: str  # the centres, scales and knots that it learnt from the sample

    def is_called(self, name: object) -> bool:
        """Say whether this is a name of the term."""
        return _spelling(str(name)) in self.spellings


def terms_of(inputs: Inputs, equation: str = "") -> Iterator[Term]:
    """Yield the terms, and then the lagged ones. A system's have their ``equation`` in front."""
    design = inputs.regressors.design
    own = {j: j for j in range(design.width)}
    lagged = {j: design.width + at for at, j in enumerate(design.lagged.tolist())}
    for lag, places in (("", own), ("lag_", lagged)):
        for term, block in design.blocks.items():
            if not (columns := [j for j in range(block.start, block.stop) if j in places]):
                continue
            factors = [design.factors[label] for label in term]
            plain = [_variable(factor) for factor in factors]
            written = {lag + ":".join(parts) for parts in (term, plain)}
            written |= {lag + ":".join(parts[::-1]) for parts in (term, plain)}
            yield Term(
                equation + lag + ":".join(plain),
                spellings(start + x for x in written for start in ("", equation)),
                tuple(equation + inputs.names[places[j]] for j in columns),
                tuple(equation + lag + _in_one_order(design.names[j], term) for j in columns),
                any(x.levels is not None and x.suffixes != [""] for x in factors),
                ", ".join(
                    sorted(filter(None, (_against(x) for x, full in block.factors if not full)))
                ),
                "".join(sorted(_basis(factor) for factor in factors if factor.levels is None)),
            )


def named(name: object, terms: Sequence[Term]) -> list[str]:
    """Return the coefficients of the terms that have this name."""
    return [x for term in terms if term.is_called(name) for x in term.names]


def spellings(names: Iterable[str]) -> frozenset[str]:
    """Return names in the form in which they are compared."""
    return frozenset(map(_spelling, names))


def _spelling(name: str) -> str:
    return re.sub(r"[\s`]", "", name)


def _variable(factor: Factor) -> str:
    """Name a factor by its variable, if it has one and makes several columns of it."""
    columns = factor.expression.columns
    several = factor.suffixes != [""]
    return str(columns[0]) if len(columns) == 1 and several else factor.label


def _in_one_order(name: str, labels: Sequence[str]) -> str:
    pattern = ":".join(f"({re.escape(label)}.*?)" for label in labels)
    parts = re.fullmatch(pattern, name, re.DOTALL)
    return ":".join(sorted(parts.groups())) if parts else name


def _against(factor: Factor) -> str:
    if factor.levels is None or factor.suffixes == [""]:
        return ""
    if np.isin(factor.contrasts, (0, 1)).all():
        return f"against {factor.levels[factor.base]}"
    return f"among {', '.join(map(str, factor.levels))}"


def _basis(factor: Factor) -> str:
    learnt = factor.expression.states, factor.expression.summaries
    number = r"-?\d+\.\d*(e[-+]?\d+)?"  # rounded, since a sum depends on the order of the rows
    text = re.sub(number, lambda x: f"{round(float(x[0]), 9) + 0:.6g}", repr(learnt))
    return text if any(learnt) else ""
