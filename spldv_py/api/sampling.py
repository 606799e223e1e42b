"""The options, the run and the check of the prior that the three samplers' front ends share."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from spldv_py.arrays import Floats
from spldv_py.errors import EstimateWarning, listing, warn
from spldv_py.estimators.plain import separated_levels
from spldv_py.inputs.options import check_count, check_seed
from spldv_py.runtime.threads import computing
from spldv_py.samplers.chains import FEWEST_DRAWS, Posterior, Sampler, Schedule, run_chains
from spldv_py.samplers.diagnostics import sensitivity
from spldv_py.samplers.prior import LogPrior, row_weights, sets_covariance

# Past this sensitivity the prior supplies most of the precision, or moves the estimate by half a
# standard deviation, which costs a 95% interval three points of its coverage.
_DECISIVE = 0.5
# Under separation the data bound a coefficient on one side at most, so less is enough.
_DECISIVE_IF_SEPARATED = 0.2


def check_schedule(
    draws: object, burn: object, thin: object, chains: object, seed: object
) -> Schedule:
    """Check the options that say how long to sample."""
    schedule = Schedule(
        draws=check_count("draws", draws, least=FEWEST_DRAWS),
        burn=check_count("burn", burn, least=0),
        thin=check_count("thin", thin),
        chains=check_count("chains", chains),
        seed=check_seed(seed),
    )
    schedule.require_room(parameters=2)  # about the fewest, so as to refuse before any set-up
    return schedule


def sample(
    sampler: Sampler, schedule: Schedule, label: str, n_jobs: int | None, progress: bool | None
) -> Posterior:
    """Run the chains under a progress bar."""
    with computing(label, n_jobs, progress, schedule.iterations, "it"):
        return run_chains(sampler, schedule, n_jobs)


def separation(y: Floats, Z: Floats) -> Floats:
    """Return a column for each level that separates the outcomes, as `DefaultPrior` takes them."""
    return separated_levels(y, Z * row_weights(Z)[:, None])


class PriorVerdict(NamedTuple):
    """The warning that was given, if any, and a row for the summary, if any."""

    cautions: list[str]
    facts: list[tuple[str, str]]


def judge_prior(
    posterior: Posterior,
    names: Sequence[str],
    log_prior: LogPrior,
    prior: object,
    separated: bool,
    explained: Collection[str] = (),
) -> PriorVerdict:
    """Warn of the parameters that the prior decides, but for those already ``explained``.

    No prior on a variance is neutral near zero, so where a default one matters that is only stated.
    """

    def decided(log_density: Floats, least: float) -> str:
        found = sensitivity(posterior.draws, log_density, least).items()
        named = [f"{names[j]} ({rate:.2f})" for j, rate in found if names[j] not in explained]
        # A spatial parameter is named first, or a factor's levels would crowd it out.
        return listing(sorted(named, key=lambda name: not ("lambda" in name or "rho" in name)))

    verdict, judged = PriorVerdict([], []), log_prior.coefficients
    if sets_covariance(prior):
        judged = judged + log_prior.covariance
    elif found := decided(log_prior.covariance, _DECISIVE):
        verdict.facts.append(("Sensitive to their prior", found))
    if found := decided(judged, _DECISIVE_IF_SEPARATED if separated else _DECISIVE):
        if separated:
            cause = "There is separation: some terms predict all their outcomes perfectly. "
            remedy = "Remove the terms, merge rare levels, or report the prior with the results."
        elif prior is None:
            cause, remedy = "", "Simplify the formula, or pass a wider prior=Prior(coef_sd=...)."
        else:
            cause, remedy = "", "Widen the prior or leave it out, or report it with the results."
        verdict.cautions.append(
            f"{cause}The prior has a large say in {found}. Each number is the prior's "
            "share of the precision, or its pull in standard deviations, whichever is the larger. "
            f"{remedy}"
        )
        warn(verdict.cautions[0], EstimateWarning)
    return verdict
