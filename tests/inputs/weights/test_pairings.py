"""The one matching rule: which pairing of rows and weights wins, and what a conflict says."""

import re
import unicodedata
import warnings

import libpysal
import networkx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import knn_weights, probit_sample
from scipy import sparse

import spldv_py as sp
from spldv_py.errors import InputError, InputWarning
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.prepare import prepare

N = 120
DENSE = (knn_weights(N).toarray() > 0) / 4
# `true` is each row's place in DENSE, with a half added so that it cannot pass for an id.
DATA = probit_sample(sparse.csr_array(DENSE), lam=0.8).assign(true=np.arange(N) + 0.5)
ORDER, CODES = np.random.default_rng(0).permutation(N), np.random.default_rng(1).permutation(N) + 1
NAMES = np.array([f"Évry {code}" for code in CODES])
ONE_TO_N = np.arange(1, N + 1)


def shuffled(data):
    return data.iloc[ORDER].reset_index(drop=True)


def labelled(ids):
    return pd.DataFrame(DENSE, ids, ids)


def gal(folder, ids, header=str(N), dense=DENSE):
    ids = np.array([str(unit).replace(" ", "_") for unit in ids])
    records = [
        f"{ids[i]} {(row > 0).sum()}\n{' '.join(ids[row > 0])}" for i, row in enumerate(dense)
    ]
    (folder / "w.gal").write_text("\n".join([header, *records]), encoding="utf-8")
    return folder / "w.gal"


def gwt(folder, ids, header=str(N), dense=DENSE):
    links = [f"{ids[i]} {ids[j]} {dense[i, j]}" for i, j in np.argwhere(dense)]
    (folder / "w.gwt").write_text("\n".join([header, *links]), encoding="utf-8")
    return folder / "w.gwt"


def is_right(inputs, dense=DENSE):
    true = inputs.column("true").astype(int)
    return np.array_equal(inputs.W.toarray(), dense[np.ix_(true, true)])


def fit(data, listw, **options):
    return prepare("y ~ x1 + x2", data, listw, **options)


def warned(data, listw, **options):
    with pytest.warns(InputWarning) as caught:
        inputs = fit(data, listw, **options)
    assert len(caught) == 1
    return inputs, str(caught[0].message)


@pytest.mark.parametrize("write", [gal, gwt])
@pytest.mark.parametrize("header", [f"0 {N} map ID", f'1 {N} "my map" id'])
def test_the_column_that_the_header_names_wins(tmp_path, write, header):
    path = write(tmp_path, CODES, header)
    data = shuffled(DATA.assign(ID=CODES, rank=ORDER + 1)).set_axis(ONE_TO_N)
    for listw in (path, sp.read_weights(path)):
        inputs = fit(data, listw)
        assert is_right(inputs)
        assert dict(inputs.notes)["Rows matched"] == "by id, on ID"


def test_unit_wins_over_the_header(tmp_path):
    data = shuffled(DATA.assign(ID=ORDER + 1, code=CODES))
    assert is_right(fit(data, gal(tmp_path, CODES, f"0 {N} map ID"), unit="code"))


def test_a_header_is_ignored_if_the_file_has_row_numbers_and_not_that_column(tmp_path):
    assert is_right(fit(DATA.assign(FIPS=CODES + 1000), gwt(tmp_path, ONE_TO_N, f"0 {N} nc FIPS")))


def test_a_header_over_row_numbers_gives_way_if_only_position_shows_autocorrelation(tmp_path):
    inputs, message = warned(DATA.assign(ID=CODES), gwt(tmp_path, ONE_TO_N, f"0 {N} nc ID"))
    assert is_right(inputs) and message.startswith("Rows are matched to the weights by position")


@pytest.mark.parametrize("ids", [NAMES, 3 * CODES])
@pytest.mark.parametrize("index", [range(N), ONE_TO_N, CODES])
def test_real_labels_win_over_row_names(ids, index):
    assert is_right(fit(shuffled(DATA.assign(id=ids)).set_axis(index), labelled(ids)))


def test_texts_that_unicode_holds_equivalent_are_the_same_id():
    decomposed = [unicodedata.normalize("NFD", name) for name in NAMES]
    assert is_right(fit(shuffled(DATA.assign(id=decomposed)), labelled(NAMES), unit="id"))


def morans_i(x):
    z = x.to_numpy() - x.mean()
    return N / DENSE.sum() * (z @ DENSE @ z) / (z @ z)


def test_a_conflict_gives_morans_i_under_each_pairing_and_recommends_what_it_supports():
    inputs, message = warned(DATA.assign(code=CODES), labelled(ONE_TO_N))
    assert is_right(inputs)
    wrong = DATA.iloc[np.argsort(CODES)]
    for name, data in (("by position", DATA), ("on the column code", wrong)):
        values = ", ".join(f"{x} {morans_i(data[x]):.2f}" for x in ("y", "x1", "x2"))
        assert f"{name}: {values}" in message
    assert 'supports matching by position: pass align="position"' in message
    assert "unit=" not in message

    data = shuffled(DATA.assign(code=ONE_TO_N))
    inputs, message = warned(data, labelled(ONE_TO_N))
    assert not is_right(inputs)
    assert "pass unit='code'" in message
    assert "align=" not in message
    assert is_right(fit(data, labelled(ONE_TO_N), unit="code"))


def test_without_autocorrelation_nothing_is_recommended():
    noise = probit_sample(knn_weights(N), lam=0.0).assign(code=CODES)
    message = warned(noise, labelled(ONE_TO_N))[1]
    assert re.search("does not settle.*align=.*unit='code'", message)


def test_a_pairing_that_sorts_a_regressor_is_not_recommended():
    chain = np.eye(N, k=1) + np.eye(N, k=-1)
    noise = probit_sample(knn_weights(N), lam=0.0)
    data = noise.assign(rank=noise.x1.rank())
    message = warned(data, pd.DataFrame(chain, ONE_TO_N, ONE_TO_N), style="W")[1]
    assert "does not settle" in message


def test_row_names_that_r_kept_through_a_sort_do_not_win_silently(tmp_path):
    data, path = DATA.set_axis(CODES), gal(tmp_path, ONE_TO_N)
    assert "supports matching by position" in warned(data, path)[1]
    assert is_right(fit(data, path, align="position"))
    with_ids = DATA.assign(id=CODES).set_axis(ONE_TO_N)
    assert "supports matching on the column id" in warned(with_ids, gal(tmp_path, CODES))[1]


def test_a_unit_column_that_scrambles_the_weights_is_used_with_a_warning():
    inputs, message = warned(DATA.assign(code=CODES), labelled(ONE_TO_N), unit="code")
    assert not is_right(inputs)
    assert 'align="position"' in message
    assert is_right(fit(DATA.assign(code=CODES), labelled(ONE_TO_N), unit="code", align="position"))


@pytest.mark.parametrize("listw", [DENSE, libpysal.weights.full2W(DENSE)])
def test_a_column_may_show_that_the_rows_left_the_order_of_unlabelled_weights(listw):
    data = shuffled(DATA.assign(number=ONE_TO_N))
    assert "data.sort_values('number', ignore_index=True)" in warned(data, listw)[1]
    assert is_right(fit(data.sort_values("number", ignore_index=True), listw))
    assert is_right(fit(DATA.assign(number=CODES), listw))


def test_a_panels_order_of_appearance_is_weighed_against_its_sorted_order():
    panel = pd.concat([DATA.assign(id=NAMES, t=t) for t in (1, 2)], ignore_index=True)
    inputs, message = warned(panel, DENSE, unit="id", time="t")
    np.testing.assert_array_equal(inputs.W.toarray()[:N, :N], DENSE)
    assert f"first appearance: y {morans_i(DATA.y):.2f}" in message
    assert "supports matching in order of first appearance" in message


@pytest.mark.parametrize(
    ("spelt", "named"),
    [
        (["Évyr 0", *NAMES[1:]], "Not in the weights: Évyr 0"),
        ([NAMES[0] + "x", *NAMES[1:]], f"compare '{NAMES[0]}x' with '{NAMES[0]}'"),
        (np.char.upper(NAMES), "letter case count: compare 'ÉVRY"),
        (np.char.replace(NAMES, "É", "E"), "Not in the weights: Evry"),
        ([None, *NAMES[1:]], f"Not in the data: {NAMES[0]}"),
        ([NAMES[1], *NAMES[1:]], NAMES[1]),
    ],
)
def test_ids_that_nearly_match_are_named(spelt, named):
    data = DATA.assign(name=spelt)
    for moved in (shuffled(data), shuffled(data).set_index("name")):
        with pytest.raises(InputError, match=named):
            fit(moved, labelled(NAMES))
    inputs, message = warned(data, labelled(NAMES))
    assert is_right(inputs)
    assert named in message


def test_a_mistyped_number_does_not_switch_the_check_off():
    message = warned(shuffled(DATA.assign(id=[999, *ONE_TO_N[1:]])), labelled(ONE_TO_N))[1]
    assert re.search("Not in the weights: 999.*correct its ids and pass unit='id'", message)


def test_columns_that_only_look_like_ids_raise_no_doubt():
    gaps = np.delete(np.arange(1, N + 4), [5, 50, 70])
    assert is_right(fit(DATA.assign(old_row=gaps, row=range(N)), labelled(ONE_TO_N)))
    nearest = NAMES[DENSE.argmax(axis=1)]
    assert is_right(fit(DATA.assign(nearest=nearest, lists=[[1]] * N), labelled(NAMES)))


def test_two_columns_of_real_labels_that_disagree():
    data = DATA.assign(twin=NAMES[CODES - 1], name=NAMES)
    assert is_right(warned(data, labelled(NAMES))[0])
    with pytest.raises(InputError, match=r"ambiguous.*supports matching on the column name"):
        fit(shuffled(data), labelled(NAMES))


def test_labels_that_the_data_lacks_do_not_give_way_to_an_accidental_order():
    links = labelled(NAMES).stack().loc[lambda weight: weight > 0]
    assert "no order of its own" in warned(DATA, links)[1]
    assert "other names" in warned(DATA.rename("town {}".format), labelled(NAMES))[1]


def test_a_gwt_whose_numbered_units_are_listed_in_the_datas_order(tmp_path):
    path = gwt(tmp_path, CODES, f"0 {N} map ID")
    assert re.search(
        "supports matching in the order of the links.*unit='ID'", warned(DATA, path)[1]
    )
    assert is_right(fit(DATA.assign(ID=CODES), path, unit="ID"))


@pytest.mark.parametrize(("start", "island"), [(0, 0), (0, N - 1), (1, 0), (1, N - 1)])
@pytest.mark.filterwarnings("ignore:Some units are islands")
def test_a_gwt_with_an_island_at_either_end_of_its_numbering(tmp_path, start, island):
    dense, ids = DENSE.copy(), np.arange(N) + start
    dense[island] = dense[:, island] = 0
    data = shuffled(DATA.assign(ID=ids))
    assert is_right(fit(data, gwt(tmp_path, ids, f"0 {N} map ID", dense), style="raw"), dense)
    path = gwt(tmp_path, ids, f"0 {N} Unknown Unknown", dense)
    assert is_right(fit(data, path, unit="ID", style="raw"), dense)
    path = gwt(tmp_path, ids, dense=dense)
    if ids[island] in (0, N):
        with pytest.warns(InputWarning, match=f"unit 0 or unit {N}") as caught:
            fit(DATA, path, style="raw")
        supported = "with units counted from 0" if start == 0 else "by position"
        assert f"supports matching {supported}" in str(caught[0].message)
    else:
        assert is_right(fit(DATA, path, style="raw"), dense)


def test_other_functions_follow_the_same_rule(tmp_path):
    path, data = gal(tmp_path, CODES, f"0 {N} map ID"), DATA.assign(ID=CODES)
    expected = sp.spatial_tests("y ~ x1", DATA, DENSE)
    pd.testing.assert_frame_equal(sp.spatial_tests("y ~ x1", shuffled(data), path), expected)
    lags = sp.make_instruments(path, shuffled(data)[["x1", "ID"]], q=1)
    np.testing.assert_allclose(lags["W*x1"], (DENSE @ DATA.x1)[ORDER])
    with pytest.warns(InputWarning, match='make ID the index and pass align="index"'):
        sp.make_instruments(labelled(ONE_TO_N), shuffled(DATA.assign(ID=ONE_TO_N))[["y", "ID"]])
    both = fit(shuffled(data.assign(name=NAMES)), labelled(NAMES), further={None: path})
    np.testing.assert_array_equal(both.listw2.toarray(), DENSE)


def test_new_data_is_matched_on_the_labels_that_it_shares_with_the_fit(tmp_path):
    data = DATA.assign(ID=CODES, name=NAMES)
    for fitted, listw, new in [
        (data, gal(tmp_path, CODES, f"0 {N} map ID"), data.drop(columns="name")),
        (data, DENSE, data),
        (data.set_index("name"), DENSE, data),
        (DATA, labelled(NAMES), data.rename(columns={"name": "town"})),
    ]:
        inputs = fit(fitted, listw)
        assert is_right(prepare_new(inputs, shuffled(new)))
    assert is_right(prepare_new(fit(data, DENSE), shuffled(data).set_index("name")))


def test_new_data_with_doubtful_labels():
    inputs = fit(DATA.assign(code=CODES), DENSE)
    with pytest.warns(InputWarning, match="code in another order.*supports matching on the column"):
        prepare_new(inputs, shuffled(inputs.data))
    assert is_right(prepare_new(inputs, inputs.data.assign(x1=DATA.x1.to_numpy()[ORDER])))
    inputs = fit(DATA.set_axis(NAMES), DENSE)
    with pytest.warns(InputWarning, match="none of the fit's labels.*listw="):
        prepare_new(inputs, DATA.rename("village {}".format))
    with pytest.raises(InputError, match="units that the fit does not: Evry"):
        prepare_new(inputs, shuffled(DATA.assign(name=["Evry", *NAMES[1:]])))


@pytest.mark.parametrize("index", [True, False])
def test_new_data_in_other_letters_or_with_other_names_does_not_go_by_position_silently(index):
    data = DATA.assign(name=NAMES)
    inputs = fit(data.set_index("name") if index else data, DENSE)
    assert is_right(prepare_new(inputs, data.iloc[ORDER].set_axis(CODES)))
    upper = data.assign(name=data.name.str.upper())
    with pytest.raises(InputError, match="units that the fit does not: ÉVRY"):
        prepare_new(inputs, shuffled(upper))
    with pytest.warns(InputWarning, match="labels that the fit does not: ÉVRY"):
        assert is_right(prepare_new(inputs, upper))
    with pytest.warns(InputWarning, match="column name .* has none of the fit's labels"):
        prepare_new(inputs, data.assign(name=[f"village {i}" for i in range(N)]))


def test_a_warning_about_further_weights_names_them():
    with_island = DENSE.T * (np.arange(N) != 3)[:, None]
    with pytest.warns(InputWarning) as caught:
        fit(DATA, DENSE, further={"trade": with_island})
    scaling, islands = (str(each.message) for each in caught)
    assert scaling.startswith("In other_lags['trade']: The weights are not row-standardised")
    assert re.match(r"In other_lags\['trade'\]: Some units are islands.*\b3\b", islands)


def test_a_column_of_names_matches_the_variables_to_lag_and_is_left_out():
    lags = sp.make_instruments(labelled(NAMES), shuffled(DATA[["x1"]].assign(name=NAMES)), q=1)
    np.testing.assert_allclose(lags.to_numpy()[:, 0], (DENSE @ DATA.x1)[ORDER])
    assert list(lags) == ["W*x1"]


def test_numbers_that_r_prefixed_do_not_switch_the_check_off():
    listw = pd.DataFrame(DENSE, columns=[f"X{1000 + code}" for code in CODES])
    with pytest.raises(InputError, match=r"column fips do not match.*Not in the data: X1"):
        fit(shuffled(DATA.assign(fips=1000 + CODES)), listw)


def test_a_table_numbered_from_zero_is_not_silently_set_against_a_column_of_those_numbers():
    noise = probit_sample(sparse.csr_array(DENSE), lam=0).assign(id=range(N), true=DATA.true)
    assert "in the order of id" in warned(shuffled(noise), labelled(range(N)))[1]
    assert is_right(fit(noise, labelled(range(N))))


def edge_list(folder, ids):
    return labelled(ids).stack().loc[lambda weight: weight > 0].reset_index()


def csv(folder, ids):
    labelled(ids).to_csv(folder / "w.csv")
    return folder / "w.csv"


FORMS = {
    "sparse": lambda folder, ids: sparse.csr_array(DENSE),
    "W": lambda folder, ids: libpysal.weights.full2W(DENSE, list(ids)),
    "frame": lambda folder, ids: labelled(ids),
    "csv": csv,
    "gal": gal,
    "gwt": gwt,
    "gal naming id": lambda folder, ids: gal(folder, ids, f"0 {N} map id"),
    "gwt naming id": lambda folder, ids: gwt(folder, ids, f"0 {N} map id"),
    "edges": edge_list,
    "networkx": lambda folder, ids: networkx.DiGraph(labelled(ids)),
}
KINDS = {
    "from 0": ONE_TO_N - 1,
    "from 1": ONE_TO_N,
    "mixed from 0": CODES - 1,
    "mixed from 1": CODES,
    "codes": 1000 + 7 * CODES,
    "zeros": np.array([f"0{1000 + code}" for code in CODES]),
    "names": np.char.replace(NAMES, " ", "-"),
}
INDEXES = {
    "default": lambda data: data.reset_index(drop=True),
    "kept": lambda data: data,
    "row names": lambda data: data.set_axis(ONE_TO_N),
    "old row names": lambda data: data.set_axis(data.index + 1),
    "ids": lambda data: data.set_index("id"),
}


@settings(max_examples=200)
@given(
    form=st.sampled_from(list(FORMS)),
    kind=st.sampled_from(list(KINDS)),
    index=st.sampled_from(list(INDEXES)),
    seed=st.none() | st.integers(0, 100),
    unit=st.sampled_from([None, None, "id"]),
)
def test_every_draw_is_right_or_flagged_and_a_clean_one_is_silent(
    tmp_path_factory, form, kind, index, seed, unit
):
    data = DATA.assign(id=KINDS[kind])
    data = INDEXES[index](data if seed is None else data.sample(frac=1, random_state=seed))
    listw = FORMS[form](tmp_path_factory.getbasetemp(), KINDS[kind])
    real, in_order = "from" not in kind, seed is None and index in ("default", "kept")
    if form == "sparse":
        # Nothing can show that the rows were moved if the index was reset and the ids are mixed.
        if (
            seed is not None
            and index not in ("kept", "old row names")
            and not kind.startswith("from")
        ):
            return
        clean = in_order and not unit
    else:
        clean = real or unit or "naming" in form or (in_order and kind.startswith("from"))
    with warnings.catch_warnings(action="error", category=InputWarning):
        try:
            assert is_right(fit(data, listw, unit=unit))
        except (InputError, InputWarning):
            assert not clean
