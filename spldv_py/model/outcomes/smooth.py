"""Outcomes that have a probability at every y*. That probability is all their sites need."""

from abc import ABC

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.model.measurement import SmoothMeasurement
from spldv_py.model.outcomes.base import Outcome
from spldv_py.model.terms.deviation import ErrorDeviation

# Each row's integral takes so many even steps, over the range outside which its integrand is below
# exp(−depth) of its peak. The trapezoidal rule converges exponentially there.
_NODES, _DEPTH, _MOST_ROUNDS = 201, 36.0, 30
# A deviation of y* that stands for zero: it changes no probability's first twelve digits.
NO_DEVIATION = 1e-7


class Smooth(Outcome, ABC):
    """Its first parameter is σ, which may be zero."""

    blocks = ErrorDeviation.blocks
    terms = (ErrorDeviation(),)
    measurement = SmoothMeasurement
    has_scale = True

    def log_probability(self, y: Floats, latent: Floats, further: Floats) -> Floats:
        """Return log p(y | y*), which must be concave in y*. ``latent`` is (nodes, n)."""
        raise NotImplementedError

    def tilted(self, y: Floats, centre: Floats, precision: Floats, further: Floats) -> Floats:
        """Return the moments that `Tilted` takes. ``further`` are its parameters after σ.

        An outcome gives `log_probability`, or else replaces this quadrature by something faster.
        """
        ends, rows = np.outer([-12.0, 12.0], np.ones(len(y))), np.arange(len(y))
        for _ in range(_MOST_ROUNDS):
            z = np.linspace(ends[0], ends[1], _NODES)
            with np.errstate(all="ignore"):
                own = self.log_probability(y, centre + z / np.sqrt(precision), further)
            logs = np.where(np.isnan(y), 0, own) - z**2 / 2
            inside = logs > (peak := logs.max(axis=0)) - _DEPTH
            is_cut = inside[0] | inside[-1]
            if (is_done := ~is_cut & (inside.mean(axis=0) > 0.5)).all():
                break
            # Close in on the mass, or reach further for it.
            first, last = z[inside.argmax(axis=0), rows], z[-1 - inside[::-1].argmax(axis=0), rows]
            margin = np.where(is_cut, z[-1], z[1]) - z[0]
            ends = np.where(is_done, ends, [first - margin, last + margin])
        else:
            raise EstimationError("An outcome has no probability near its latent value's mean.")
        weights = np.exp(logs - peak)
        log_mass = peak + np.log(weights.sum(axis=0) * (z[1] - z[0]) / np.sqrt(2 * np.pi))
        mean = np.average(z, 0, weights)
        second, third, fourth = (np.average((z - mean) ** k, 0, weights) for k in (2, 3, 4))
        return np.array([log_mass, mean, second, third / second**1.5, fourth / second**2 - 3])

    def moments(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return `tilted` for a normal y* with this mean and deviation."""
        precision = np.maximum(np.abs(sd), NO_DEVIATION) ** -2.0
        return self.tilted(y, np.ascontiguousarray(mean), precision, values[1:])

    def log_density(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return each outcome's log probability."""
        return self.moments(y, mean, sd, values)[0]

    def residual(self, y: Floats, mean: Floats, sd: Floats, values: Floats) -> Floats:
        """Return the slope of `log_density` in the mean, since σ may be zero."""
        return self.moments(y, mean, sd, values)[1] / np.maximum(sd, NO_DEVIATION)
