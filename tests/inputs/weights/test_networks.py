"""Tables of nominations, stacked networks, and ids made of several columns."""

import pickle

import libpysal
import networkx
import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights, probit_sample
from scipy import sparse

import spldv_py as sp
from spldv_py.inputs.prepare import prepare

pytestmark = pytest.mark.filterwarnings("ignore::spldv_py.errors.ConvergenceWarning")

SURVEY = pd.DataFrame(
    {
        "pupil": [11, 12, 13, 14, 15, 16],
        "friend1": [12, 11, np.nan, 16, 11, 13],
        "friend2": [14, 15, np.nan, np.nan, 13, 12],
    }
)
NAMED = np.zeros((6, 6))
NAMED[[0, 0, 1, 1, 4, 4, 5, 5, 3], [1, 3, 0, 4, 0, 2, 2, 1, 5]] = [0.5] * 8 + [1]

BLOCKS = {"north": knn_weights(40, k=3), "south": knn_weights(50, k=4), "west": knn_weights(30)}
WHOLE = sparse.csr_array(sparse.block_diag(list(BLOCKS.values())))
PUPILS = probit_sample(WHOLE, lam=0.3).assign(
    school=np.repeat(list(BLOCKS), [40, 50, 30]), pupil=np.r_[1:41, 1:51, 1:31]
)
ORDER = np.random.default_rng(0).permutation(120)
UNIT = ["school", "pupil"]


def labelled(matrix):
    ids = range(1, matrix.shape[0] + 1)
    return pd.DataFrame(matrix.toarray(), ids, ids).rename_axis("pupil")


STACKED = sp.stack_weights({school: labelled(block) for school, block in BLOCKS.items()})


def test_nominations_in_frames_and_files(tmp_path):
    texts = {
        "plain": SURVEY.to_csv(index=False),
        "from_r": SURVEY.to_csv(na_rep="NA", float_format="%d", sep=";"),
        "titled": "Wave 1,,\n\n" + SURVEY.to_csv(index=False),
        "typed": "11,12,14\n12,11,15\n13\n14,16\n15,11,13\n16,13,12\n",
    }
    for name, text in texts.items():
        (tmp_path / f"{name}.csv").write_text(text)
    SURVEY.to_excel(tmp_path / "w.xlsx", index=False)
    SURVEY.to_stata(tmp_path / "w.dta", write_index=False)
    frames = [SURVEY, SURVEY.convert_dtypes(), polars.from_pandas(SURVEY)]
    frames += [SURVEY.set_index("pupil", drop=drop) for drop in (True, False)]
    frames += [SURVEY.rename_axis("row")]
    for table in (*frames, *tmp_path.iterdir()):
        listw = sp.read_weights(table, nominations=True)
        assert listw.id_order == SURVEY["pupil"].tolist()
        assert_allclose(listw.full()[0], NAMED)
    words = SURVEY.map(lambda x: "" if np.isnan(x) else f"p{x:.0f} ")
    assert_allclose(sp.read_weights(words, nominations=True, style="B").full()[0], NAMED > 0)


def test_nominations_are_not_misread_for_their_index_or_their_spelling():
    ring = pd.DataFrame({"id": [1, 2, 3, 4], "first": [2, 3, 4, 1], "second": [3.0, 4, 1, 2]})
    expected = np.roll(np.eye(4), 1, axis=1) + np.roll(np.eye(4), 2, axis=1)
    assert_allclose(sp.read_weights(ring.astype(str), nominations=True).full()[0], expected / 2)
    with pytest.raises(sp.InputError, match="could be the index, id, or the first column"):
        sp.read_weights(ring.set_index("id"), nominations=True)


def test_faulty_nominations_are_counted_in_one_message():
    table = SURVEY.assign(friend3=[11, 15, 99, 98, np.nan, np.nan])
    counts = (
        r"Of 13 .* 2 of people outside the table \(99, 98\), 1 of oneself, 1 of someone already"
    )
    with pytest.warns(sp.InputWarning, match=counts) as caught:
        listw = sp.read_weights(table, nominations=True)
    assert len(caught) == 1
    assert_allclose(listw.full()[0], NAMED)
    with pytest.raises(sp.InputError, match=r"repeats 11, 12.*stack_weights"):
        sp.read_weights(pd.concat([SURVEY, SURVEY]), nominations=True)


@pytest.mark.parametrize("names", [["friend1", "friend2"], ["best", "next"], ["f1", "f2", "f3"]])
def test_nominations_given_as_weights_name_the_remedy(tmp_path, names):
    ids = np.arange(101, 131)
    table = pd.DataFrame({"id": ids, **{x: np.roll(ids, j + 1) for j, x in enumerate(names)}})
    table.to_csv(tmp_path / "w.csv", index=False)
    for listw in (table, tmp_path / "w.csv"):
        with pytest.raises(sp.InputError, match="nominations=True"):
            sp.read_weights(listw)


@pytest.mark.filterwarnings("ignore:Some units are islands")
def test_networks_of_any_form_stack_and_the_data_names_their_isolates():
    links = pd.DataFrame({"from": [1, 2, 2], "to": [2, 1, 4]})
    forms = [
        links,
        networkx.path_graph(["01", "02"]),
        np.zeros((2, 2)),
        libpysal.weights.lat2W(1, 2),
    ]
    data = pd.DataFrame({"school": [0, 0, 0, 0, 1, 1, 2, 2, 3, 3], "y": [0, 1] * 5})
    data["pupil"] = [1, 2, 3, 4, 1, 2, 0, 1, 0, 1]
    expected = np.zeros((10, 10))
    expected[[0, 1, 1, 4, 5, 8, 9], [1, 0, 3, 5, 4, 9, 8]] = [1, 0.5, 0.5, 1, 1, 1, 1]
    for options in ({"unit": UNIT}, {}):
        inputs = prepare("y ~ 1", data[::-1], sp.stack_weights(forms), **options)
        assert_allclose(inputs.listw.toarray(), expected[::-1, ::-1])


def test_styles_of_stacked_networks():
    binary = {school: block.sign() for school, block in BLOCKS.items()}
    radius = abs(np.linalg.eigvals(WHOLE.sign().toarray())).max()
    shares = WHOLE.sign() / WHOLE.sign().sum(axis=1)[:, None]
    for style, expected in [
        ("W", shares),
        ("B", WHOLE.sign()),
        ("spectral", WHOLE.sign() / radius),
    ]:
        found = prepare("y ~ x1", PUPILS[["y", "x1"]], sp.stack_weights(binary, style=style)).W
        assert_allclose(found.toarray(), expected.toarray())
    with pytest.warns(sp.InputWarning, match="not row-standardised"):
        prepare("y ~ x1", PUPILS[["y", "x1"]], sp.stack_weights(binary))
    with pytest.raises(sp.InputError, match=r"In the network 'b'.*diagonal"):
        sp.stack_weights({"a": WHOLE, "b": np.eye(3)})


SHORT = {"draws": 20, "burn": 20, "chains": 1}
PANEL = pd.concat([PUPILS.assign(t=t, y=np.roll(PUPILS["y"], 7 * t)) for t in range(3)])
PANEL = PANEL.reset_index(drop=True).assign(other=lambda x: np.roll(x["y"], 3))
SPELLS = PANEL.assign(y=PANEL.groupby(UNIT)["y"].cummax())
FITS = {
    "gmm": (sp.sbinary_gmm, "y ~ x1", PUPILS, {}),
    "lgmm": (sp.sbinary_lgmm, "y ~ x1", PUPILS, {}),
    "ris": (sp.sbinary_ris, "y ~ x1 | x1", PUPILS, {"likelihood": "ep"}),
    "tobit": (sp.stobit, "x2 ~ x1", PUPILS, {"left": None}),
    "bayes": (sp.sbinary_bayes, "y ~ x1", PUPILS, SHORT),
    "effects": (sp.sbinary_bayes, "y ~ x1", PANEL, {"time": "t", "effects": "random", **SHORT}),
    "system": (sp.sbinary_system, ["y ~ x1", "other ~ x1"], PANEL, {"time": "t", **SHORT}),
    "transition": (sp.sbinary_transition, "y ~ x1", SPELLS, {"time": "t", "likelihood": "ep"}),
    "duration": (sp.sduration, "y ~ x1", SPELLS, {"time": "t", "frailty": "iid", **SHORT}),
}


@pytest.mark.filterwarnings("ignore::spldv_py.errors.EstimateWarning")
@pytest.mark.parametrize("case", FITS)
def test_every_estimator_takes_an_id_of_several_columns(case):
    estimator, formula, data, options = FITS[case]
    numbered = data.assign(row=np.arange(len(data)) % 120)
    expected = estimator(formula, numbered, WHOLE, unit="row", **options)
    shuffled = data.sample(frac=1, random_state=0).astype({"pupil": str})
    fit = pickle.loads(pickle.dumps(estimator(formula, shuffled, STACKED, unit=UNIT, **options)))
    assert_allclose(fit.params, expected.params)
    assert "by id, on school and pupil" in str(fit.summary())
    for found in (fit.predict(data[::-1]), fit.predict(data[::-1], listw=STACKED)):
        assert_allclose(found.sort_index(), expected.predict())


def test_ids_that_are_tuples_are_found_in_the_columns():
    shuffled = PUPILS.iloc[ORDER].reset_index(drop=True)
    fit = sp.sbinary_lgmm("y ~ x1", shuffled, STACKED)
    assert_allclose(fit.listw.toarray(), WHOLE.toarray()[np.ix_(ORDER, ORDER)])
    assert_allclose(fit.predict(PUPILS).to_numpy()[ORDER], fit.predict())
    indexed = sp.sbinary_lgmm("y ~ x1", shuffled.set_index(UNIT), STACKED, unit=UNIT)
    assert_allclose(indexed.params, fit.params)


def test_unmatched_and_repeated_ids_are_named():
    with pytest.raises(sp.InputError, match=r"Not in the weights: \('north', 77\)"):
        prepare("y ~ x1", PUPILS.assign(pupil=np.r_[77, PUPILS["pupil"][1:]]), STACKED, unit=UNIT)
    with pytest.raises(sp.InputError, match=r'unit=\["school", "pupil"\]'):
        prepare("y ~ x1", PUPILS, STACKED, unit="pupil")
