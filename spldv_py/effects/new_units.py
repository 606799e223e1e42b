"""Carry what a panel fit learnt about each unit over to new data."""

from dataclasses import replace

import numpy as np

from spldv_py.arrays import Ints
from spldv_py.effects.uncertainty import ParameterDraws
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.ids import locate
from spldv_py.inputs.unit_means import unit_means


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
