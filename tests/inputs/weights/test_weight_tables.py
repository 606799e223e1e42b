"""Weights in tables, edge lists, graphs, and the files of other programs."""

import contextlib
import io
import sys
import warnings

import libpysal
import networkx
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import scipy.io
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DATA, knn_weights, probit_sample
from scipy import sparse

from spldv_py import read_weights
from spldv_py.errors import InputError, InputWarning, MissingExtraError, SpldvError
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.weights.scaling import as_weights

FROM_R = DATA / "r_weights"
# Asymmetric, with an island and a unit that is nobody's neighbour.
VALUES = np.array(
    [
        [0, 2, 0, 0.5, 0, 0],
        [1, 0, 0, 3, 4, 0],
        [0, 0, 0, 0, 0, 0],
        [0, 7, 0, 0, 0, 0],
        [1.5, 1, 0, 2, 0, 0],
        [0, 6, 0, 0, 0.25, 0],
    ]
)
TREES = ["oak", "elm", "yew", "ash", "fir", "box"]
IDS = {
    "names": TREES,
    "spaces": ["New York", "St. Louis, MO", "Évry", "NA", "O'Brien", "x;y"],
    "codes": [1005, 1001, 1020, 1003, 1002, 1010],
    "zeros": ["01005", "01001", "01020", "01003", "01002", "01010"],
    "numbers": [3, 1, 6, 2, 5, 4],
}


def square(ids=TREES):
    return pd.DataFrame(VALUES, ids, ids)


def edges(ids=TREES, names=("from", "to", "weight")):
    rows = [(ids[i], ids[j], VALUES[i, j]) for i, j in np.argwhere(VALUES)]
    return pd.DataFrame([*rows, (ids[2], ids[2], 0.0)], columns=list(names))


def assert_reads(listw, ids, values=VALUES, any_order=False):
    weights = as_weights(listw, "raw")
    found = None if weights.ids is None else weights.ids.tolist()
    order = [found.index(unit) for unit in ids] if any_order else range(len(values))
    assert sorted(found) == sorted(ids) if any_order else found == ids
    np.testing.assert_array_equal(weights.matrix.toarray()[np.ix_(order, order)], values)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def write(content, name="w.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


DIALECTS = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": " ", "decimal": ","}]
DIALECTS += [{"sep": "|"}, {"decimal": ","}, {"quoting": 1}, {"float_format": "%.3e"}]


@pytest.mark.parametrize("kind", IDS)
def test_a_table_in_text_keeps_its_ids(write, kind):
    ids = IDS[kind]
    for dialect in DIALECTS:
        for layout in ({}, {"index_label": "id"}, {"index": False}, {"header": False}):
            assert_reads(write(square(ids).to_csv(**dialect, **layout)), ids)
        assert_reads(write(square(ids).rename_axis("id").reset_index().to_csv(**dialect)), ids)
        assert_reads(write(square(ids).sort_index(axis=1).to_csv(**dialect)), ids)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_table_without_ids_has_none(write, dialect):
    for frame in (pd.DataFrame(VALUES), pd.DataFrame(VALUES, columns=[f"V{j}" for j in "123456"])):
        for header in (True, False):
            assert_reads(write(frame.to_csv(index=False, header=header, **dialect)), None)
        assert_reads(write(frame.to_csv(**dialect)), None)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "sep=,\n" + text,
        lambda text: "Trade, 2020\n\n".replace(",", ":") + text + "\nSource: customs\n",
        lambda text: "Trade,,,,,,\n,,,,,,\n" + text + ",,,,,,\n",
        lambda text: text.replace("\n", ",\n"),
        lambda text: text.replace("0.0", ""),
    ],
)
def test_a_table_as_a_spreadsheet_saves_it(write, change):
    text = square(IDS["spaces"]).to_csv(lineterminator="\n")
    assert_reads(write(change(text)), IDS["spaces"])


@pytest.mark.parametrize("labelled", [True, False])
def test_blank_cells_are_zeros_and_the_summary_says_so(write, labelled):
    holed = square().where(square() > 0)
    text = holed.to_csv(index=labelled, header=labelled)
    assert_reads(write(text), TREES if labelled else None)
    data = pd.DataFrame({"y": [0, 1, 1, 0, 1, 0]}, TREES)
    for listw in (write(text), holed):
        with pytest.warns(InputWarning, match="islands"):
            notes = dict(prepare("y ~ 1", data, listw, style="W").notes)
        assert "25 blank cells read as zeros" in notes["Weights"]


@pytest.mark.parametrize("kind", IDS)
def test_excel(tmp_path, kind):
    path, ids = tmp_path / "w.xlsx", IDS[kind]
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["from customs"]}).to_excel(book, sheet_name="About")
        square(ids).where(square(ids) > 0).to_excel(book, sheet_name="W", startrow=2, startcol=1)
    assert_reads(path, ids)


def test_distinct_whole_numbers_are_not_taken_for_ids(write):
    flows = np.random.default_rng(0).permutation(36).reshape(6, 6) * (1 - np.eye(6, dtype=int))
    flows[3, 4] = 0
    assert_reads(write(pd.DataFrame(flows).to_csv(header=False, index=False)), None, flows)


def test_excel_with_two_matrices_or_without_its_extra(tmp_path, monkeypatch):
    with pd.ExcelWriter(tmp_path / "w.xlsx") as book:
        for year in ("2010", "2020"):
            square().to_excel(book, sheet_name=year)
    with pytest.raises(InputError, match=r"several sheets: '2010', '2020'.*sheet_name="):
        read_weights(tmp_path / "w.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingExtraError, match="openpyxl"):
        read_weights(tmp_path / "w.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5,7,9\n5,0,2,4\n7,2,0,3\n9,4,3,0\n", "two ways.* 4 units without ids.* 3 units with"),
        ('0,"1,250",0,0\n2,0,1,0\n0,1,0,1\n1,0,0,0\n', "two ways.*decimal comma.*thousands"),
        ("0,1,5\n1,0,2\n1,3,0\n", "two ways.*matrix.*list of links"),
        (square().to_csv().replace("7.0", "n/a"), "not numbers: 'n/a'"),
        (square().to_csv().replace("yew,0", "jew,0"), "without a column of the same label: jew"),
        (square().to_csv().replace("yew,0", ",0"), "id is missing"),
        (square().to_csv().replace(",yew,", ",,"), "id is missing"),
        (square().set_axis([""] * 6).to_csv(index_label="id"), "id is missing"),
        (square().assign(id=TREES).to_csv(index=False), "neither a square matrix"),
        (square().assign(total=1).to_csv(), "neither a square matrix"),
        (square().to_csv().replace(",0.25,0.0", ""), "line 7 has 5 cells"),
        ("from,to\na,b\nb,a\na,b\n", "repeats a to b"),
        ("from,to,km,hours\na,b,1,2\nb,a,1,2\n", "any of its columns 'km', 'hours'"),
        ("from,to,weight\na,b,1\nb,a,\n", "not finite.*unit b"),
        ("from,to\na,b\nb,\n", "id is missing"),
        ("\n \n", "empty"),
    ],
)
def test_a_table_that_is_faulty_or_ambiguous_says_why(write, text, message):
    with pytest.raises(InputError, match=message):
        read_weights(write(text), style="raw")


@pytest.mark.parametrize(
    "name",
    [
        *(f"{kind}.rds" for kind in ("named_matrix", "row_names", "frame", "dge")),
        *(f"{kind}.rds" for kind in ("dgC", "dgR", "dgT")),
        *("write_csv.csv", "write_csv2.csv", "write_table.txt"),
    ],
)
def test_matrices_that_r_wrote(name):
    assert_reads(FROM_R / name, TREES)


def test_other_objects_that_r_wrote():
    assert_reads(FROM_R / "matrix.rds", None)
    assert_reads(FROM_R / "unnamed.csv", [1, 2, 3, 4, 5, 6])
    assert_reads(FROM_R / "sn.rds", TREES)
    assert_reads(FROM_R / "ngC.rds", TREES, VALUES > 0)
    assert_reads(FROM_R / "dsC.rds", TREES, VALUES + VALUES.T)
    assert_reads(FROM_R / "factor_ids.rds", [30, 10, 60, 20, 50, 40], VALUES > 0)
    linked = [0, 1, 3, 4, 5]
    ids, values = [TREES[i] for i in linked], VALUES[np.ix_(linked, linked)]
    assert_reads(FROM_R / "edges.rds", ids, values, any_order=True)


@pytest.mark.parametrize("kind", ["names", "codes", "numbers"])
def test_frames_of_every_kind_keep_their_ids(kind):
    ids, frame = IDS[kind], square(IDS[kind])
    as_text = list(map(str, ids))
    assert_reads(frame.rename_axis("id").reset_index(), ids)
    assert_reads(pd.read_csv(io.StringIO(frame.to_csv())), ids)
    assert_reads(frame.set_axis([f"V{j + 1}" for j in range(6)], axis=1), ids)
    assert_reads(frame.set_axis(range(1, 7), axis=1), ids)
    assert_reads(frame.reset_index(drop=True), ids)
    assert_reads(xarray.DataArray(VALUES, {"a": ids, "b": ids}).sortby("b"), ids)
    assert_reads(polars.DataFrame(VALUES, as_text), as_text)
    assert_reads(polars.DataFrame(VALUES, as_text).insert_column(0, polars.Series("id", ids)), ids)
    assert_reads(pyarrow.table(dict(zip(as_text, VALUES.T, strict=True))), as_text)


def test_names_that_a_program_made_up_or_mangled():
    for listw in (polars.DataFrame(VALUES), xarray.DataArray(VALUES)):
        assert_reads(listw, None)
    mangled = square(IDS["codes"]).rename(columns="X{}".format).sort_index(axis=1)
    assert_reads(mangled, IDS["codes"])
    dotted = square(IDS["spaces"]).rename(columns=lambda name: name.replace(" ", "."))
    assert_reads(dotted.sort_index(axis=1), IDS["spaces"])


def test_numbers_on_one_side_are_ids_if_nothing_made_them_up(write):
    ids, names = list(range(1, 7)), [f"m{j}" for j in range(1, 7)]
    assert_reads(write(square(ids).to_csv(index=False)), ids)
    assert_reads(polars.DataFrame(VALUES, list(map(str, ids))), list(map(str, ids)))
    assert_reads(pd.DataFrame(VALUES, pd.Index(ids, name="id"), names).reset_index(), ids)
    assert_reads(square(IDS["codes"]).assign(id=IDS["codes"]).reset_index(drop=True), IDS["codes"])


@pytest.mark.parametrize(
    "ids",
    [["101.02", "101.10", "7.01", "7.02", "9.5", "12.25"], list("defghi"), [*"uvwx", "ab1", "ab2"]],
)
def test_ids_that_look_like_weights_or_like_the_header_of_an_edge_list(write, ids):
    assert_reads(write(square(ids).to_csv()), ids)
    assert_reads(square(ids).reset_index(), ids)


def test_an_edge_list_may_spell_one_accent_in_two_ways():
    links = pd.DataFrame({"from": ["\u00c9vry", "Lyon"], "to": ["Lyon ", "E\u0301vry"]})
    assert_reads(links, ["\u00c9vry", "Lyon"], 1 - np.eye(2))


@pytest.mark.parametrize("ends", [("ccode1", "ccode2"), ("ida", "idb"), ("unit_i", "unit_j")])
def test_data_on_pairs_names_its_ends_alike(write, ends):
    pairs = edges(TREES, (*ends, "weight")).assign(year=2000)[["year", "weight", *ends[::-1]]]
    expected = as_weights(edges(TREES))
    for found in map(as_weights, (pairs, write(pairs.to_csv(index=False)))):
        assert found.ids.equals(expected.ids) and (found.matrix != expected.matrix).nnz == 0


def test_column_numbers_that_may_or_may_not_be_ids_are_an_error():
    dense, ids = knn_weights(30).toarray(), np.arange(1, 31)
    apart = np.flatnonzero((dense + dense.T)[0] == 0)[-1]
    ids[[0, apart]] = ids[[apart, 0]]
    frame = pd.DataFrame(dense, ids, range(1, 31))
    with pytest.raises(InputError, match=r"two ways.*sort_index.*set_axis"):
        as_weights(frame)
    assert_reads(frame.set_axis(frame.index, axis=1), ids.tolist(), dense)


@pytest.mark.parametrize("kind", IDS)
def test_edge_lists(write, kind):
    ids = IDS[kind]
    frame = edges(ids)
    forms = [
        frame,
        edges(ids, ("a", "b", "c")),
        edges(ids, ("focal", "neighbor", "w")).iloc[::-1, ::-1].assign(note="x"),
        square(ids).stack(),
        polars.DataFrame(frame.to_dict("list")),
        libpysal.graph.Graph.from_sparse(sparse.csr_array(VALUES), ids).adjacency,
    ]
    for listw in forms:
        assert_reads(listw, ids, any_order=True)
    for dialect in DIALECTS:
        for layout in ({}, {"index": False}, {"index": False, "header": False}):
            assert_reads(write(frame.to_csv(**dialect, **layout)), ids, any_order=True)


def test_links_without_values_are_row_standardised(write):
    shares = (VALUES > 0) / np.maximum((VALUES > 0).sum(axis=1, keepdims=True), 1)
    pairs, graph = edges()[["from", "to"]], networkx.DiGraph(square() > 0)
    networkx.set_edge_attributes(graph, None, "weight")
    named = pairs.set_axis(["tree", "beside"], axis=1)
    for listw in (pairs, graph, write(named.to_csv(index=False))):
        weights = as_weights(listw)
        found = pd.DataFrame(weights.matrix.toarray(), weights.ids, weights.ids)
        np.testing.assert_array_equal(found.loc[TREES, TREES], shares)
        assert weights.caution is None


def test_zeros_in_a_list_of_all_pairs_are_not_links_but_zero_distances_are():
    assert as_weights(square().stack(), "B").matrix.nnz == 11
    distances = edges(names=("from", "to", "km")).replace(7.0, 0.0)
    assert as_weights(distances, "B").matrix.nnz == 11


def test_a_list_of_each_pair_once_is_pointed_out():
    once = pd.DataFrame({"from": list("abcd"), "to": list("bcda")})
    with pytest.warns(InputWarning, match="both directions.*add the reversed rows"):
        prepare("y ~ 1", pd.DataFrame({"y": [0, 1, 1, 0]}, list("abcd")), once)


@pytest.mark.parametrize("ids", [[f"t{i}" for i in range(30)], range(30), range(1, 31)])
@pytest.mark.parametrize("island", [0, 11, 29])
def test_the_data_names_the_islands_that_an_edge_list_cannot(ids, island):
    dense = knn_weights(30).toarray()
    dense[island] = dense[:, island] = 0
    links = pd.DataFrame(dense, ids, ids).stack().loc[lambda weight: weight > 0]
    data = probit_sample(knn_weights(30)).assign(id=ids)[::-1]
    for keys in ({"unit": "id"}, {"unit": "id", "time": "year"}):
        with pytest.warns(InputWarning, match=f"islands, without neighbours: {ids[island]}\\."):
            inputs = prepare("y ~ x1", data.assign(year=1), links, style="raw", **keys)
        np.testing.assert_array_equal(inputs.listw.toarray(), dense[::-1, ::-1])


def test_networkx_graphs():
    assert_reads(networkx.DiGraph(square()), TREES)
    assert_reads(networkx.Graph(square() + square().T), TREES, VALUES + VALUES.T)
    for graph, message in [
        (networkx.MultiGraph([(1, 2), (1, 2)]), "parallel edges"),
        (networkx.Graph([(1, 2, {"weight": 2}), (2, 3)]), "Only some edges"),
        (networkx.Graph([(1, 2), (2, 2)]), "diagonal"),
        (networkx.empty_graph(3), "all zero"),
    ]:
        with pytest.raises(InputError, match=message):
            as_weights(graph)


def test_statas_text_export(write):
    ids = IDS["numbers"]
    full = "6\n" + square(ids).to_csv(sep=" ", header=False).replace(" 0.5", " .5")
    assert_reads(write(full, "w.txt"), ids)
    lists = [" ".join(map(str, [ids[i], *np.array(ids)[row > 0]])) for i, row in enumerate(VALUES)]
    assert_reads(write("\n".join(["6", *lists]), "w.txt"), ids, VALUES > 0)
    with pytest.raises(InputError, match="counts 7 units"):
        read_weights(write("7" + full[1:], "w.txt"))


@pytest.mark.parametrize(
    ("name", "kind"),
    [("w.swm", "swm"), ("w.dbf", "arcgis_dbf"), ("w.txt", "arcgis_text"), ("w.dat", "dat")],
)
def test_lists_of_links_that_libpysal_wrote(tmp_path, name, kind):
    ids, dense = list(range(1030, 1000, -1)), np.round(knn_weights(30).toarray() * range(1, 31), 4)
    with contextlib.closing(libpysal.io.open(str(tmp_path / name), "w", kind)) as file:
        file.write(libpysal.weights.full2W(dense, ids))
    assert_reads(tmp_path / name, ids, dense, any_order=True)


def test_binary_matrices(tmp_path):
    scipy.io.savemat(tmp_path / "dense.mat", {"n": 6, "xy": np.ones((6, 2)), "W": VALUES})
    scipy.io.savemat(tmp_path / "sparse.mat", {"W": sparse.csc_matrix(VALUES)})
    scipy.io.mmwrite(tmp_path / "w.mtx", sparse.coo_matrix(VALUES))
    sparse.save_npz(tmp_path / "w.npz", sparse.csr_matrix(VALUES))
    np.save(tmp_path / "w.npy", VALUES)
    for path in tmp_path.iterdir():
        assert_reads(path, None)
    square().to_stata(tmp_path / "w.dta")
    square().to_parquet(tmp_path / "w.parquet")
    assert_reads(tmp_path / "w.dta", TREES)
    assert_reads(tmp_path / "w.parquet", TREES)
    scipy.io.savemat(tmp_path / "two.mat", {"W": VALUES, "M": VALUES.T})
    with pytest.raises(InputError, match="several variables: 'W', 'M'"):
        read_weights(tmp_path / "two.mat")


@pytest.mark.parametrize("ending", ["xlsx", "dta", "parquet", "mat", "mtx", "npz", "swm", "dbf"])
def test_a_file_that_is_not_what_its_name_says(write, ending):
    with pytest.raises(InputError, match=f"w.{ending}"):
        read_weights(write("these are not weights", f"w.{ending}"))


WORDS = ["", *"00112", "0.5", "0,5", "-1", "a", "b", "V1", "from", "to", '"', "nan", "1e400", "\0"]
CELLS = st.sampled_from([*WORDS, "9" * 25, "²"])
GRIDS = st.integers(1, 5).flatmap(
    lambda width: st.lists(st.lists(CELLS, min_size=width - 1, max_size=width), max_size=6)
)
TABLES = st.builds(
    lambda first, grid, mark: first + "\n".join(map(mark.join, grid)),
    st.sampled_from(["", "", "2\n", "3\n", "0 3 map id\n", "id\n"]),
    GRIDS,
    st.sampled_from(",; \t"),
)


def assert_read_or_refused(listw):
    with contextlib.suppress(SpldvError), warnings.catch_warnings(action="error"):
        weights = as_weights(listw, "B")
        weights.matrix.check_format()
        assert not weights.matrix.diagonal().any()
        assert weights.ids is None or (weights.ids.is_unique and len(weights.ids) == weights.size)


@settings(max_examples=250)
@given(st.one_of(TABLES, TABLES, TABLES, st.text(), st.binary()))
def test_any_text_is_read_or_refused_with_our_own_error(write, content):
    assert_read_or_refused(write(content, "w.txt"))


VALUES_OF_CELLS = st.sampled_from([0, 0, 1, 2, 0.5, None, np.inf, "a", "b", "1", True, (1, 2)])
LABELS = st.sampled_from([0, 1, 2, "1", "a", "b", "V1", "V2", "from", "to", None])


@settings(max_examples=150)
@given(st.integers(0, 4), st.integers(0, 4), st.data())
def test_any_frame_is_read_or_refused_with_our_own_error(height, width, data):
    def draw(elements, size):
        return data.draw(st.lists(elements, min_size=size, max_size=size))

    columns = {j: draw(VALUES_OF_CELLS, height) for j in range(width)}
    frame = pd.DataFrame(columns, index=range(height))
    for axis in data.draw(st.sets(st.sampled_from([0, 1]))):
        frame = frame.set_axis(draw(LABELS, frame.shape[axis]), axis=axis)
    assert_read_or_refused(frame)
