"""A fitted single-equation model less its parameters, on the sample or on new data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import EstimationError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.terms import unit_means
from spldv_py.inputs.weights.ids import locate
from spldv_py.model.links import Link
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.multiplier import Multiplier


@dataclass(frozen=True, eq=False)
class IndexModel:
    """Pr(y = 1) = F(a), with a = B(Zδ + α)/σ, or (Zδ + α)/σ in the error model.

    Attributes
    ----------
    error_model : bool
    het : bool
        If False, σ is 1.
    atmeans : bool
        If True, every row of Z, and every unit effect α, is at its mean.
    pw : int or None
        The last power of the series that stands for B; None for B itself.
    """

    inputs: Inputs
    spatial: SpatialFilter
    link: Link
    error_model: bool
    het: bool = True
    atmeans: bool = False
    pw: int | None = None

    @property
    def Z(self) -> Floats:
        """The regressors at which the model is evaluated."""
        Z = self.inputs.Z
        return np.broadcast_to(Z.mean(axis=0), Z.shape) if self.atmeans else Z

    @cached_property
    def lag_weights(self) -> Sparse:
        """The weights behind WX, among the observations. A risk set may rescale W, but not them."""
        regressors = self.inputs.regressors
        return regressors.lag_weights[:, regressors.sample]

    def multiplier(self, lam: float) -> Multiplier:
        """Return B at λ, or its series."""
        return self.spatial.at(lam) if self.pw is None else self.spatial.series(lam, self.pw)

    def offsets(self, unit_effects: Floats) -> Floats:
        """Give each row its unit's effect: (D, units) to (D, n)."""
        assert self.inputs.panel is not None
        rows = unit_effects[:, self.inputs.panel.unit]
        return np.broadcast_to(rows.mean(axis=1)[:, None], rows.shape) if self.atmeans else rows

    def require_admissible(self, lams: Floats, remedy: str) -> None:
        """Refuse a spatial parameter at which the model does not exist."""
        for lam in (lams.min(), lams.max()):
            if not self.spatial.admits(lam):
                low, high = self.spatial.bounds
                raise EstimationError(
                    f"{'rho' if self.error_model else 'lambda'} = {lam:.4f} is inadmissible: it "
                    f"lies outside ({low:.4g}, {high:.4g}), where the model has no impacts or "
                    f"predictions. {remedy}"
                )


def with_fitted_means(new: Inputs, fitted: Inputs) -> Inputs:
    """Add the fit's ``mean_`` columns. They belong to a unit's effect, so they do not move.

    Only a unit that the fit never saw takes them from the new rows.
    """
    names = fitted.names[len(new.names) :]
    if not names:
        return new
    assert new.panel is not None and fitted.panel is not None
    sources = [new.names.index(name.removeprefix("mean_")) for name in names]
    means = unit_means(new.Z[:, sources], new.panel.unit)
    places = _places(new, fitted)
    means[places >= 0] = unit_means(fitted.Z[:, sources], fitted.panel.unit)[places[places >= 0]]
    return new.with_columns(names, means[new.panel.unit])


def with_unit_effects(posterior: ParameterDraws, new: Inputs, fitted: Inputs) -> ParameterDraws:
    """Keep the drawn effects of known units, and draw the others' from their distribution."""
    if posterior.unit_effects is None or posterior.unit_variance is None:
        return posterior
    places = _places(new, fitted)
    effects, unseen = posterior.unit_effects[:, places], places < 0
    # A fixed seed, so that the same call gives the same prediction.
    noise = np.random.default_rng(0).standard_normal((len(effects), unseen.sum()))
    effects[:, unseen] = np.sqrt(posterior.unit_variance)[:, None] * (noise - noise.mean(axis=0))
    return replace(posterior, unit_effects=effects)


def _places(new: Inputs, fitted: Inputs) -> Ints:
    assert new.panel is not None and fitted.panel is not None
    return locate(new.panel.units, fitted.panel.units)
