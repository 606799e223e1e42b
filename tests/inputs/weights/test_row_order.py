"""Geometry, made-up ids, late entrants and units without rows, in the matching of rows."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights, probit_sample
from scipy.spatial.distance import cdist

import spldv_py as sp
from spldv_py import rcompat
from spldv_py.inputs.prepare import prepare

N = 90
RNG = np.random.default_rng(0)
POINTS = RNG.random((N, 2))
NEAREST = rcompat.nb2listw(rcompat.knn2nb(rcompat.knearneigh(POINTS, 5)))
DENSE = NEAREST.toarray()
PLACES = geopandas.GeoDataFrame(
    {"y": RNG.integers(0, 2, N), "x1": RNG.normal(size=N)},
    geometry=geopandas.points_from_xy(*POINTS.T),
)
ORDER = RNG.permutation(N)
KEYS = {"unit": "id", "time": "year"}


def used(data, listw, **options):
    return prepare("y ~ x1", data, listw, **options).listw.toarray()


def panel(ids, years=3):
    rows = pd.DataFrame({"id": np.tile(ids, years), "year": np.repeat(range(years), len(ids))})
    rng = np.random.default_rng(1)
    return rows.assign(y=rng.integers(0, 2, len(rows)), x1=rng.normal(size=len(rows)))


def test_geometry_shows_that_a_merge_reordered_the_rows():
    merged = pd.DataFrame(PLACES.iloc[ORDER].reset_index(drop=True))
    decay = 1 / (cdist(POINTS, POINTS) + np.diag(np.full(N, np.inf)))
    for listw in (NEAREST, libpysal.weights.full2W(DENSE), decay):
        used(PLACES, listw, style="W")
        used(merged, listw, style="W", align="position")
        with pytest.warns(sp.InputWarning, match="geometry.*hardly nearer"):
            used(merged, listw, style="W")


def test_geometry_settles_rival_pairings():
    listw = libpysal.weights.full2W(DENSE)
    assert_allclose(used(PLACES.assign(code=ORDER), listw), DENSE)
    assert_allclose(used(PLACES.set_axis(ORDER), listw), DENSE)
    assert_allclose(used(PLACES.iloc[ORDER], listw), DENSE[np.ix_(ORDER, ORDER)])
    with pytest.warns(sp.InputWarning, match="geometry.*pass unit='code'"):
        used(PLACES.assign(code=range(N)).iloc[ORDER].reset_index(drop=True), listw)


@pytest.mark.parametrize("name", ["columbus", "us48", "virginia", "stl_hom", "sids2", "mexicojoin"])
def test_weights_built_from_a_shapefile_fit_it_in_silence(name):
    places = geopandas.read_file(libpysal.examples.get_path(f"{name}.shp"))
    places = places.assign(y=np.arange(len(places)) % 2, x1=RNG.normal(size=len(places)))
    used(places, libpysal.graph.Graph.build_contiguity(places, rook=False), style="W")


def test_codes_with_gaps_are_not_taken_for_row_numbers():
    data = pd.DataFrame(PLACES[["y", "x1"]]).assign(code=RNG.permutation(N + 8)[:N] + 2)
    assert_allclose(used(data, libpysal.weights.full2W(DENSE)), DENSE)


def test_columns_with_a_prefix_and_a_count_are_row_numbers_unless_the_data_has_them():
    names = np.array([f"m{j + 1}" for j in range(N)])
    table, expected = pd.DataFrame(DENSE, columns=names), DENSE[np.ix_(ORDER, ORDER)]
    for ids in (ORDER + 1, ORDER, names[ORDER]):
        assert_allclose(used(panel(ids), table, **KEYS)[:N, :N], expected)
    assert_allclose(used(panel(np.arange(N) * 2 + 1001), table, **KEYS)[:N, :N], DENSE)


def test_a_late_entrant_is_not_put_last_in_silence():
    data = panel(np.arange(N) + 1).iloc[1:]
    with pytest.warns(sp.InputWarning, match="sort_values"):
        used(data, NEAREST, align="position", **KEYS)
    by_unit = data.sort_values("id", ignore_index=True)
    last = np.flatnonzero(by_unit["year"] == 2)
    assert_allclose(used(by_unit, NEAREST, align="position", **KEYS)[np.ix_(last, last)], DENSE)


def test_another_column_that_numbers_a_panels_units_is_a_rival():
    data = panel(np.arange(N)).assign(own=np.tile(ORDER, 3), x1=np.tile(POINTS[ORDER, 0], 3))
    data["x1"] += RNG.normal(0, 0.1, 3 * N)
    with pytest.warns(sp.InputWarning, match="supports matching on own.*unit='own'"):
        used(data, NEAREST, **KEYS)


def test_the_remedy_for_units_without_rows_works_without_them():
    ids = np.arange(N) + 1001
    data = probit_sample(knn_weights(N)).assign(id=ids)
    listw, kept = pd.DataFrame(DENSE, ids, ids), POINTS[:, 0] < 0.85
    with pytest.raises(sp.InputError, match=r"only some of the units.*unit= and pass na_action"):
        used(data[kept], listw)
    fit = sp.sbinary_gmm("y ~ x1", data[kept], listw, unit="id", na_action="omit")
    expected = sp.sbinary_gmm("y ~ x1", data, listw, subset=kept)
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.predict(data[kept]), expected.predict())
    assert f"{N - kept.sum()} units without rows dropped" in " ".join(str(fit.summary()).split())
    with pytest.warns(sp.InputWarning, match="lose .* of their link weight"):
        used(data[np.arange(N) % 4 > 0], listw, unit="id", na_action="omit")


def ring(ids):
    return pd.DataFrame({"from": np.tile(ids, 2), "to": np.r_[np.roll(ids, 1), np.roll(ids, -1)]})


@pytest.mark.filterwarnings("ignore:Some units are islands")
@pytest.mark.parametrize("column", ["year", "Period"])
def test_dyads_by_period_may_leave_islands_unnamed(column):
    ids = np.arange(101, 121)
    linked = {0: ids[:-2], 1: ids[1:-1], 2: ids[:-1]}
    dyads = pd.concat(ring(each).assign(**{column: year}) for year, each in linked.items())
    expected = np.zeros((60, 60))
    for year, each in linked.items():
        rows = 20 * year + each - 101
        expected[rows, np.roll(rows, 1)] = expected[rows, np.roll(rows, -1)] = 0.5
    for listw in (dyads, {year: ring(each) for year, each in linked.items()}):
        assert_allclose(used(panel(ids), listw, **KEYS), expected)


def test_a_unit_of_dropped_periods_needs_no_weights():
    ids = np.arange(101, 121)
    data = panel(ids).query("id < 120 or year == 0")
    data.loc[data["id"] == 105, "x1"] = np.nan
    tables = {year: sp.read_weights(ring(ids[: 20 - min(year, 1)])) for year in range(3)}
    assert len(used(data, tables, subset="year > 0", na_action="omit", **KEYS)) == 2 * 18


def test_latitude_and_longitude_are_taken_by_name():
    places = pd.DataFrame({"Latitude": 55 + 10 * POINTS[:, 0], "lng": 5 + 10 * POINTS[:, 1]})
    expected = rcompat.knearneigh(places.to_numpy()[:, ::-1], 3, longlat=True)
    assert (rcompat.knearneigh(places, 3, longlat=True).nn == expected.nn).all()


def test_lag_listw_follows_the_zero_policy_of_its_weights():
    nb = rcompat.dnearneigh([[0, 0], [1, 0], [9, 9]], 0, 2)
    lag = rcompat.lag_listw(rcompat.nb2listw(nb, zero_policy=True), [1.0, 2.0, 3.0])
    assert lag.tolist() == [2, 1, 0]
