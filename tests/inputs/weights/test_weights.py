import copy

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import WSP, Kernel, W
from problems import knn_weights, probit_sample
from scipy import sparse

from spldv_py.errors import InputError, InputWarning, SizeError
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.weights.scaling import as_weights, weights_matrix
from spldv_py.runtime import memory

N = 30
MATRIX = knn_weights(N)
DENSE = MATRIX.toarray()
BINARY = (DENSE > 0).astype(int)
IDS = [f"u{(7 * i) % N}" for i in range(N)]
DATA = probit_sample(MATRIX).set_axis(IDS)


def libpysal_w(dense):
    links = {IDS[i]: np.flatnonzero(row) for i, row in enumerate(dense)}
    return W(
        {unit: [IDS[j] for j in columns] for unit, columns in links.items()},
        {unit: dense[IDS.index(unit), columns].tolist() for unit, columns in links.items()},
        id_order=IDS,
        silence_warnings=True,
    )


def split_entries(dense):
    entries = sparse.coo_array(dense / 2)
    rows, columns = np.tile(entries.row, 2), np.tile(entries.col, 2)
    return sparse.coo_array((np.tile(entries.data, 2), (rows, columns)))


FORMS = {
    "W": libpysal_w,
    "WSP": lambda dense: WSP(sparse.csr_matrix(dense), id_order=IDS),
    "WSP without ids": lambda dense: WSP(sparse.csr_matrix(dense)),
    "Graph": lambda dense: Graph.from_W(libpysal_w(dense)),
    "ndarray": np.array,
    "Fortran array": np.asfortranarray,
    "lists": np.ndarray.tolist,
    "frame": lambda dense: pd.DataFrame(dense, IDS, IDS),
    "frame with sorted columns": lambda dense: pd.DataFrame(dense, IDS, IDS).sort_index(axis=1),
    "frame without labels": pd.DataFrame,
    "repeated entries": split_entries,
    **{
        name: getattr(sparse, name)
        for kind in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
        for name in (f"{kind}_array", f"{kind}_matrix")
    },
}


def used(listw, **options):
    return prepare("y ~ x1", DATA, listw, **options).listw.toarray()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(form):
    np.testing.assert_array_equal(used(FORMS[form](DENSE)), DENSE)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.float32, np.longdouble])
@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
def test_every_dtype_gives_the_same_matrix(form, dtype):
    np.testing.assert_array_equal(used(form(BINARY.astype(dtype)), style="W"), BINARY / 4)


def test_single_precision_still_counts_as_row_standardised():
    assert as_weights(DENSE.astype(np.float32)).standardised


@pytest.mark.parametrize("style", ["W", "B", "raw"])
def test_the_callers_weights_are_never_changed_or_shared(style):
    listw, matrix = libpysal_w(3 * DENSE), sparse.csr_array(3 * DENSE)
    cache, weights = listw.sparse, copy.deepcopy(listw.weights)
    for given, stored in ((listw, cache), (matrix, matrix)):
        inputs = prepare("y ~ x1", DATA, given, style=style)
        np.testing.assert_array_equal(stored.toarray(), 3 * DENSE)
        assert not np.shares_memory(inputs.W.data, stored.data)
        assert not np.shares_memory(inputs.W.indices, stored.indices)
    assert (listw.transform, listw.weights) == ("O", weights)


def test_unscaled_weights_are_used_as_given_with_one_warning():
    with pytest.warns(InputWarning, match="not row-standardised") as caught:
        np.testing.assert_array_equal(used(libpysal_w(BINARY)), BINARY)
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("style", "expected", "said"),
    [("W", DENSE, "row-standardised"), ("B", BINARY, "binary"), ("raw", 2 * DENSE, "as given")],
)
def test_a_style_rescales_without_a_warning(style, expected, said):
    inputs = prepare("y ~ x1", DATA, 2 * DENSE, style=style)
    np.testing.assert_allclose(inputs.W.toarray(), expected, rtol=1e-15)
    assert dict(inputs.notes)["Weights"].startswith(said)


@pytest.mark.parametrize("form", ["W", "Graph", "frame"])
@pytest.mark.parametrize("style", ["W", "B"])
def test_an_island_has_a_zero_row_and_one_warning(form, style):
    dense = BINARY * (np.arange(N) != 3)[:, None]
    with pytest.warns(InputWarning, match=f"islands.*{IDS[3]}") as caught:
        found = used(FORMS[form](dense), style=style)
    assert len(caught) == 1
    np.testing.assert_array_equal(found, dense / (4 if style == "W" else 1))


def with_entry(row, column, value):
    dense = DENSE.copy()
    dense[row, column] = value
    return dense


@pytest.mark.parametrize(
    ("listw", "message"),
    [
        (DENSE[:, 1:], "must be square"),
        (sparse.csr_array(DENSE[1:]), "must be square"),
        (DENSE[0], "must be square"),
        (with_entry(2, 5, np.nan), "not finite.*row 2"),
        (pd.DataFrame(with_entry(2, 5, np.inf), IDS, IDS), f"not finite.*unit {IDS[2]}"),
        (with_entry(4, 4, 0.1), "diagonal for row 4"),
        (Kernel(np.random.default_rng(0).random((N, 2))), "diagonal"),
        (np.zeros((N, N)), "all zero"),
        (knn_weights(N + 1), "30 rows and the weights have 31"),
        (DENSE * 1j, "real numbers"),
        (MATRIX * 1j, "real numbers"),
        (DENSE.astype(str), "real numbers"),
        ([[0, 1], [1]], "square table"),
        (np.ma.masked_equal(DENSE, 0), "masked"),
        (pd.DataFrame(DENSE, IDS, ["other", *IDS[1:]]), "without a column.*u0"),
        (pd.DataFrame(DENSE, ["u7", *IDS[1:]], IDS), "repeated ids: u7"),
        ({0: [1], 1: [0]}, "needs unit= and time="),
        (None, "of type NoneType"),
    ],
)
def test_unusable_weights_are_refused(listw, message):
    with pytest.raises(InputError, match=message):
        used(listw)


def test_indices_outside_the_matrix_are_refused_before_any_kernel_reads_them():
    matrix = MATRIX.copy()
    matrix.indices[5] = 10**6
    with pytest.raises(InputError, match="malformed"):
        used(matrix)


def test_rows_without_a_positive_sum_cannot_be_standardised():
    with pytest.raises(InputError, match="row 2 do not have a positive sum"):
        used(with_entry(2, 5, -9), style="W")


def test_a_mistyped_style_lists_the_choices():
    with pytest.raises(InputError, match="'W', 'B', 'raw'"):
        used(DENSE, style="R")


def test_weights_alone_give_a_matrix_and_ids():
    with pytest.warns(InputWarning, match="not row-standardised"):
        matrix, ids = weights_matrix(libpysal_w(BINARY))
    np.testing.assert_array_equal(matrix.toarray(), BINARY)
    assert list(ids) == IDS


def test_dense_weights_that_do_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e7)
    with pytest.raises(SizeError, match=r"0\.10 GB.*nearest neighbours"):
        as_weights(~np.eye(1500, dtype=bool))
