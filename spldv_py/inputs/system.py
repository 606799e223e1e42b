"""The validated inputs of several equations on the same rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.spatial.system_filter import SystemFilter


@dataclass(frozen=True, eq=False)
class System:
    """``pair_weights`` maps (equation, lagged outcome) to the weights that replace W there."""

    equations: tuple[Inputs, ...]
    pair_weights: Mapping[tuple[str, str], Sparse]
    cross_lags: bool

    def __post_init__(self) -> None:
        across = [pair for pair in self.pair_weights if pair[0] != pair[1]]
        if across and not self.cross_lags:
            raise InputError(
                f"pair_weights has weights for {listing(across)}, and no equation lags another's "
                "outcome. Pass cross_lags=True, or leave those weights out."
            )

    @property
    def outcomes(self) -> list[str]:
        """The responses' names."""
        return [inputs.response for inputs in self.equations]

    @property
    def columns(self) -> list[str]:
        """The names of all the coefficients."""
        return [f"{inputs.response}~{name}" for inputs in self.equations for name in inputs.names]

    @property
    def notes(self) -> tuple[tuple[str, str], ...]:
        """The summary's rows: once if they hold for every equation, and otherwise by outcome."""
        shared = set.intersection(*(set(inputs.notes) for inputs in self.equations))
        notes = (
            (label if (label, text) in shared else f"{label}, {inputs.response}", text)
            for inputs in self.equations
            for label, text in inputs.notes
        )
        return tuple(dict.fromkeys(notes))

    @property
    def y(self) -> Floats:
        """The (M, n) responses."""
        return np.array([inputs.y for inputs in self.equations])

    @property
    def offsets(self) -> Ints:
        """Period t has the rows ``offsets[t]:offsets[t + 1]``; a cross-section is one period."""
        first = self.equations[0]
        return first.panel.offsets if first.panel else np.array([0, len(first.y)])

    @cached_property
    def spatial(self) -> SystemFilter:
        """The filter of all the equations."""
        W, outcomes = self.equations[0].W, self.outcomes
        terms = {
            (m, l): self.pair_weights.get((outcomes[m], outcomes[l]), W)
            for m, l in np.ndindex(len(outcomes), len(outcomes))
            if self.cross_lags or m == l
        }
        has_lagged_columns = any(len(inputs.regressors.lagged) for inputs in self.equations)
        return SystemFilter(terms, self.offsets, W if has_lagged_columns else None)
