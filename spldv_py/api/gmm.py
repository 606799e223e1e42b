"""`sbinary_gmm`: the spatial-lag probit or logit by one- or two-step GMM."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError, InputError, listing
from spldv_py.estimators.gmm.estimate import MAXITER, GMMSettings, default_start, estimate_gmm
from spldv_py.estimators.gmm.instruments import (
    OrthogonalCoordinates,
    build_instruments,
    centred_alternative,
    check_order,
)
from spldv_py.estimators.gmm.pilot import piloted
from spldv_py.estimators.plain import fit_plain
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.identification import check_dependence
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_fixed,
    check_flag,
    check_number,
    check_spatial_parameter,
    check_start,
    checked_keywords,
    held_values,
    row_options,
    with_values,
)
from spldv_py.inputs.prepare import prepare
from spldv_py.model.links import LINKS
from spldv_py.model.parameters import Parameters
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.gmm import GMMFit
from spldv_py.runtime.threads import computing
from spldv_py.spatial.filter import SpatialFilter

_LARGEST_TERM = 1e10


@checked_keywords
def sbinary_gmm(
    formula: str,
    data: Any,
    listw: Any,
    *,
    nins: int = 2,
    center_instruments: bool = False,
    link: Literal["probit", "logit"] = "probit",
    winitial: Literal["optimal", "identity"] = "optimal",
    s_matrix: Literal["robust", "iid"] = "robust",
    type: Literal["onestep", "twostep"] = "onestep",
    gradient: bool = True,
    start: Sequence[float] | Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    cons_opt: bool = False,
    approximation: bool = False,
    pw: int = 5,
    verbose: bool = False,
    print_init: bool = False,
    tol_solve: float = 1e-14,
    maxiter: int = MAXITER,
    tol: float = 1e-6,
    unit: Hashable | Sequence[Hashable] | None = None,
    time: Hashable | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> GMMFit:
    """Fit a spatial-lag probit or logit by the generalised method of moments.

    The model is y* = λWy* + Xβ + WXγ + ε, with y = 1 where y* > 0. The estimate makes the
    generalised residuals as nearly uncorrelated as possible with the instruments.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``, or ``"y ~ x1 + x2 | x1"`` to add the spatial lag of x1.
    data : DataFrame
        One row per unit, or per unit and period.
    listw : weights
        libpysal weights, a sparse or dense matrix, or the path of a weights file.
    nins : int
        The instruments are the regressors Z and their lags WZ, ..., up to this power of W.
    center_instruments : bool
        Lag each regressor less its mean. With islands, or weights that are not row-standardised,
        the estimate otherwise depends on the regressors' origin, as R's does.
    link : {"probit", "logit"}
        Normal or logistic errors.
    winitial : {"optimal", "identity"}
        The first step's weighting: (H′H/n)⁻¹, or I, which depends on the regressors' units.
    s_matrix : {"robust", "iid"}
        Estimate the variance of each residual from the model, or by its square.
    type : {"onestep", "twostep"}
        Whether to fit again, weighting by the inverse variance of the moments.
    gradient : bool
        False searches with numerical derivatives, as a check on the exact ones.
    start : sequence or mapping, optional
        Starting values, in order or by name. By default, the fit without spatial dependence
        and the correlation of y with Wy, or in a large sample a fit to a tenth of the map.
    fixed : mapping, optional
        Parameters to hold at given values, such as ``{"lambda": 0}``. The instruments stay the
        same, so each adds a degree of freedom to Hansen's J.
    cons_opt : bool
        Keep λ inside its admissible interval.
    approximation : bool
        Replace (I − λW)⁻¹ by its power series.
    pw : int
        The last power in that series.
    verbose, print_init : bool
        Print each iteration; print the starting values.
    tol_solve : float
        The reciprocal condition number below which the covariance counts as singular.
    maxiter : int
        The most changes of λ in each step. Zero evaluates the model at ``start``.
    tol : float
        Stop when a step would change the index by less than this, in Euclidean norm. The
        default leaves the estimate within about 1e-5 standard errors of the minimum.
    unit, time : str, optional
        The columns of unit ids and of periods. With both, the periods are pooled.
        An id may be made of several columns, as in ``unit=["school", "pupil"]``.
    align : {"auto", "index", "position"}
        How rows are matched to the weights when ``unit`` is not given.
    style : {None, "W", "B", "raw", "equal", "C", "U", "S", "minmax", "spectral"}
        How to scale the weights, as for `read_weights`.
    subset : mask or str, optional
        The rows to use, or a query that selects them.
    na_action : {"raise", "omit", "latent"}
        What to do with rows that have a missing value. With "latent", a row whose outcome is
        missing stays a neighbour, and leaves only the moments.
    n_jobs : int, optional
        Threads to use; by default every core. It never changes the result.
    progress : bool, optional
        Show a progress bar; by default only for long work in a terminal or notebook.

    Returns
    -------
    GMMFit
        Its ``vcov``, ``summary``, ``tidy`` and ``conf_int`` take a ``vce``:

        - ``"robust"``: R's default, a sandwich that treats the units as independent.
        - ``"efficient"``: the same assumption, for two-step fits only.
        - ``"spatial"``: the sandwich that allows for dependence (``reps``, ``seed``).
        - ``"bootstrap"``: refits to simulated outcomes (``reps``, ``seed``, ``n_jobs``).
        - ``"ml"``: the likelihood's inverse information, for the probit only
          (``method="bhhh"`` with ``R`` and ``seed``, or ``"hessian"``).

    Raises
    ------
    InputError
        If the formula, data, weights or an option cannot be used, or instruments are too few.
    EstimationError
        If the moments do not determine the parameters.

    See Also
    --------
    sbinary_lgmm : The linearised estimator, for weak dependence.
    sbinary_ris : Maximum likelihood, which is more precise if the errors are normal.

    Notes
    -----
    With G for the link's distribution, ``s_matrix="robust"`` takes the variance of the moments as S
    = H′ diag(w) H/n with w = G′²/(G(1 − G)), and ``"iid"`` takes w as the squared residual. For the
    Jacobian D of the moments g and the weighting Ψ, ``vce="efficient"`` is (D′ΨD)⁻¹/n.
    ``vce="spatial"`` estimates S from ``reps=1000`` outcomes simulated from the fit, at one solve
    each, and its noise is 1/√(2 reps) of each error. ``vce="ml"`` describes maximum likelihood, so
    it understates GMM's error.

    With ``na_action="latent"``, n counts the outcomes that were seen, and simulated errors and the
    bootstrap hide the same rows. A fixed parameter has no variance under any ``vce``, and does not
    count in ``df_resid``.

    The fit warns in these cases, among others:

    - Centring the instruments would move λ by more than a standard error. With row-standardised
      weights and no islands it changes nothing, unless ``winitial="identity"`` or the model has no
      intercept.
    - The instruments are weak: the regressors are jointly insignificant at 5% in the ordinary fit,
      or the standard error of λ exceeds its whole range.
    - λ is within 0.5% of a bound, which suggests a missing regressor or trend. ``cons_opt`` keeps
      it 0.1% inside.
    - λ is past 90% of its bound, and the slopes' joint z-score is under 6. They can then grow
      together, and all errors are too small.
    - The search did not converge. In a small sample with strong dependence the objective can fall
      as the coefficients grow without limit. With ``winitial="identity"``, a regressor in large
      units dominates it.

    References
    ----------
    Pinkse, J. and Slade, M. E. (1998). Contracting in space: an application of spatial
    statistics to discrete-choice models. *Journal of Econometrics* 85, 125-154.

    Piras, G. and Sarrias, M. (2023). One or two-step? Evaluating GMM efficiency for spatial
    binary probit models. *Journal of Choice Modelling* 48, 100432.

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> fit = sp.sbinary_gmm("CRIMED ~ INC + HOVAL", data, listw, type="twostep")
    >>> fit.params.round(3).to_dict()
    {'Intercept': 3.165, 'INC': -0.179, 'HOVAL': -0.02, 'lambda': 0.501}
    """
    rows = row_options(locals())
    options = {
        "nins": check_count("nins", nins),
        "center_instruments": check_flag("center_instruments", center_instruments),
        "winitial": check_choice("winitial", winitial, ("optimal", "identity")),
        "s_matrix": check_choice("s_matrix", s_matrix, ("robust", "iid")),
        "type": check_choice("type", type, ("onestep", "twostep")),
        "gradient": check_flag("gradient", gradient),
        "cons_opt": check_flag("cons_opt", cons_opt),
        "approximation": check_flag("approximation", approximation),
        "pw": check_count("pw", pw),
        "tol_solve": check_number("tol_solve", tol_solve, 0, 1),
        "maxiter": check_count("maxiter", maxiter, least=0),
        "tol": check_number("tol", tol, 0),
    }
    spec = Specification("SAR", check_choice("link", link, LINKS), options)
    observe = _print_iteration if check_flag("verbose", verbose) else None
    check_flag("print_init", print_init)
    with computing("GMM", n_jobs, progress, unit="pass"):
        inputs = prepare(formula, data, listw, reserved=("lambda",), latent=True, **rows)
        return fit_gmm(inputs, spec, fixed, start, print_init, observe)


def fit_gmm(
    inputs: Inputs,
    spec: Specification,
    fixed: object,
    start: object = None,
    print_init: bool = False,
    observe: Any = None,
) -> GMMFit:
    """Estimate the model for checked inputs and options."""
    spatial, settings = SpatialFilter.shared(inputs.W, simulated=False), _settings(spec)
    lag = inputs.dependence("SAR", spatial)
    parameters = inputs.parameters(lag)
    held = _checked_fixed(fixed, inputs, parameters, spatial)
    coordinates, alternative, caution = instrumented(inputs, spec, parameters, held)
    rows = coordinates.instruments.rows
    plain = fit_plain(inputs.y[rows], coordinates.instruments.regressors[rows], settings.link)
    given = _checked_start(start, inputs, coordinates, spatial, settings)
    first = np.where(np.isnan(given), default_start(inputs.y, plain, coordinates, spatial), given)
    if np.isnan(given[coordinates.free]).all():
        first = piloted(inputs.y, coordinates, spatial, settings, first)
    if print_init:
        print("Starting values:", with_values(parameters.names, first))
    estimate = estimate_gmm(inputs.y, coordinates, spatial, settings, first, observe, alternative)
    spec = replace(spec, options={**spec.options, "fixed": held_values(parameters.names, held)})
    return GMMFit(inputs, spec, estimate, lag, coordinates, settings, plain, caution)


def instrumented(
    inputs: Inputs, spec: Specification, parameters: Parameters, fixed: Floats | None = None
) -> tuple[OrthogonalCoordinates, Floats | None, str | None]:
    """Build the instruments, and check that they and the weights identify the free parameters.

    Also return the centred instruments, if they may give another λ, and any warning given.
    """
    Z, W, intercept, centred = inputs.Z, inputs.W, inputs.intercept, spec.center_instruments
    instruments = build_instruments(Z, W, inputs.names, intercept, spec.nins, centred, inputs.seen)
    coordinates = OrthogonalCoordinates(instruments, parameters, fixed)
    alternative = caution = None
    if coordinates.free_lambda:
        # A coefficient that is held away from zero sets the scale, which λ alone could change.
        action = "warn" if np.nan_to_num(coordinates.fixed).any() else "raise"
        free = Z if fixed is None else Z[:, coordinates.free[parameters.coef]]
        caution = check_dependence(W, free, "lambda", action) if free.size else None
    check_order(instruments, len(coordinates.names), intercept)
    if coordinates.free_lambda and not centred and spec.options.get("maxiter") != 0:
        alternative = centred_alternative(instruments, W, intercept, spec.nins)
    return coordinates, alternative, caution


def _settings(spec: Specification) -> GMMSettings:
    return GMMSettings(
        link=LINKS[spec.link],
        two_step=spec.type == "twostep",
        identity_first=spec.winitial == "identity",
        iid=spec.s_matrix == "iid",
        constrained=spec.cons_opt,
        pw=spec.pw if spec.approximation else None,
        analytic=spec.gradient,
        maxiter=spec.maxiter,
        tol=spec.tol,
    )


def _checked_fixed(
    fixed: object, inputs: Inputs, parameters: Parameters, spatial: SpatialFilter
) -> Floats:
    held = check_fixed(fixed, parameters.names)
    _check_size("fixed", held, inputs, parameters, spatial)
    if not np.isnan(lam := float(held[parameters.lam])):
        check_spatial_parameter(spatial, "lambda", lam, free=False)
    return held


def _check_size(
    option: str, values: Floats, inputs: Inputs, parameters: Parameters, spatial: SpatialFilter
) -> None:
    if np.isnan(values).all():
        return
    sizes = parameters.join(np.abs(inputs.Z).max(axis=0), 1 / spatial.safe_bounds[1])
    if (absurd := np.abs(values) > _LARGEST_TERM / sizes).any():
        raise InputError(
            f"{option} is too large to compute with for "
            f"{listing(np.array(parameters.names)[absurd])}. Give values of the size that you "
            f"expect the estimates to have, or leave {option} out."
        )


def _checked_start(
    start: object,
    inputs: Inputs,
    coordinates: OrthogonalCoordinates,
    spatial: SpatialFilter,
    settings: GMMSettings,
) -> Floats:
    parameters = coordinates.parameters
    given = np.where(coordinates.free, check_start(start, parameters.names), np.nan)
    _check_size("start", given, inputs, parameters, spatial)
    if np.isnan(lam := float(given[parameters.lam])) or spatial.admits(lam):
        return given
    low, high = spatial.bounds
    where = f"start has lambda = {lam:g}, outside the admissible interval ({low:.4g}, {high:.4g})"
    if settings.constrained:
        raise InputError(f"{where} to which cons_opt=True holds it. Start inside.")
    if settings.pw is None:
        try:
            spatial.factor(lam)
        except EstimationError:
            raise InputError(f"{where}, and I - lambda W is singular. Start inside.") from None
    return given


def _print_iteration(step: int, iteration: int, lam: float, objective: float) -> None:
    print(f"GMM step {step}, iteration {iteration}: lambda = {lam:.8f}, J = {objective:.10g}")
