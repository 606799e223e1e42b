import geopandas
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import spldv_py
from spldv_py.errors import InputError


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def places(col_old):
    data = col_old.data.sample(frac=1, random_state=0)
    return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.X, data.Y))


def mapped(ax):
    """Return the value drawn at each point, indexed by its coordinates."""
    points = ax.collections[0]
    return pd.Series(
        np.array(points.get_array()), pd.MultiIndex.from_arrays(points.get_offsets().T)
    )


def test_the_interval_plot_shows_each_kind_of_effect(fit, ax):
    effects = fit.impacts(type="delta")
    assert effects.plot(ax) is ax
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    for kind in ("total", "direct", "indirect"):
        assert_allclose(drawn[kind], getattr(effects, kind)["estimate"])


def test_maps_put_each_value_at_its_own_place(places, col_old, ax):
    fit = spldv_py.sbinary_gmm("CRIME > 35 ~ INC + HOVAL", places, col_old.listw)
    effects, where = fit.impacts(type="delta"), list(zip(places.X, places.Y, strict=True))
    assert effects.plot_map("INC", effect="indirect", ax=ax) is ax
    assert_allclose(mapped(ax)[where], effects.by_unit()["indirect_INC"])
    assert_allclose(mapped(fit.plot_map(Figure().subplots()))[where], fit.predict())
    assert isinstance(places.join(effects.by_unit()), geopandas.GeoDataFrame)
    with pytest.raises(InputError, match="not a panel"):
        fit.plot_map(ax, period=1)


def test_a_panel_maps_one_period_or_the_mean(places, col_old, ax):
    panel = pd.concat([places.assign(year=t, INC=places.INC + t) for t in (1, 2)]).reset_index()
    fit = spldv_py.sbinary_gmm(
        "CRIME > 35 ~ INC + HOVAL", panel, col_old.listw, unit="id", time="year"
    )
    wanted = panel.assign(p=fit.predict()).pivot(index=["X", "Y"], columns="year", values="p")
    assert_allclose(mapped(fit.plot_map(ax, period=2))[wanted.index], wanted[2])
    assert_allclose(mapped(fit.plot_map(Figure().subplots()))[wanted.index], wanted.mean(axis=1))
    with pytest.raises(InputError, match="Choose among 1, 2"):
        fit.plot_map(ax, period=3)


def test_maps_show_residuals_any_series_and_outgoing_effects(places, col_old):
    fit = spldv_py.sbinary_gmm("CRIME > 35 ~ INC + HOVAL", places, col_old.listw)
    effects, where = fit.impacts(type="delta"), list(zip(places.X, places.Y, strict=True))
    pearson = fit.residuals("pearson")
    for ax, wanted in [
        (fit.plot_map(Figure().subplots(), values="residuals"), fit.residuals()),
        (fit.plot_map(Figure().subplots(), values=pearson.sort_index()), pearson),
        (
            effects.plot_map("INC", ax=Figure().subplots(), by_source=True),
            effects.by_source("INC")["total"],
        ),
    ]:
        assert_allclose(mapped(ax)[where], wanted)
    with pytest.raises(InputError, match="labels of the fit's 49 rows"):
        fit.plot_map(values=pearson.reset_index(drop=True))


def test_maps_take_matplotlibs_style(places, col_old, ax):
    fit = spldv_py.sbinary_gmm("CRIME > 35 ~ INC", places, col_old.listw)
    (points,) = fit.plot_map(
        ax, markersize=2, cmap="magma", vmax=0.8, lw=2, legend=False
    ).collections
    assert (points.get_sizes()[0], points.get_cmap().name) == (2, "magma")
    assert (points.get_clim(), points.get_linewidth()[0]) == ((0, 0.8), 2)
    ax = fit.impacts().plot_map(ax=Figure().subplots(), alpha=0.5, norm=Normalize(-1, 1))
    assert ax.collections[0].get_clim() == (-1, 1)
    with pytest.raises(TypeError, match="Did you mean 'period'"):
        fit.plot_map(perod=1)


def test_the_intercept_does_not_set_the_scale_of_a_fits_plot(col_old, ax):
    fit = spldv_py.stobit("CRIME ~ INC + HOVAL", *col_old, left=20)
    low, high = fit.plot(ax).get_xlim()
    ends = fit.conf_int()
    assert low < ends.loc["INC", "conf_low"] and ends.loc["lambda", "conf_high"] < high < 2
    assert ax.texts[0].get_text().startswith(f"{fit.params['Intercept']:.3f}")
    chosen = fit.plot(Figure().subplots(), terms=["Intercept", "INC"])
    assert chosen.get_xlim()[1] > ends.loc["Intercept", "conf_high"]
