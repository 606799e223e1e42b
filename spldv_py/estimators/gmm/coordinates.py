"""The coordinates in which GMM computes, where the regressors' units and origins cannot matter."""

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.estimators.gmm.instruments import Instruments, triangular_inverse
from spldv_py.model.parameters import Parameters
from spldv_py.runtime.lazy import cached_property


class OrthogonalCoordinates:
    """Coefficients c of orthogonal regressors X, with Xc = Zδ.

    The free columns of Z are orthogonalised first, so fixing some of δ fixes the last entries of c.
    A derivative in these coordinates has a column for each free entry of c, then one for a free λ.
    """

    def __init__(
        self, instruments: Instruments, parameters: Parameters, fixed: Floats | None = None
    ) -> None:
        self.instruments, self.parameters = instruments, parameters
        self.fixed = np.full(len(parameters), np.nan) if fixed is None else fixed
        self.free = np.isnan(self.fixed)
        self.free_lambda = bool(self.free[parameters.lam])
        self.free_coefs = int(self.free[parameters.coef].sum())
        self._order = np.argsort(~self.free[parameters.coef], kind="stable")
        self._triangle = instruments.R[: instruments.k, : instruments.k]
        self._rotation = np.eye(instruments.k)
        if self.free_coefs < instruments.k:
            self._rotation, self._triangle = np.linalg.qr(self._triangle[:, self._order])

    @property
    def regressors(self) -> Floats:
        """X, in every row, whether its outcome was seen or not."""
        return self.instruments.regressors @ self._rotation

    def from_params(self, params: Floats) -> tuple[Floats, float]:
        """Return c and λ."""
        coef = self._triangle @ params[self.parameters.coef][self._order]
        return coef, float(params[self.parameters.lam])

    def to_params(self, coef: Floats, lam: float) -> Floats:
        """Return θ, with the fixed parameters exactly as they were given."""
        params = self.parameters.join(self._to_coefficients @ coef, lam)
        return np.where(self.free, params, self.fixed)

    def nearest(self, plain_coef: Floats, lam: float) -> Floats:
        """Return the θ, fixed values and all, whose index is nearest to that of a plain fit."""
        coef = self.from_params(np.nan_to_num(self.fixed))[0]
        coef[: self.free_coefs] = (plain_coef @ self._rotation)[: self.free_coefs]
        return self.to_params(coef, lam)

    @property
    def basis(self) -> Floats:
        """The derivative of the free parameters in the free coordinates."""
        whole = np.zeros((len(self.free), self.free_coefs + self.free_lambda))
        whole[self.parameters.coef, : self.free_coefs] = self._to_coefficients[:, : self.free_coefs]
        whole[self.parameters.lam, self.free_coefs :] = 1
        return whole[self.free]

    @property
    def moving(self) -> Bools:
        """Mark the free coordinates, laid out as θ is."""
        coefs = np.arange(self.instruments.k) < self.free_coefs
        return self.parameters.join(coefs, self.free_lambda) > 0

    @property
    def names(self) -> list[str]:
        """The names of the free parameters."""
        return [name for name, free in zip(self.parameters.names, self.free, strict=True) if free]

    @cached_property
    def _to_coefficients(self) -> Floats:
        return triangular_inverse(self._triangle)[np.argsort(self._order)]
