"""Results stored by earlier releases open, and give the answers that they gave then."""

import lzma
import pickle
import subprocess
import sys

import numpy as np
import pytest
from problems import DATA

import spldv_py as sp

PATH = DATA / "pickles" / "format_1.pickle.xz"
STORED = pickle.loads(lzma.decompress(PATH.read_bytes()))
pytestmark = pytest.mark.filterwarnings("ignore::spldv_py.SpldvWarning")


def same(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-5, atol=1e-8)


@pytest.fixture(scope="module", params=["fresh", "used", "stored again"])
def fits(request):
    if request.param == "used":
        return pickle.loads(STORED["used"])[0]
    fresh = pickle.loads(STORED["fresh"])
    return fresh if request.param == "fresh" else pickle.loads(pickle.dumps(fresh))


@pytest.mark.parametrize("name", STORED["answers"])
def test_a_stored_fit_gives_the_answers_it_gave(fits, name):
    fit, expected = fits[name], STORED["answers"][name]
    assert fit.params.index[0] in str(fit.summary())
    same(fit.params, expected["tidy"][:, 0])
    same(fit.bse, expected["tidy"][:, 1])
    same(fit.predict(), expected["predict"])
    same(fit.impacts().tidy().iloc[:, 0], expected["impacts"][:, 0])
    np.testing.assert_allclose(
        fit.impacts().tidy().iloc[:, 1], expected["impacts"][:, 1], 2e-3, 1e-8
    )


@pytest.mark.parametrize("name", STORED["answers"])
def test_a_stored_fit_predicts_for_new_data(fits, name):
    same(fits[name].predict(fits[name]._inputs.data.copy()), STORED["answers"][name]["predict"])


@pytest.mark.parametrize("name", ["gmm", "lgmm", "ris", "ris_sem", "ris_spldv", "transition"])
def test_a_stored_fit_can_be_fitted_again(fits, name):
    assert np.isfinite(fits[name].vcov("bootstrap", reps=6, n_jobs=1)).all(axis=None)


def test_other_stored_results_open():
    fits, others = pickle.loads(STORED["used"])
    for name, expected in STORED["answers"].items():
        effects = others[f"impacts of {name}"]
        same(effects.tidy().iloc[:, :2], expected["impacts"][:, :2])
        assert str(effects.summary())
        same(effects.by_unit(), fits[name].impacts().by_unit())
    assert others["delta impacts"].by_order(2).notna().all(axis=None)
    assert "Log-likelihood" in others["summary"].to_latex()
    assert others["test"].df == fits["gmm"].overid_test().df
    assert others["sample"].data.shape == (49, 2)
    assert "lambda" in str(others["study"].summary())
    assert others["prior"] == sp.Prior(coef_sd=3)
    assert len(others["dataset"].data) == 49


def test_fits_and_impacts_of_format_2_open():
    stored = pickle.loads(lzma.decompress(PATH.with_name("format_2.pickle.xz").read_bytes()))
    fits, others = pickle.loads(stored["used"])
    for name, expected in stored["answers"].items():
        same(fits[name].predict(), expected["predict"])
        same(fits[name].tidy().iloc[:, :2], expected["tidy"][:, :2])
        same(others[f"impacts of {name}"].by_unit(), fits[name].impacts().by_unit())


def test_a_pickle_opens_without_importing_the_package_first():
    script = "import lzma, pickle, sys; pickle.loads(pickle.load(lzma.open(sys.argv[1]))['fresh'])"
    subprocess.run([sys.executable, "-c", script, PATH], check=True)


def test_a_pickle_from_a_later_release_asks_for_an_upgrade(fits):
    state = fits["lgmm"].__getstate__()
    assert state["_format"] == 2
    with pytest.raises(sp.InputError, match="Upgrade spldv_py"):
        object.__new__(type(fits["lgmm"])).__setstate__({**state, "_format": 99})
