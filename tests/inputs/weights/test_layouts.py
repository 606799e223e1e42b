"""Totals, triangles, separators in numbers, and the lists that other programs write."""

import io
import struct

import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from problems import DATA, knn_weights, probit_sample
from scipy import sparse
from scipy.spatial.distance import cdist

import spldv_py as sp
from spldv_py import rcompat
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.weights.scaling import as_weights

IDS = ["oak", "elm", "yew", "ash", "fir", "box"]
FLOWS = np.random.default_rng(0).integers(1, 9, (6, 6)) * 250.5 * (1 - np.eye(6))
FLOWS[0, 3] = FLOWS[4, 1] = 0
TABLE = pd.DataFrame(FLOWS, IDS, IDS)
LINKS = TABLE.stack().loc[lambda x: x > 0].rename_axis(["from", "to"]).reset_index(name="weight")
PATH = {1: [2], 2: [1, 3], 3: [2, 4], 4: [3]}


@pytest.fixture
def write(tmp_path):
    def write(content, name="w.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def dense(listw, ids=IDS):
    weights = as_weights(listw, "raw")
    assert weights.size == len(ids)
    return pd.DataFrame(weights.matrix.toarray(), weights.ids, weights.ids).loc[ids, ids].to_numpy()


@pytest.mark.parametrize("ids", [IDS, [1005, 1001, 1020, 1003, 1002, 1010]])
@pytest.mark.parametrize("axes", [[0], [1], [0, 1]])
def test_totals_are_not_units(write, tmp_path, axes, ids):
    table = pd.DataFrame(FLOWS, ids, ids)
    if 0 in axes:
        table.loc["Summe"] = table.sum()
    if 1 in axes:
        table["Summe"] = table.sum(axis=1)
    table.to_excel(tmp_path / "w.xlsx")
    read_plainly = pd.read_csv(io.StringIO(table.to_csv()))
    for listw in (table, write(table.to_csv()), tmp_path / "w.xlsx"):
        assert_array_equal(dense(listw, ids), FLOWS)
    assert_array_equal(as_weights(read_plainly, "raw").matrix.toarray(), FLOWS)


def test_a_last_unit_that_happens_to_sum_the_others_stays(write):
    values = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0], [1, 1, 1, 0]])
    for each in (values, values.T):
        table = pd.DataFrame(each, IDS[:4], IDS[:4])
        for listw in (table, write(table.to_csv())):
            assert_array_equal(dense(listw, IDS[:4]), each)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'.", "\u202f,"])
def test_thousands_separators(write, marks):
    def spell(value):
        return f"{value:,.1f}".translate(str.maketrans(",.", marks))

    assert_array_equal(dense(write(TABLE.map(spell).to_csv(sep=";"))), FLOWS)
    links = LINKS.assign(weight=LINKS["weight"].map(spell))
    assert_array_equal(dense(write(links.to_csv(index=False))), FLOWS)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "Trade report,\n,\n" + text,
        lambda text: "sep=,\n" + text,
        lambda text: "# made in 2020, by hand\n" + text + "# the end\n",
        lambda text: text.replace("\n", ",\n"),
        lambda text: text.replace(",", ", "),
    ],
)
def test_pairs_as_a_spreadsheet_saves_them(write, change):
    text = LINKS[["from", "to"]].to_csv(index=False, lineterminator="\n")
    assert_array_equal(dense(write(change(text))), FLOWS > 0)


def test_other_cells_that_were_misread(write):
    total = LINKS.to_csv(index=False) + f"Total,,{FLOWS.sum()}\n"
    assert_array_equal(dense(write(total)), FLOWS)
    hashed = LINKS.replace("yew", "# 6").to_csv(index=False)
    assert_array_equal(dense(write(hashed), [x.replace("yew", "# 6") for x in IDS]), FLOWS)
    codes = list(range(1001, 1007))
    spaced = pd.DataFrame(1 * (FLOWS > 0), codes, codes).to_csv().replace(",", ", ")
    assert_array_equal(dense(write(spaced), codes), FLOWS > 0)
    ring = np.roll(np.eye(12), 1, axis=1)
    assert as_weights(pd.DataFrame(ring, columns=[f"V{j + 1}" for j in range(12)])).ids is None


def test_error_cells_and_missing_ids_are_refused(write, tmp_path):
    TABLE.astype(object).replace(0.0, "#REF!").to_excel(tmp_path / "w.xlsx")
    with pytest.raises(sp.InputError, match="not numbers: '#N/A'"):
        sp.read_weights(tmp_path / "w.xlsx")
    for cell in ("#N/A", "#DIV/0!", "NA", "NaN"):
        with pytest.raises(sp.InputError, match=f"id is missing .'{cell}'"):
            sp.read_weights(write(f"from,to\n11,12\n12,11\n12,{cell}\n13,12\n"))


def test_a_filled_triangle_is_mirrored_and_a_sparse_one_is_doubted(write):
    both = np.tril(FLOWS) + np.tril(FLOWS).T
    lower = TABLE.where(np.tri(6, k=-1, dtype=bool))
    for table in (lower, lower.T):
        for listw in (table, write(table.to_csv())):
            assert_array_equal(dense(listw), both)
    data = pd.DataFrame({"y": [0, 1, 1, 0, 1, 0]}, IDS)
    assert "mirrored" in dict(prepare("y ~ 1", data, lower, style="W").notes)["Weights"]
    with pytest.warns(sp.InputWarning, match="one side of its diagonal"):
        sp.read_weights(lower.where(lower > 0), style="W")
    sp.read_weights(lower.fillna(0), style="W")


def test_links_go_from_the_sender_and_the_summary_says_so():
    links = LINKS.set_axis(["sender", "receiver", "weight"], axis=1).iloc[:, [1, 0, 2]]
    inputs = prepare("y ~ 1", pd.DataFrame({"y": [0, 1, 1, 0, 1, 0]}, IDS), links, style="raw")
    assert_array_equal(inputs.listw.toarray(), FLOWS)
    assert "from sender (who is affected) to receiver" in dict(inputs.notes)["Weights"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.graph", "4\n1 1 2\n2 2 1 3\n3 2 2 4\n4 1 3\n"),
        ("w.adj", "4\n3 2 2 4\n1 1 2\n4 1 3\n2 2 1 3\n"),
        ("w.txt", "4 1 1\n1 2\n2 1 3\n3 2 4\n4 3\n"),
    ],
)
def test_inla_and_statas_banded_header(write, name, text):
    listw = sp.read_weights(write(text, name))
    assert listw.neighbors == PATH and listw.id_order == [1, 2, 3, 4]


def test_the_us_census_lists(write):
    pairs = [(a, b) for a in range(6) for b in range(6) if abs(a - b) <= 1]
    rows = [[f"Shire {a}, AL", f"0100{a}", f"Shire {b}, AL", f"0100{b}"] for a, b in pairs]
    new = pd.DataFrame(
        rows, None, ["County Name", "County GEOID", "Neighbor Name", "Neighbor GEOID"]
    )
    old = new.copy()
    old.loc[old.duplicated("County GEOID"), ["County Name", "County GEOID"]] = ""
    texts = new.to_csv(sep="|", index=False), old.to_csv(sep="\t", index=False, header=False)
    expected = np.eye(6, k=1) + np.eye(6, k=-1)
    for listw in (new, write(texts[0], "new.txt"), write(texts[1], "old.txt")):
        assert_array_equal(dense(listw, [f"0100{a}" for a in range(6)]), expected)


def test_a_column_that_says_which_pairs_are_linked_is_not_ignored():
    pairs = LINKS[["from", "to"]].assign(border=np.resize(["yes", "no", "sea"], len(LINKS)))
    with pytest.raises(sp.InputError, match="'border' of the edge list does not hold numbers"):
        as_weights(pairs)


def test_rs_workspaces_and_a_listw_with_code_in_its_call():
    folder = DATA / "r_weights"
    expected = dense(folder / "named_matrix.rds")
    assert_array_equal(dense(folder / "workspace.RData"), expected)
    assert_array_equal(dense(folder / "with_function.rds"), expected)
    with pytest.raises(sp.InputError, match="several objects: 'nb', 'listw'"):
        sp.read_weights(folder / "two.rda")


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize("name", ["ohio", "sids2", "virginia_queen", "us48_INVERSE_DISTANCE"])
def test_swm_files_read_as_libpysal_reads_them(name):
    path = libpysal.examples.get_path(f"{name}.swm")
    file = libpysal.io.open(path)
    values, ids = file.read().full()
    file.close()
    assert_array_equal(dense(path, ids), values)


def test_swm_with_ids_of_64_bits(write):
    first = 36061000100
    content = b"VERSION@10.1;UNIQUEID@GEOID;FIXEDWEIGHTS@True;HASID64@True\n"
    content += struct.pack("<2q", 4, 1)
    for unit, others in PATH.items():
        k = len(others)
        content += struct.pack(f"<{2 + k}q2d", first + unit, k, *np.add(first, others), 1 / k, k)
    assert sp.read_weights(write(content, "w.swm"))[first + 2] == {first + 1: 0.5, first + 3: 0.5}


@pytest.mark.parametrize("form", [np.array, sparse.coo_matrix])
@pytest.mark.parametrize("values", [FLOWS, FLOWS + FLOWS.T, FLOWS - FLOWS.T])
def test_matrix_market_as_scipy_writes_it_and_as_people_edit_it(write, tmp_path, form, values):
    scipy.io.mmwrite(tmp_path / "w.mtx", form(values))
    text = (tmp_path / "w.mtx").read_text()
    for edited in (text, text.rstrip() + " ", text.replace(".", ","), text.replace("\n", "\r\n")):
        assert_array_equal(as_weights(write(edited, "e.mtx"), "raw").matrix.toarray(), values)
    with pytest.raises(sp.InputError, match="cut short"):
        sp.read_weights(write(text.rstrip().rpartition("\n")[0], "e.mtx"))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n", [40, 600])
def test_spectral_style_divides_by_the_largest_modulus(n, sign):
    matrix = knn_weights(n).copy()
    matrix.data = np.random.default_rng(0).uniform(0.5, 2, matrix.nnz)
    matrix.data[::7] *= sign
    radius = abs(np.linalg.eigvals(matrix.toarray())).max()
    assert_allclose(as_weights(matrix, "spectral").matrix.data, matrix.data / radius, rtol=1e-6)
    with pytest.raises(sp.InputError, match="every eigenvalue is zero"):
        as_weights(sparse.triu(abs(matrix)), "spectral")


@pytest.mark.parametrize("style", [None, "W", "raw", "B", "spectral"])
def test_distances_are_doubted_under_any_style(style):
    points = np.random.default_rng(0).random((40, 2))
    distances = cdist(points, points)
    for values in (distances, distances / distances.sum(axis=1, keepdims=True)):
        with pytest.warns(sp.InputWarning, match="look like distances"):
            prepare("y ~ x1", probit_sample(knn_weights(40)), values, style=style)


@pytest.mark.parametrize("n", [8, 40, 200])
def test_weights_that_fall_with_distance_are_not_doubted(n):
    rng = np.random.default_rng(n)
    points, size = rng.random((n, 2)), rng.lognormal(size=n)
    d = cdist(points, points) + np.eye(n)
    kernels = [1 / d, d**-2, d**-0.5, np.exp(-d), np.exp(-3 * d), np.outer(size, size) / d]
    for values in (*kernels, rng.random((n, n)), np.ones((n, n))):
        assert as_weights(values * (1 - np.eye(n)), "W").caution is None


def test_a_caller_without_a_style_advises_what_it_takes():
    binary = libpysal.weights.lat2W(5, 5)
    with pytest.warns(sp.InputWarning, match="nb2listw.*mat2listw") as caught:
        sp.simulate.binary(binary, coef=[0, 1], lam=0.1)
    assert "style=" not in str(caught[0].message)
    sp.simulate.binary(rcompat.nb2listw(binary), coef=[0, 1], lam=0.1)
    sp.simulate.binary(rcompat.mat2listw(binary, None, "B"), coef=[0, 1], lam=0.1)
