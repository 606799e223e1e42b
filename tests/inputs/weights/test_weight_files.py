import contextlib
import json
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DATA

from spldv_py import read_weights
from spldv_py.errors import InputError, InputWarning, MissingExtraError, SpldvError
from spldv_py.inputs.layout import Options, place
from spldv_py.inputs.weights.scaling import as_weights

FROM_R = DATA / "r_inputs"
R_MATRIX = np.loadtxt(FROM_R / "listw.txt")
R_NEIGHBOURS = (R_MATRIX > 0) / np.maximum((R_MATRIX > 0).sum(axis=1, keepdims=True), 1)
R_IDS = [10, 2, 7, 1, 33, 4]

GAL = "0 4 towns fips\n01003 2\n01001 01007\n01005 0\n\n01001 1\n01003\n01007 1\n01001\n"
GAL_MATRIX = [[0, 0, 0.5, 0.5], [0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0]]


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")

    def write(content, name="w.gal"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


@pytest.mark.parametrize(
    ("name", "matrix", "ids"),
    [
        ("listw.rds", R_MATRIX, R_IDS),
        ("nb.rds", R_NEIGHBOURS, R_IDS),
        ("named.gal", R_NEIGHBOURS, R_IDS),
        ("numbered.gal", R_NEIGHBOURS, [1, 2, 3, 4, 5, 6]),
        ("numbered.gwt", R_MATRIX, [1, 2, 3, 4, 5, 6]),
    ],
)
def test_files_written_by_spdep_give_its_matrix(name, matrix, ids):
    listw = read_weights(FROM_R / name)
    assert listw.id_order == ids
    np.testing.assert_allclose(listw.full()[0], matrix, rtol=1e-14)


def test_col_old_is_rs_listw(col_old):
    data, listw = col_old
    from_r = read_weights(DATA / "col_old_listw.rds")
    assert listw.id_order == from_r.id_order == data.index.tolist()
    np.testing.assert_array_equal(listw.full()[0], from_r.full()[0])
    assert (listw.nonzero, data["CRIMED"].sum()) == (232, (data["CRIME"] > 35).sum())


@pytest.mark.parametrize(
    "content",
    [
        GAL,
        GAL.replace("0 4 towns fips", "4"),
        GAL.replace("towns", "my towns.shp"),
        GAL.replace("\n\n", "\n"),
        GAL.replace("\n", "\r\n"),
        GAL.replace("\n", "\r"),
        GAL.replace(" ", "\t "),
        GAL + "\n \n\n",
        GAL.rstrip(),
        *(GAL.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        GAL.replace("towns", "régions").encode("cp1252"),
    ],
)
def test_gal_as_people_save_it(write, content):
    listw = read_weights(write(content, "W.GAL"))
    assert listw.id_order == ["01003", "01005", "01001", "01007"]
    np.testing.assert_array_equal(listw.full()[0], GAL_MATRIX)


@pytest.mark.parametrize("style", ["B", "raw"])
def test_gal_can_stay_binary(write, style):
    np.testing.assert_array_equal(
        read_weights(write(GAL), style=style).full()[0], np.ceil(GAL_MATRIX)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GAL.replace("01003 2", "01003 3"), "line 3: unit 01003 lists 2 neighbours.*line 2 says 3"),
        (GAL.replace("01001 1\n", "01001 0\n"), "line 7: expected an id and its count"),
        (GAL.replace("01001 01007", "01001 9"), "line 3: the neighbour '9'.*unknown"),
        (GAL.replace("01001 01007", "01001 01001"), "line 3: the neighbour 01001.*repeated"),
        (GAL.replace("01001 01007", "01001 01003"), "line 3: unit 01003 is its own neighbour"),
        (GAL.replace("01005 0", "01003 0"), "line 4: unit 01003 has a second record"),
        (GAL.replace("0 4", "0 3"), "line 8: there are more records than the 3"),
        (GAL.replace("0 4", "0 5"), "line 8: the file ends after 4 records"),
        (GAL.removesuffix("01001\n"), "line 8: unit 01007 lists 0"),
        ("", "line 1: the header"),
        ("\nfour\n", "line 2: the header is 'four'"),
        (GAL.encode() + b"\x81\xd8" * 3 + b"\x81", "which is not text.*Save it as UTF-8"),
    ],
)
def test_a_faulty_gal_names_its_line(write, content, message):
    with pytest.raises(InputError, match=f"w.gal, {message}"):
        read_weights(write(content))


@pytest.mark.parametrize("header", ["5", "0 5 towns id"])
def test_gwt_keeps_islands_and_units_that_are_only_destinations(write, header):
    path = write(f"{header}\n4 1 2.5\n1 2 3\n1 4 1e0\n", "w.gwt")
    expected = np.zeros((5, 5))
    expected[[3, 0, 0], [0, 1, 3]] = 2.5, 3, 1
    with pytest.warns(InputWarning, match="often a distance"):
        listw = read_weights(path)
    assert listw.id_order == [1, 2, 3, 4, 5]
    np.testing.assert_array_equal(listw.full()[0], expected)
    np.testing.assert_array_equal(read_weights(path, style="B").full()[0], expected > 0)


def test_an_island_that_a_gwt_cannot_name_is_the_unit_left_over(write):
    weights = as_weights(read_weights(write("4\nc a 1\na b 1\n", "w.gwt"), style="W"))
    data, everything = pd.DataFrame({"id": list("azbc")}), np.ones(4, dtype=bool)
    layout = place(data, weights, Options(unit="id"), everything)
    assert list(layout.units) == ["c", "a", "b", "z"]
    assert place(data, weights, Options(), everything).unit.tolist() == [1, 3, 2, 0]
    with pytest.raises(InputError, match="cannot be matched by position"):
        place(data[[]], weights, Options(), everything)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("3\n1 2 1\n1 2 4\n", "line 3: the link from 1 to 2 is repeated"),
        ("3\n1 2 1,5\n", "line 2: expected two ids and a finite number"),
        ("3\n1 2 inf\n", "line 2: expected two ids"),
        ("3\n1 2\n", "line 2: expected two ids"),
        ("3\n1 1 1\n", "line 2: unit 1 is its own neighbour"),
        ("2\n1 2 1\n2 3 1\n", "line 3: there are more units than the 2"),
        ("3\n", "no links"),
        ("0 3 Unknown Unknown\n1 2 1\n2 1 1\n", "from 0 or from 1"),
    ],
)
def test_a_faulty_gwt_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_weights(write(content, "w.gwt"), style="B")


def test_a_zero_distance_is_a_link_when_the_values_are_not_used(write):
    path = write("3\n1 2 0\n1 3 7.5\n2 1 0\n3 3 0\n", "w.gwt")
    links = np.array([[0, 1, 1], [1, 0, 0], [0, 0, 0]])
    np.testing.assert_array_equal(as_weights(path, "B").matrix.toarray(), links)
    np.testing.assert_array_equal(
        as_weights(path, "equal").matrix.toarray(), links / [[2], [1], [1]]
    )
    for style in (None, "W", "raw", "C"):
        with pytest.raises(InputError, match=r"0 to a neighbour of units 1, 2.*equal"):
            as_weights(path, style)


@pytest.mark.parametrize("style", ["C", "U", "S", "minmax"])
def test_global_styles_are_spdeps(style):
    from_r = json.loads((DATA / "r_weights" / "styles.json").read_text())
    binary = as_weights(np.ceil(np.array(from_r["values"]) / 100), style)
    found = {
        "binary": binary,
        "general": as_weights(from_r["values"], style),
        "subset": binary.among(np.array(from_r["kept"]) - 1),
    }
    for kind, weights in found.items():
        np.testing.assert_allclose(weights.matrix.toarray(), from_r[style][kind], rtol=1e-13)
        assert weights.caution is None


def test_files_that_are_not_weights_are_refused(write):
    for path, message in [
        (FROM_R / "matrix.rds", "holds no listw or nb"),
        (write((FROM_R / "nb.rds").read_bytes()[:100], "cut.rds"), "cannot be read as a listw"),
        (FROM_R / "absent.gal", "cannot be opened"),
        (FROM_R / "data.csv", "neither a square matrix"),
        (FROM_R / "generate.R", r"does not end in \.gal"),
        (np.eye(2), "Give the name of a file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_weights(path)


def test_rds_without_its_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(MissingExtraError, match=r"pip install rdata$"):
        read_weights(FROM_R / "nb.rds")


WORDS = st.sampled_from([*"0123", "01", "-1", "1.0", "a", "nan", "1e400", "²", "9" * 25, "\0"])
LINES = st.lists(st.lists(WORDS, max_size=3).map(" ".join), max_size=7).map("\n".join)


@settings(max_examples=200)
@given(
    st.sampled_from(["w.gal", "w.gwt", "w.rds"]),
    st.one_of(st.binary(), st.text(), LINES, LINES.map("2\n".__add__), LINES.map("3\n".__add__)),
)
def test_any_file_is_read_or_refused_with_our_own_error(write, name, content):
    with contextlib.suppress(SpldvError):
        matrix = as_weights(write(content, name), "B").matrix
        matrix.check_format()
        assert not matrix.diagonal().any()


@given(st.integers(2, 8), st.integers(0, 1000), st.sampled_from(["{}", "0{}", "é{}"]))
def test_any_neighbours_survive_both_formats(write, n, seed, spelling):
    rng = np.random.default_rng(seed)
    links = (rng.random((n, n)) < 0.3) & ~np.eye(n, dtype=bool)
    links[np.arange(n), np.arange(-1, n - 1)] = True
    ids = np.array([spelling.format(i) for i in rng.permutation(n) + 5])
    gal = [
        f"{unit} {row.sum()}\n{' '.join(ids[row])}" for unit, row in zip(ids, links, strict=True)
    ]
    gwt = [f"{ids[i]} {ids[j]} 1" for i, j in np.argwhere(links)]
    for name, lines in (("w.gal", gal), ("w.gwt", gwt)):
        weights = as_weights(write("\n".join([str(n), *lines]), name), "B")
        assert list(map(str, weights.ids)) == ids.tolist()
        np.testing.assert_array_equal(weights.matrix.toarray(), links)
