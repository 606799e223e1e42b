"""The ``impacts()`` method, whose options are the same for every kind of fit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spldv_py.effects.options import ImpactOptions
from spldv_py.inputs.keywords import checked_keywords
from spldv_py.results.impacts import Impacts
from spldv_py.runtime.computation import computing


class WithImpacts(ABC):
    """A mixin for a `Fit`, which supplies `_impacts`."""

    @checked_keywords
    def impacts(
        self,
        *,
        vcov: Any = None,
        vce: str | None = None,
        het: bool = True,
        atmeans: bool = False,
        type: str = "mc",
        R: int = 100,
        approximation: bool = False,
        pw: int = 5,
        tol: float = 1e-6,
        empirical: bool = False,
        seed: int | np.random.Generator = 0,
        variables: str | Sequence[str] | None = None,
        change: Mapping[str, tuple[Any, Any]] | None = None,
        by: str | None = None,
    ) -> Impacts:
        """Return total, direct and indirect effects. `spldv_py.impacts` explains the options."""
        options = ImpactOptions.check(
            het=het, atmeans=atmeans, type=type, R=R, approximation=approximation, pw=pw,
            tol=tol, empirical=empirical, seed=seed,
        )  # fmt: skip
        with computing("Impacts"):
            return self._impacts(options, vcov, vce, variables, change, by)

    @abstractmethod
    def _impacts(
        self,
        options: ImpactOptions,
        vcov: Any,
        vce: str | None,
        variables: Any,
        change: Any,
        by: Any,
    ) -> Impacts:
        """Compute them. The arguments after ``options`` are as the caller gave them."""
