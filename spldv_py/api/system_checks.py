"""What `sbinary_system` checks before it samples: fixed values, and what the data can identify."""

from itertools import combinations, product

import numpy as np
from scipy.special import gammaln

from spldv_py.arrays import Bools
from spldv_py.errors import EstimateWarning, InputError, listing, warn
from spldv_py.inputs.bundle import System
from spldv_py.inputs.identification import check_dependence
from spldv_py.inputs.options import check_spatial_parameter
from spldv_py.samplers.system.parameters import lag_name
from spldv_py.samplers.system.restrictions import Restrictions
from spldv_py.samplers.system.stability import StableRegion, lag_radius
from spldv_py.spatial.filter import SpatialFilter

# A pattern of outcomes is missing for a reason if chance would leave it out less often than this.
_CHANCE = 0.001


def check_weights(system: System) -> None:
    """Refuse a term whose own weights have no links."""
    if empty := [pair for pair, W in system.pair_weights.items() if W.nnz == 0]:
        raise InputError(
            f"The pair_weights for {listing(empty)} link none of the rows in use. Give weights "
            "for this sample, or leave them out."
        )


def check_restrictions(
    system: System, fixed: Restrictions, bounds: tuple[float, float] | None
) -> None:
    """Refuse fixed values and bounds that leave nothing to sample, or no valid, stable system."""
    outcomes, spatial = system.outcomes, system.spatial
    if whole := [y for y, own in zip(outcomes, fixed.coef, strict=True) if not np.isnan(own).any()]:
        raise InputError(
            f"fixed holds every coefficient of {listing(whole)}. Leave at least one free in each "
            "equation."
        )
    fixed.require_valid()
    if not spatial.cross:
        for (m, _), W in spatial.terms.items():
            if not np.isnan(value := fixed.lam[m, m]):
                check_spatial_parameter(SpatialFilter(W), lag_name(outcomes, m, m), value, False)
    elif bounds or np.nan_to_num(fixed.lam).any():
        StableRegion(lag_radius(spatial), bounds).require_room(fixed.lam, outcomes)


def check_lags(system: System, fixed: Restrictions) -> list[str]:
    """Say which free lags the weights and regressors leave unidentified; return any warnings."""
    spatial, messages = system.spatial, []
    for m, (inputs, coef) in enumerate(zip(system.equations, fixed.coef, strict=True)):
        free = [l for k, l in spatial.terms if k == m and np.isnan(fixed.lam[m, l])]
        # The verdict depends on the weights alone, so the own lag speaks for all that share them.
        by_weights = {spatial.place[m, l]: l for l in sorted(free, key=lambda l: l == m)}
        action = "warn" if np.nan_to_num(coef).any() else "raise"
        for l in by_weights.values():
            name = lag_name(system.outcomes, m, l)
            Z = inputs.Z[:, np.isnan(coef)]
            messages.append(check_dependence(spatial.terms[m, l], Z, name, action))
    return [message for message in messages if message]


def check_implications(system: System, fixed: Restrictions) -> list[str]:
    """Warn of each pair in which one outcome implies the other, and return the warnings.

    The likelihood then rises all the way to a correlation of 1 or −1.
    """
    y, outcomes, messages = system.y, system.outcomes, []
    for m, l in combinations(range(len(y)), 2):
        missing = [(a, b) for a, b in product((1, 0), (0, 1)) if _ruled_out(y[m] == a, y[l] == b)]
        if not missing or not np.isnan(fixed.correlation[m, l]):
            continue
        (a, b), first, second = missing[0], outcomes[m], outcomes[l]
        name, end = f"corr({first},{second})", -1 if a == b else 1
        found = f"{first} = {a} implies {second} = {1 - b} in every row"
        if len(missing) == 2:
            found = (
                f"{first} and {second} are {'the same' if end == 1 else 'opposite'} in every row"
            )
        messages.append(
            f"One outcome implies another: {found}. The data then push {name} towards {end}, and "
            "only the prior holds it back. If that is so by definition, fit one outcome at a time "
            f"with sbinary_bayes. Otherwise hold the correlation, as in fixed={{{name!r}: "
            f"{0.5 * end}}}, and try several values."
        )
        warn(messages[-1], EstimateWarning)
    return messages


def _ruled_out(first: Bools, second: Bools) -> bool:
    """Whether two events never coincide, and by Fisher's exact test not by chance."""
    if (first & second).any():
        return False
    n, a, b = len(first), np.count_nonzero(first), np.count_nonzero(second)
    log_chance = gammaln(n - a + 1) + gammaln(n - b + 1) - gammaln(n + 1) - gammaln(n - a - b + 1)
    return bool(log_chance < np.log(_CHANCE))
