"""Damaged matrices and files, reading in threads, and absurd counts."""

import contextlib
import inspect
import warnings

import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DATA, knn_weights
from scipy import sparse

import spldv_py as sp
from spldv_py.inputs.weights.scaling import as_weights

MATRIX = knn_weights(8, k=3)
IDS = list(range(101, 109))


def shifted(matrix):
    if matrix.format == "lil":
        matrix.rows[0] = [j + 8 for j in matrix.rows[0]]
    else:
        (matrix.col if matrix.format == "coo" else matrix.indices)[:] += 1
    return matrix


@pytest.mark.parametrize("kind", ["csr", "csc", "bsr", "coo", "lil"])
def test_indices_that_count_from_one_are_refused_in_every_format(kind):
    assert (as_weights(MATRIX.asformat(kind)).matrix != MATRIX).nnz == 0
    with pytest.raises(sp.InputError, match="malformed"):
        as_weights(shifted(MATRIX.copy().asformat(kind)))


@pytest.mark.parametrize(("place", "value"), [(-1, 0), (-1, 10**6), (3, -5), (0, 2)])
def test_damaged_pointers_are_refused(place, value):
    matrix = sparse.csc_array(MATRIX)
    matrix.indptr[place] = value
    with pytest.raises(sp.InputError, match="malformed"):
        as_weights(matrix)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A sound file of each kind but MATLAB's, since SciPy's loadmat can crash on damage."""
    folder = tmp_path_factory.mktemp("samples")
    table = pd.DataFrame(MATRIX.toarray(), IDS, IDS)
    links = table.stack().loc[lambda x: x > 0].rename_axis(["from", "to"]).reset_index(name="w")
    lists = {unit: " ".join(map(str, row.index[row > 0])) for unit, row in table.iterrows()}
    texts = {
        "w.gal": "8\n" + "".join(f"{unit} 3\n{others}\n" for unit, others in lists.items()),
        "w.graph": "8\n" + "".join(f"{unit} 3 {others}\n" for unit, others in lists.items()),
        "w.txt": "8\n" + table.to_csv(sep=" ", header=False),
        "w.gwt": "0 8 map id\n" + links.to_csv(sep=" ", header=False, index=False),
        "w.csv": table.to_csv(),
        "w.tsv": links.to_csv(sep="\t", index=False),
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    table.to_excel(folder / "w.xlsx")
    links.to_parquet(folder / "w.parquet")
    links.to_stata(folder / "w.dta", write_index=False, version=114)
    scipy.io.mmwrite(folder / "w.mtx", sparse.coo_matrix(MATRIX))
    sparse.save_npz(folder / "w.npz", sparse.csc_matrix(MATRIX), compressed=False)
    np.save(folder / "w.npy", MATRIX.toarray())
    for name, kind in (("w.swm", "swm"), ("w.dbf", "arcgis_dbf")):
        with contextlib.closing(libpysal.io.open(str(folder / name), "w", kind)) as file:
            file.write(libpysal.weights.full2W(np.round(MATRIX.toarray(), 4), IDS))
    for name in ("dgC.rds", "workspace.RData"):
        (folder / name).write_bytes((DATA / "r_weights" / name).read_bytes())
    return sorted(folder.iterdir())


EDITS = st.tuples(
    st.floats(0, 1),
    st.sampled_from([0, 1, 1, 4, 10**6]),
    st.one_of(st.binary(max_size=2), st.sampled_from([b" ", b"\n", b",", b"-", b"9" * 10, b"e"])),
)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::ResourceWarning")
@settings(max_examples=300, deadline=None)
@given(st.integers(0, 15), st.lists(EDITS, min_size=1, max_size=3))
def test_any_damaged_file_is_read_or_refused_with_our_own_error(samples, which, edits):
    content = samples[which].read_bytes()
    for place, removed, inserted in edits:
        at = int(place * len(content))
        content = content[:at] + inserted + content[at + removed :]
    path = samples[which].with_stem("damaged")
    path.write_bytes(content)
    with contextlib.suppress(sp.SpldvError):
        weights = as_weights(path, "B")
        weights.matrix.check_format()
        assert weights.size == len(weights.labels.unique())


def test_reading_never_touches_the_warning_filters(samples, monkeypatch):
    class OnlyForOthers(warnings.catch_warnings):
        def __init__(self, **options):
            assert not inspect.stack(0)[1].frame.f_globals["__name__"].startswith("spldv_py")
            super().__init__(**options)

    monkeypatch.setattr(warnings, "catch_warnings", OnlyForOthers)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert all(as_weights(path, "B").size in (6, 8) for path in samples)
    assert not [each for each in caught if each.category is UserWarning]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.gwt", "50000000\n1 2 1\n2 1 1\n"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n9999999999 9999999999 1\n1 2 1"),
    ],
)
def test_a_header_far_beyond_its_links_is_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(sp.SizeError, match="limit of 1,000,000 islands"):
        sp.read_weights(tmp_path / name)


def test_absurd_counts_are_refused_at_once(col_old):
    model = "CRIMED ~ INC", *col_old
    fit, huge = sp.sbinary_gmm(*model), 10**9
    calls = {
        "reps": lambda: fit.vcov("bootstrap", reps=huge),
        "digits": lambda: fit.summary(digits=huge),
        "R": lambda: fit.impacts(R=10**400),
        "nins": lambda: sp.sbinary_lgmm(*model, nins=huge),
        "pw": lambda: sp.sbinary_gmm(*model, pw=huge),
        "n_jobs": lambda: sp.sbinary_gmm(*model, n_jobs=huge),
        "chains": lambda: sp.sbinary_bayes(*model, chains=huge),
        "burn": lambda: sp.sbinary_bayes(*model, burn=huge),
        "periods": lambda: sp.simulate.panel(col_old[1], periods=huge),
    }
    for name, call in calls.items():
        with pytest.raises(sp.InputError, match=f"{name} is past its limit"):
            call()
    assert sp.sbinary_gmm(*model, maxiter=10**12).converged


@pytest.mark.parametrize(("keyword", "advice"), [("weights", "listw"), ("link", "sbinary_gmm")])
def test_other_programs_keywords_are_not_taken_for_typos(col_old, keyword, advice):
    with pytest.raises(TypeError, match=f"{keyword}'. (?!Did you mean).*{advice}.*Its options"):
        sp.stobit("CRIME ~ INC", *col_old, **{keyword: "x"})
