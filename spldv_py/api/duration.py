"""`sduration`: time until adoption, by the spatial duration model of Čížek, Lei and Ligthart."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, Literal

import numpy as np

from spldv_py.api.sampling import check_schedule, judge_prior, sample, separation
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.identification import check_rank, unexplained
from spldv_py.inputs.options import check_choice, checked_keywords, row_options
from spldv_py.inputs.panel.baseline import Baseline
from spldv_py.inputs.panel.locations import (
    METRICS,
    Locations,
    check_coords,
    frailty_groups,
    unit_points,
)
from spldv_py.inputs.panel.risk_set import prepare_risk_set
from spldv_py.inputs.tables import find_column
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.duration import DurationFit
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import computing, worker_count
from spldv_py.samplers.duration.model import Frailties, HazardModel, range_prior
from spldv_py.samplers.duration.sampler import DurationSampler
from spldv_py.samplers.prior import (
    DefaultPrior,
    Prior,
    check_prior,
    coefficient_prior,
    variance_prior,
)

_PAPER = Prior(coef_mean=0, coef_sd=1, variance_shape=1.5, variance_scale=1.5)
_PRIOR_FIELDS = {
    None: ["coef"],
    "iid": ["coef", "variance"],
    "spatial": ["coef", "variance", "range"],
}
# One spell a unit says little about a frailty's variance, so the prior must bound it on both sides.
_VARIANCE_SHAPE, _VARIANCE_SCALE = 1.0, 0.25


@checked_keywords
def sduration(
    formula: str,
    data: Any,
    listw: Any,
    *,
    unit: Hashable | Sequence[Hashable],
    time: Hashable,
    breaks: Sequence[Any] = (),
    region: Hashable = None,
    frailty: Literal["auto", "iid", "spatial"] | None = "auto",
    frailty_by: Hashable = None,
    coords: Sequence[Hashable] | None = None,
    metric: Literal["euclidean", "haversine"] = "euclidean",
    copycat: bool = True,
    x_lag: int = 0,
    y_lag: int = 1,
    adopted_before: Collection[Hashable] = (),
    likelihood: Literal["cloglog", "poisson"] = "cloglog",
    prior: Prior | Literal["paper"] | None = None,
    draws: int = 1000,
    burn: int = 1000,
    thin: int = 1,
    chains: int = 4,
    seed: int | np.random.Generator = 0,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DurationFit:
    """Fit a proportional-hazards model for the time until each unit adopts, by MCMC.

    The log hazard is the sum of a baseline, the regressors' index, ``lag_adopted`` times the
    weight on neighbours that have adopted, and the unit's frailty.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``, or ``"y ~ x1 + x2 | x1"`` to add the spatial lag of x1. The baseline
        takes the place of the intercept.
    data : DataFrame
        One row per unit and period. After adoption the response stays 1, or the rows stop. A unit
        whose last row has a 0 is censored there.
    listw : weights or None
        Weights among all units, or a mapping from period to weights. None will do with
        ``copycat=False`` and no spatial lag in the formula.
    unit, time : str
        The columns of unit ids and of periods.
    breaks : sequence
        Values of ``time`` after which the baseline hazard changes.
    region : str, optional
        A column whose groups each have their own baseline.
    frailty : {"auto", None, "iid", "spatial"}
        Normal unit effects with variance ``sigma2_unit``: none, independent, or with correlation
        exp(−distance / ``range``). "auto" is "spatial" given ``coords``, and otherwise "iid".
        Beyond 250 locations, spatial frailties follow Vecchia's sparse approximation.
    frailty_by : str, optional
        A column, constant within a unit, whose groups each share one frailty. A spatial frailty
        lies at the centre of its group's units.
    coords : (str, str), optional
        The columns that locate each unit. Units at the same point share a spatial frailty. Other
        frailties ignore them, and the summary says so.
    metric : {"euclidean", "haversine"}
        For "haversine", ``coords`` are longitude and latitude in degrees, and distances are km.
    copycat : bool
        Include ``lag_adopted``.
    x_lag, y_lag : int
        The periods by which the regressors, and the neighbours' adoptions, precede the hazard.
        The first ``x_lag`` periods only supply lags.
    adopted_before : collection
        Units that adopted before the sample began. They are never at risk.
    likelihood : {"cloglog", "poisson"}
        "cloglog" is exact when only the period of adoption is known. "poisson" is the paper's.
    prior : Prior or "paper", optional
        By default weakly informative, and scaled to the data.
    draws, burn, thin, chains, seed
        As for `sbinary_bayes`.
    align, style, subset, na_action, n_jobs, progress
        As for `sbinary_ris`.

    Returns
    -------
    DurationFit
        A Bayesian fit whose ``impacts()`` are hazard ratios, and whose ``unit_effects`` are the
        frailties. It also has ``survival()``, ``plot_survival()`` and ``waic()``.

    Raises
    ------
    InputError
        If an option, the panel or the weights cannot be used, or a response returns from 1 to 0.
    SizeError
        If the model would not fit in memory.

    See Also
    --------
    sbinary_transition : Adoption when neighbours influence each other within a period.
    expand_durations : Make the long panel from one row per unit.

    Notes
    -----
    Each of ``breaks`` is the last period of its piece: ``[1990, 2000]`` gives up to 1990, 1991 to
    2000, and later. With dates, ``"2006"`` or ``"2006-12"`` covers the whole year or month. A piece
    without events gives a warning, since the prior sets its level. A piece with no unit at risk
    warns too, and gets no parameter. A unit may change its ``region``.

    ``coords`` are constant within a unit. For ``"haversine"`` longitude comes first, unless the
    columns' names say otherwise. ``y_lag=0`` gives a warning, since neighbours that adopt together
    then explain each other.

    WAIC integrates out a unit's own frailty, given the others, since a frailty fitted to one spell
    would predict that spell too well. A frailty that it shares counts as known from the other
    members, and the neighbours' adoptions count as given. WAIC uses up to 1,000 evenly spaced
    draws, and fewer beyond 5,000 units. So do the predictions and survival curves of a fit with
    frailties or with very many rows.

    References
    ----------
    Čížek, P., Lei, J. and Ligthart, J. E. (2012). The determinants of VAT introduction: a spatial
    duration analysis. CentER Discussion Paper 2012-071, Tilburg University.

    Vecchia, A. V. (1988). Estimation and model identification for continuous spatial processes.
    Journal of the Royal Statistical Society B 50, 297–312.

    Examples
    --------
    >>> import spldv_py as sp
    >>> listw = sp.datasets.load_col_old().listw
    >>> sample = sp.simulate.duration(listw, periods=20, coef=[0.8])
    >>> fit = sp.sduration(sample.formula, sample.data, listw, unit="unit", time="time")
    >>> list(fit.params.index)
    ['x1', 'lag_adopted', 'log_hazard[1]', 'sigma2_unit']
    """
    rows = row_options(locals())
    schedule = check_schedule(draws, burn, thin, chains, seed)
    check_choice("metric", metric, METRICS)
    columns = check_coords(coords, metric)
    kind = _check_frailty(frailty, frailty_by, columns)
    cloglog = check_choice("likelihood", likelihood, ("cloglog", "poisson")) == "cloglog"
    beliefs = check_prior(prior, _PAPER, _PRIOR_FIELDS[kind])
    also_used = [x for x in (region, frailty_by) if x is not None]
    also_used += columns if kind == "spatial" else ()
    with computing("Preparing the sampler", n_jobs, progress):
        inputs = prepare_risk_set(
            formula, data, listw, adopted_before=adopted_before, x_lag=x_lag, y_lag=y_lag,
            copycat=copycat, intercept=False, also_used=also_used, optional_weights=True,
            reserved=("sigma2_unit", "range"), separation="allow", **rows,
        )  # fmt: skip
        baseline = Baseline.of(inputs, breaks, region)
        locations = _locate(inputs, kind, columns, metric, frailty_by)
        frailties = _frailties(inputs, locations, frailty_by, beliefs) if kind else None
        model = _hazard_model(inputs, baseline, frailties, beliefs, cloglog)
        names = [*inputs.names, *baseline.names, *(frailties.names if frailties else ())]
        schedule.require_room(len(names))
        sampler = DurationSampler.prepare(model, min(worker_count(), schedule.chains))
    posterior = sample(sampler, schedule, "Sampling", n_jobs, progress)
    options = {
        "frailty": kind, "likelihood": likelihood, "breaks": baseline.breaks, "region": region,
        "coords": columns or None, "metric": metric, "copycat": bool(copycat), "x_lag": int(x_lag),
        "y_lag": int(y_lag), "prior": prior, "frailty_by": frailty_by, **schedule.counts,
    }  # fmt: skip
    spec = Specification("duration", "cloglog" if cloglog else "log", options)
    doubts, unbounded = _doubts(inputs, baseline, spec)
    separated, log_prior = separation(model.y, model.Z).size > 0, model.log_prior(posterior.flat)
    verdict = judge_prior(posterior, names, log_prior, prior, separated, explained=unbounded)
    facts = model.priors + verdict.facts
    fit = DurationFit(inputs, spec, names, posterior, facts, baseline, locations)
    fit._warnings += verdict.cautions
    fit._warn_of(*doubts, *_absorbed(model, frailty_by))
    return fit


def _check_frailty(frailty: object, by: Hashable, coords: tuple[Hashable, ...]) -> str | None:
    kind = check_choice("frailty", frailty, ("auto", None, "iid", "spatial"))
    if kind == "spatial" and not coords:
        raise InputError(
            'frailty="spatial" needs the units\' locations. Name their two columns with coords=.'
        )
    if kind is None and by is not None:
        raise InputError(
            "frailty_by says which units share a frailty, and frailty=None leaves frailties out. "
            "Drop one of the two."
        )
    return ("spatial" if coords else "iid") if kind == "auto" else kind


def _locate(
    inputs: Inputs, kind: str | None, coords: tuple[Hashable, ...], metric: str, by: Hashable
) -> Locations | None:
    for name in coords:
        find_column(inputs.data, name)
    if by is not None and len(frailty_groups(inputs, by)[1]) < 2:
        raise InputError(
            f"Every unit at risk has the same {by}, so they would share one frailty. Check that "
            "column, or drop frailty_by."
        )
    if kind != "spatial":
        return None
    locations = Locations.of(unit_points(inputs, coords, metric, by), metric)
    if len(locations.points) < 2:
        raise InputError(
            f"Every unit at risk has the same {listing(coords)}, so they would share one frailty. "
            'Check those columns, or use frailty="iid".'
        )
    return locations


def _frailties(
    inputs: Inputs, locations: Locations | None, by: Hashable, prior: Prior
) -> Frailties:
    variance = variance_prior(prior, _VARIANCE_SHAPE, _VARIANCE_SCALE)
    if locations is None:
        return Frailties(frailty_groups(inputs, by)[0], variance)
    distance = locations.neighbourhoods() if locations.sparse else locations.distances()
    phi_prior = range_prior(prior, locations.widest(), paper=prior is _PAPER)
    return Frailties(locations.site, variance, distance, phi_prior)


def _hazard_model(
    inputs: Inputs, baseline: Baseline, frailties: Frailties | None, prior: Prior, cloglog: bool
) -> HazardModel:
    assert inputs.panel is not None
    (n, k), pieces = inputs.Z.shape, len(baseline.fitted)
    require_memory(
        32 * n * (k + pieces),
        f"A baseline of {pieces:,} pieces on {n:,} rows at risk",
        "Use fewer breaks or regions.",
    )
    indicators = baseline.indicators(inputs)
    if pieces > 1:
        # The indicators span the constant, so centring changes no rank and keeps more digits.
        centred = inputs.Z - inputs.Z.mean(axis=0)
        check_rank(np.column_stack([indicators, centred]), [*baseline.names, *inputs.names])
    Z = np.column_stack([inputs.Z, indicators])
    coefficients = coefficient_prior(prior, DefaultPrior.of(Z), [*inputs.names, *baseline.names])
    return HazardModel(inputs.y, Z, inputs.panel.unit, cloglog, coefficients, frailties)


def _absorbed(model: HazardModel, by: Hashable) -> list[str]:
    """Say so if the regressors and the baseline already give each group a level of its own."""
    if by is None or model.sites > model.Z.shape[1]:
        return []
    if np.abs(unexplained(np.eye(model.sites)[model.site], model.Z)).max() > 1e-6:
        return []
    return [
        f"The baseline and the regressors already give each {by} its own level, so the prior sets "
        f"the frailties and sigma2_unit. Drop frailty_by, or the region or terms that follow {by}."
    ]


def _doubts(inputs: Inputs, baseline: Baseline, spec: Specification) -> tuple[list[str], list[str]]:
    """Return what the reader of the estimates must know, and the pieces that the prior sets."""
    piece, names = baseline.pieces(inputs), np.array(baseline.names)
    share = np.bincount(piece, inputs.y) / np.bincount(piece)
    merge = "Merge pieces, by changing breaks or region."
    doubts = []
    if (empty := names[share == 0]).size:
        doubts.append(
            f"The baseline has no events in {listing(empty)}, so the data give only an upper "
            f"limit there and the prior sets the estimate. {merge}"
        )
    if (full := names[share == 1]).size and spec.likelihood == "cloglog":
        doubts.append(
            f"Every row at risk is an adoption in {listing(full)}, so the data give only a lower "
            f"limit there and the prior sets the estimate. {merge}"
        )
    if baseline.unused:
        doubts.append(
            f"The baseline has no events and no unit at risk in {listing(baseline.unused)}, which "
            f"is left out. Breaks are values of {inputs.origin.options.time}. {merge}"
        )
    if spec.copycat and spec.y_lag == 0:
        doubts.append(
            "With y_lag=0 neighbours that adopt in the same period explain each other. The "
            "likelihood ignores that simultaneity, which biases lag_adopted. Use y_lag=1 or more."
        )
    return doubts, [*empty, *full]
