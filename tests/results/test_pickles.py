"""Results stored by earlier releases give the answers that they gave, and so do today's."""

import importlib.util
import io
import lzma
import pickle
import subprocess
import sys
import threading
from functools import cache

import cloudpickle
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from problems import DATA

import spldv_py as sp
from spldv_py.inputs.formula import scope
from spldv_py.results import pickles

FOLDER = DATA / "pickles"
STORED = {
    number: pickle.loads(lzma.decompress((FOLDER / f"format_{number}.pickle.xz").read_bytes()))
    for number in (1, 2)
}
# The formula's function was stored as bytecode, which only that version of Python runs.
FOREIGN = {"own_function"} if STORED[2]["python"] != sys.version_info[:2] else set()
EVERY_FIT = [(number, name) for number, stored in STORED.items() for name in stored["answers"]]
pytestmark = pytest.mark.filterwarnings("ignore::spldv_py.SpldvWarning")


def same(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-5, atol=1e-8)


def again(result):
    return pickle.loads(pickle.dumps(result))


@cache
def opened(number, state):
    if number == 2:
        pytest.importorskip("pandas", "3", "pandas 2 cannot read the categories that 3 stored")
    return pickle.loads(STORED[number][state])


def modules_named(result):
    modules = set()

    class Listener(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Listener(io.BytesIO(pickle.dumps(result))).load()
    return {module for module in modules if module.startswith("spldv_py")}


@pytest.mark.parametrize("state", ["used", "fresh, and stored again"])
@pytest.mark.parametrize(("number", "name"), EVERY_FIT)
def test_a_stored_fit_gives_the_answers_it_gave(number, name, state):
    fit = (
        opened(number, "used")[0][name] if state == "used" else again(opened(number, "fresh")[name])
    )
    expected = STORED[number]["answers"][name]
    assert fit.params.index[0] in str(fit.summary())
    same(fit.params, expected["tidy"][:, 0])
    same(fit.bse, expected["tidy"][:, 1])
    same(fit.predict(), expected["predict"])
    if name not in FOREIGN:
        same(fit.predict(fit._inputs.data.copy()), expected["predict"])
        same(fit.impacts(R=100).tidy().iloc[:, 0], expected["impacts"][:, 0])
        ends = fit.impacts(R=100).tidy().iloc[:, 4:]
        np.testing.assert_allclose(ends, expected["impacts"][:, 4:], 2e-3, 1e-6)


@pytest.mark.parametrize(
    ("number", "name"),
    [(1, name) for name in ("gmm", "lgmm", "ris", "ris_sem", "ris_spldv", "transition")]
    + [(2, name) for name in ("tobit", "iv", "gmm_unseen", "ordered_dynamic", "random")],
)
def test_a_stored_fit_can_be_fitted_again(number, name):
    fit = opened(number, "fresh")[name]
    assert np.isfinite(fit.vcov("bootstrap", reps=6, n_jobs=1)).all(axis=None)


@pytest.mark.parametrize(("number", "name"), EVERY_FIT)
def test_stored_impacts_keep_their_table_and_can_be_broken_down(number, name):
    fits, others = opened(number, "used")
    effects = again(others[f"impacts of {name}"])
    same(effects.tidy().iloc[:, :2], STORED[number]["answers"][name]["impacts"][:, :2])
    assert str(effects.summary())
    if name not in FOREIGN:
        same(effects.by_unit(), fits[name].impacts(R=100).by_unit())


@pytest.mark.parametrize("number", STORED)
def test_other_stored_results_open(number):
    fits, others = again(opened(number, "used"))
    assert others["delta impacts"].by_order(2).notna().all(axis=None)
    assert "Log-likelihood" in others["summary"].to_latex()
    assert others["test"].df == fits["gmm"].overid_test().df
    assert others["sample"].data.shape == (49, 2)
    assert "lambda" in str(others["study"].summary())
    assert others["prior"] == sp.Prior(coef_sd=3)
    assert len(others["dataset"].data) == 49


def test_the_results_that_format_2_added_open():
    others, texts = again(opened(2, "used")[1]), STORED[2]["texts"]
    for name in ("table", "summary", "opt", "model", "region impacts"):
        assert str(others[name]).split() == texts[name].split()
    for name in ("latent impacts", "joint impacts", "spldv impacts"):
        assert others[name].by_unit().notna().all(axis=None)
    for name in ("random", "bayes_dynamic"):
        assert (others[f"impacts of {name}"].from_unit(1003, "x1", se=True)["std_error"] > 0).any()


def test_todays_results_are_plain_records():
    spec = importlib.util.spec_from_file_location("store", FOLDER / "store.py")
    spec.loader.exec_module(store := importlib.util.module_from_spec(spec))
    fits = store.fits() | store.latent_fits()
    for name, result in (fits | store.others(fits)).items():
        # More modules mean that something is held in a container that the record does not enter.
        assert len(modules := modules_named(result)) <= 2, (name, modules)
        if name in fits:
            assert str(again(result).summary()) == str(result.summary())
            same(again(result).predict(), result.predict())


def test_a_class_is_found_wherever_it_has_moved_and_a_new_field_takes_its_default():
    summary = sp.sbinary_lgmm("CRIMED ~ INC", *sp.datasets.load_col_old()).summary()
    state = summary.__getstate__()
    (table,) = state["_tables"]
    table[pickles._NAME] = "results.report.elsewhere.Table"
    del table[pickles._FIELDS]["footer"]
    (restored := object.__new__(type(summary))).__setstate__(state)
    assert restored == summary


def test_a_pickle_opens_without_importing_the_package_first():
    script = "import lzma, pickle, sys; pickle.loads(pickle.load(lzma.open(sys.argv[1]))['fresh'])"
    subprocess.run([sys.executable, "-c", script, FOLDER / "format_1.pickle.xz"], check=True)


def test_a_pickle_from_a_later_release_asks_for_an_upgrade():
    fit = opened(1, "fresh")["lgmm"]
    state = fit.__getstate__()
    assert state["_format"] == 3
    with pytest.raises(sp.InputError, match="Upgrade spldv_py"):
        object.__new__(type(fit)).__setstate__({**state, "_format": 99})


def test_only_the_columns_that_cannot_be_pickled_are_left_out(col_old):
    data = col_old.data.assign(handle=threading.Lock(), pair=[(1, x) for x in col_old.data["CP"]])
    fit = sp.sbinary_lgmm("CRIMED ~ INC", data, col_old.listw)
    assert_frame_equal(again(fit).impacts(by="pair").tidy(), fit.impacts(by="pair").tidy())
    assert again(fit.impacts()).by_unit().shape == (49, 3)
    assert "handle" in data and "handle" in fit._inputs.data


def test_another_python_refuses_only_what_needs_the_callers_function(col_old, monkeypatch):
    def halved(values):
        return values / 2

    fit = sp.sbinary_lgmm("CRIMED ~ halved(INC) + HOVAL", *col_old)
    stored = pickle.dumps(fit)
    with monkeypatch.context() as patch:
        patch.setattr(scope, "MAGIC_NUMBER", b"else")
        abroad = pickle.loads(stored)
        assert str(abroad.summary()) == str(fit.summary())
        same(abroad.predict(), fit.predict())
        same(abroad.impacts(variables="HOVAL").total, fit.impacts(variables="HOVAL").total)
        with pytest.raises(sp.InputError, match=r"your own halved.*fit the model again"):
            abroad.predict(col_old.data)
        stored = pickle.dumps(abroad)
    same(pickle.loads(stored).predict(col_old.data), fit.predict())


def test_a_function_that_cannot_be_pickled_does_not_stop_the_fit_from_being_stored(col_old):
    lock = threading.Lock()

    def guarded(values):
        with lock:
            return values

    fit = sp.sbinary_lgmm("CRIMED ~ guarded(INC)", *col_old)
    same(again(fit).predict(), fit.predict())


# `lambda x: np.log(x) / 2`, as each version compiles it.
BYTECODE = {
    (3, 11): (
        "9700740000000000000000000000a00100000000000000000000000000000000000000007c00a601"
        "0000ab01000000000000000064017a0b00005300"
    ),
    (3, 12): (
        "9700740000000000000000006a030000000000000000000000000000000000007c00ab0100000000"
        "000064017a0b00005300"
    ),
    (3, 13): (
        "95005b00000000000000000052030000000000000000000000000000000000005500350100000000"
        "000053012d0b00002400"
    ),
}


def test_bytecode_without_a_version_is_told_from_that_of_other_pythons():
    for version, bytecode in BYTECODE.items():
        assert scope._is_well_formed(bytes.fromhex(bytecode)) == (version == sys.version_info[:2])
    assert scope._restore(cloudpickle.dumps({"f": lambda x: [abs(y) for y in x]}))["f"]([-1]) == [1]
