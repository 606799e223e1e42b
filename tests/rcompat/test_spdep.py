"""spdep's builders against spdep's stored output, and their results as a fit's weights."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from libpysal.weights import W
from problems import reference

import spldv_py as sp
from spldv_py import rcompat as r
from spldv_py.errors import InputWarning

R = reference("spdep/spdep")
SCATTER = np.array(R["scatter"])
SHAPES = gpd.GeoSeries.from_wkt(R["shapes"])
FORMULA = "CRIMED ~ INC + HOVAL"

identical_points = pytest.mark.filterwarnings("ignore:Identical points")


def located(case):
    points = R["sets"][case["set"]]
    xy = np.array(points["whole"]) * points["step"]
    if case["form"] == "geometry":
        return gpd.GeoSeries.from_xy(*xy.T, crs=4326), None
    return xy, case["form"] == "longlat"


def from_one(nb):
    return [[other + 1 for other in others] for others in nb.neighbors.values()]


def island_weights():
    nb = r.dnearneigh(SCATTER, 0, 2.1)
    return nb, [i / d for i, d in enumerate(r.nbdists(nb, SCATTER), 1)]


@identical_points
@pytest.mark.parametrize("case", R["nearest"], ids=lambda x: f"{x['set']}-{x['form']}-{x['k']}")
def test_nearest_neighbours(case):
    x, longlat = located(case)
    knn = r.knearneigh(x, case["k"], longlat)
    np.testing.assert_array_equal(knn.nn + 1, case["nn"])
    assert from_one(r.knn2nb(knn)) == list(map(sorted, case["nn"]))
    assert r.card(r.knn2nb(knn, sym=True)).tolist() == case["sym"]
    distances = np.concatenate(r.nbdists(r.knn2nb(knn), x, longlat))
    np.testing.assert_allclose(distances[:20], case["distances"], rtol=1e-11)


@pytest.mark.parametrize("case", R["band"], ids=lambda x: f"{x['set']}-{x['form']}")
def test_distance_bands(case):
    x, longlat = located(case)
    nb = r.dnearneigh(x, case["d1"], case["d2"], longlat=longlat, bounds=case["bounds"])
    assert from_one(nb) == case["nb"]


@pytest.mark.parametrize("case", R["contiguity"], ids=lambda x: f"{x['queen']}-{x['snap']}")
def test_contiguity(case):
    assert from_one(r.poly2nb(SHAPES, snap=case["snap"], queen=case["queen"])) == case["nb"]


@pytest.mark.parametrize("style", R["styles"])
def test_styles(style):
    (nb, glist), expected = island_weights(), R["styles"][style]
    assert r.card(nb).tolist() == R["card"]
    np.testing.assert_allclose(r.nb2mat(nb, style=style, zero_policy=True), expected["plain"])
    np.testing.assert_allclose(r.listw2mat(r.nb2listw(nb, glist, style)), expected["glist"])
    uneven = np.delete(np.delete(r.nb2mat(nb, glist, "B"), 2, axis=0), 2, axis=1)
    np.testing.assert_allclose(r.listw2mat(r.mat2listw(uneven, style=style)), expected["matrix"])
    np.testing.assert_array_equal(r.listw2mat(r.mat2listw(uneven)), uneven)


def test_lags():
    listw, x = r.nb2listw(*island_weights()), np.arange(1.0, 7) ** 2
    expected = {name: np.array(values, dtype=float) for name, values in R["lag"].items()}
    with pytest.warns(InputWarning, match="NaN for row 2"):
        np.testing.assert_allclose(r.lag_listw(listw, x), expected["default"])
    np.testing.assert_allclose(r.lag_listw(listw, np.c_[x, x], True)[:, 1], expected["zero"])
    x[0] = np.nan
    np.testing.assert_allclose(r.lag_listw(listw, x, True, NAOK=True), expected["missing"])
    with pytest.raises(sp.InputError, match="NAOK=True"):
        r.lag_listw(listw, x, True)


@identical_points
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 9), st.booleans())
def test_the_tree_finds_what_sorting_every_distance_does(seed, k, side, longlat):
    xy = np.random.default_rng(seed).integers(side, size=(40, 2)) * [40.0, 10.0]
    everyone = r.nbdists(r.dnearneigh(xy, 0, np.inf, longlat=longlat), xy, longlat)
    distances = np.array([np.insert(row, i, np.inf) for i, row in enumerate(everyone)])
    expected = np.argsort(distances, axis=1, kind="stable")[:, :k]
    np.testing.assert_array_equal(r.knearneigh(xy, k, longlat).nn, expected)
    radius = np.sort(distances[0])[k]
    band = r.dnearneigh(xy, 0, radius, longlat=longlat)
    np.testing.assert_array_equal(band.sparse.toarray(), distances <= radius)


def test_ids_come_from_row_names_or_the_index():
    names = [f"unit {i}" for i in range(6)]
    frame = pd.DataFrame(SCATTER, names)
    nb = r.dnearneigh(frame, 0, 2.1)
    assert nb.neighbors == r.dnearneigh(SCATTER, 0, 2.1, names).neighbors
    assert r.knn2nb(r.knearneigh(frame)).id_order == names
    assert r.poly2nb(SHAPES.set_axis(SHAPES.index + 7)).neighbors[17] == [18, 19]
    assert "no neighbours for unit unit 2" in repr(nb)
    glist = [i / d for i, d in enumerate(r.nbdists(nb, frame[::-1]), 1)]
    matrix = r.nb2mat(nb, glist)
    pd.testing.assert_frame_equal(
        matrix, pd.DataFrame(R["styles"]["W"]["glist"], names, names, float)
    )
    x = pd.Series(np.arange(1.0, 7) ** 2, names).iloc[[3, 0, 5, 1, 2, 4]]
    lag = r.lag_listw(r.mat2listw(matrix), x, zero_policy=True)
    assert lag.index.equals(x.index)
    np.testing.assert_allclose(lag[names], R["lag"]["zero"])


def test_glist_follows_the_lists_of_a_libpysal_object():
    listw = W({"a": ["c", "b"], "b": ["a"], "c": ["a"]})
    assert r.nb2mat(listw, [[3, 1], [1], [1]]).loc["a"].tolist() == [0, 0.25, 0.75]
    assert r.nbdists(listw, [[0, 0], [0, 1], [0, 5]])[0].tolist() == [5, 1]


@pytest.mark.parametrize(
    "estimator", [sp.sbinary_lgmm, sp.sbinary_gmm, sp.sbinary_ris, sp.spatial_tests]
)
def test_neighbours_are_weights_that_find_their_rows(estimator, col_old):
    data = col_old.data.set_axis([f"area {i}" for i in range(49)])
    nb = r.knn2nb(r.knearneigh(data[["X", "Y"]], k=4))
    fits = [
        estimator(FORMULA, data.sort_values("INC"), nb),
        estimator(FORMULA, data, nb.sparse.toarray() / 4),
    ]
    np.testing.assert_allclose(
        *(getattr(fit, "params", getattr(fit, "statistic", None)) for fit in fits)
    )


@pytest.mark.filterwarnings("ignore::spldv_py.errors.ConvergenceWarning")
def test_neighbours_are_weights_in_a_panel(col_old):
    nb = r.knn2nb(
        r.knearneigh(col_old.data[["X", "Y"]].to_numpy(), 4), row_names=range(149, 100, -1)
    )
    keys, brief = {"unit": "unit", "time": "time"}, {"draws": 4, "burn": 0, "chains": 1}
    for estimator, sample, options in [
        (sp.sbinary_bayes, sp.simulate.panel(nb), brief),
        (sp.sbinary_system, sp.simulate.system(nb), brief),
        (sp.sduration, sp.simulate.duration(nb), brief),
        (sp.sbinary_transition, sp.simulate.duration(nb), {"likelihood": "ep"}),
    ]:
        shuffled = sample.data.sample(frac=1, random_state=0)
        fits = [
            estimator(sample.formula, data, listw, **keys, **options)
            for data, listw in ((shuffled, nb), (sample.data, r.nb2listw(nb)))
        ]
        pd.testing.assert_series_equal(fits[0].params, fits[1].params)


@pytest.mark.parametrize("style", ["B", "C", "S"])
def test_a_chosen_style_is_fitted_without_a_warning(style, col_old):
    data, listw = col_old
    fit = sp.sbinary_gmm(FORMULA, data, r.nb2listw(listw.sparse > 0, style=style))
    expected = sp.sbinary_gmm(FORMULA, data, listw.sparse > 0, style=style)
    np.testing.assert_allclose(fit.params, expected.params)


def test_identical_points_warn():
    with pytest.warns(InputWarning, match="row 2 repeat"):
        r.knearneigh([[0, 0], [1, 1], [0, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: r.knearneigh(SCATTER, 6), "Lower k"),
        (lambda: r.knearneigh(SCATTER[:, 0]), "row of numbers"),
        (lambda: r.knearneigh([[0, 1], [np.nan, 1]]), "rows 1"),
        (lambda: r.knearneigh(SCATTER * 20, longlat=True), "Swap them"),
        (lambda: r.knearneigh(SHAPES), "centroid"),
        (lambda: r.knearneigh(SHAPES.set_crs(3857).centroid, longlat=True), "projected"),
        (lambda: r.knearneigh(SCATTER, use_kd_tree=False), "Its options are x, k, longlat"),
        (lambda: r.knn2nb(SCATTER), "knearneigh returned"),
        (lambda: r.dnearneigh(SCATTER, 2, 1), "Raise d2"),
        (lambda: r.dnearneigh(SCATTER, 0, 1, bounds=("LE", "GE")), "bounds"),
        (lambda: r.dnearneigh(SCATTER, 0, 1, row_names="id"), "one id for each"),
        (lambda: r.dnearneigh(SCATTER, 0, 1, row_names=[1, 1, 2, 3, 4, 5]), "repeated ids: 1"),
        (lambda: r.poly2nb(SHAPES.centroid), "no polygons"),
        (lambda: r.poly2nb([SHAPES[0], None]), "rows 1"),
        (lambda: r.nbdists(island_weights()[0], SCATTER[1:]), "5 rows for 6 units"),
        (lambda: r.nb2listw(island_weights()[0], zero_policy=False), "zero_policy=True"),
        (lambda: r.nb2listw(island_weights()[0], "W"), "glist does not hold"),
        (lambda: r.nb2listw(island_weights()[0], [[1]] * 6), "one value for each neighbour"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sp.InputError, match=message):
        call()
