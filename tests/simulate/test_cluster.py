"""Replications, refits and chains on a real Dask cluster, on the loopback interface."""

import os

import joblib
import pytest
from distributed import Client, LocalCluster
from problems import knn_weights, probit_sample

import spldv_py as sp

W = knn_weights(300)
DATA = probit_sample(W, lam=0.4)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0}
    where = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(**options, **where) as cluster, Client(cluster) as client:
        yield client
        client.wait_for_workers(2, timeout=120)  # closing times out while a lost worker restarts


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.filterwarnings("ignore::spldv_py.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    "job",
    [
        lambda: sp.sbinary_gmm("y ~ x1 + x2", DATA, W).vcov("bootstrap", reps=8),
        lambda: sp.sbinary_ris("y ~ x1 + x2", DATA, W).vcov("bootstrap", reps=4),
        lambda: sp.sbinary_bayes("y ~ x1 + x2", DATA, W, draws=50, burn=50, chains=2).draws,
    ],
    ids=["gmm refits", "likelihood refits", "chains"],
)
def test_the_cluster_does_the_work_and_gives_the_same_numbers(client, job):
    local, before = job(), tasks_run(client)
    with joblib.parallel_config(backend="dask"):
        remote = job()
    assert tasks_run(client) > before
    assert remote.equals(local)


def test_a_study_survives_the_loss_of_a_worker(client, tmp_path):
    weights, home, lost = W, os.getpid(), tmp_path / "lost"

    def generate(rng):
        doomed = os.getpid() != home and rng.bit_generator.seed_seq.spawn_key == (9,)
        if doomed and not lost.exists():
            lost.write_text(str(os.getpid()))
            os._exit(1)
        return sp.simulate.binary(weights, coef=[0, 1], lam=0.4, seed=rng)

    def fit(sample):
        return sp.sbinary_gmm(sample.formula, sample.data, sample.listw)

    with joblib.parallel_config(backend="dask"):
        remote = sp.monte_carlo(generate, fit, reps=20)
    assert int(lost.read_text()) not in client.run(os.getpid).values()
    assert remote.failures.empty
    assert remote.replications.equals(sp.monte_carlo(generate, fit, reps=20, n_jobs=1).replications)
