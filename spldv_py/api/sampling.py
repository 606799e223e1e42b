"""The options and the run that the three samplers' front ends share."""

from spldv_py.inputs.options import check_count, check_seed
from spldv_py.runtime.threads import computing
from spldv_py.samplers.chains import FEWEST_DRAWS, Posterior, Sampler, Schedule, run_chains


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
