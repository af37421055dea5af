"""Each picture shows the right numbers in the right places."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
import xarray as xr
from matplotlib.colors import LogNorm

import fsbgl_pymc as fs
from fsbgl_pymc import plots

plt.switch_backend("agg")
pytestmark = pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def smooth(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.cos(lat) * np.cos(lon - 1) + 0.5 * np.sin(lat)


def grid(lon, lat):
    """A DataArray of `smooth` on a product of axes."""
    values = smooth(*np.meshgrid(lon, lat))
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="air_heat", attrs={"units": "K"})


def colour_at(ax, lon, lat):
    """The RGB of the rendered picture at one place."""
    ax.grid(False)
    for line in ax.patches:
        line.set_visible(False)
    ax.figure.canvas.draw()
    x, y = ax.transData.transform(np.radians([lon, lat]) if ax.name == "hammer" else [lon, lat])
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    return pixels[int(len(pixels) - y), int(x), :3] / 255


def assert_shows(ax, lon, lat, value):
    expected = ax.collections[0].to_rgba(value)[:3]
    np.testing.assert_allclose(colour_at(ax, lon, lat), expected, atol=0.01)


def drawn_at(ax, points):
    """The values of a map's last dots, in the order of `points`."""
    dots = ax.collections[-1]
    gaps = reference.distances(points, np.asarray(dots.get_offsets()), False)
    assert gaps.min(axis=1).max() < 1e-9
    return np.asarray(dots.get_array())[gaps.argmin(axis=1)]


def bar_label(ax):
    bar = ax.collections[-1].colorbar.ax
    return bar.get_xlabel() or bar.get_ylabel()


@pytest.fixture(scope="module")
def points():
    return np.random.default_rng(0).uniform([-20, 30], [20, 55], (80, 2))


@pytest.fixture(scope="module")
def fields(points):
    """Stations with gaps, whose large scale has strongly linked coefficients."""
    rng, distances = np.random.default_rng(1), reference.distances(points, points, True)
    small = reference.tapered_matern(distances, 1, 5, 0.5, 12) + 0.1 * np.eye(len(points))
    values = rng.normal(size=(60, len(points))) @ np.linalg.cholesky(small).T
    values += 3 * rng.normal(size=(60, 1)) * np.sin(points[:, 0] / 8)
    values[rng.random(values.shape) < 0.01] = np.nan
    fields = fs.as_fields(values, lon=points[:, 0], lat=points[:, 1])
    return fields.assign_attrs(units="K")


def scale(points):
    return 1 + points[:, 0] / 100


@pytest.fixture(scope="module")
def fit(fields):
    basis, cov = fs.WendlandBasis(levels=2, nodes=3), fs.TaperedMatern(smoothness=0.5, support=12)
    return fs.fit(fields, basis=basis, cov=cov, mean=0, scale=scale, errors=0.2, draws=200, **QUIET)


@pytest.fixture(scope="module")
def globe():
    """Needlets, which are redundant, with a known Q and no small scale."""
    rng, lon, lat = np.random.default_rng(2), np.arange(0, 360, 30), np.arange(-75, 90, 30)
    precision = 2 * np.eye(13)
    precision[5, [0, 2, 9]] = precision[[0, 2, 9], 5] = [0.2, -0.8, 0.4]
    fields = fs.as_fields(rng.normal(size=(8, 6, 12)), lon=lon, lat=lat)
    known = {"precision": precision, "cov": None, "nugget": 0.5, "scale": None, "mean": 0}
    return fs.fit(fields, basis=fs.Needlets(levels=1), method="map", **known, **QUIET)


@pytest.fixture(scope="module")
def plane():
    """Cosines, which have no centres, with the paper's rule for the penalty."""
    rng, axis = np.random.default_rng(3), np.linspace(0, 1, 7)
    values = rng.normal(size=(30, 7, 7)) + rng.normal(size=(30, 1, 1)) * (1 + np.cos(6 * axis))
    known = {"cov": fs.Wendland(variance=0.3, support=0.4), "nugget": 0.7, "scale": None}
    fields = fs.as_fields(values, x=axis, y=axis)
    return fs.fit(fields, basis=fs.Cosine(2), penalty="caic", method="map", **known, **QUIET)


@pytest.fixture(scope="module")
def fitted_covariance(fit, points):
    p, psi = fit.parameters, fit.basis(points).toarray()
    distances, identity = reference.distances(points, points, True), np.eye(len(points))
    small = reference.tapered_matern(distances, p["variance"], p["range"], 0.5, 12)
    small = (small + p["nugget"] * identity) * np.outer(scale(points), scale(points))
    return psi @ np.linalg.solve(fit.precision, psi.T) + small + 0.2**2 * identity


@pytest.mark.slow
@pytest.mark.parametrize(
    "lon", [np.arange(0, 360, 20), np.arange(-180, 181, 20), np.arange(340, -1, -20)]
)
@pytest.mark.parametrize("layout", ["axes", "transposed", "curvilinear"])
def test_a_global_grid_lands_on_the_globe(lon, layout):
    array = grid(lon, np.arange(90, -91, -15))
    if layout == "transposed":
        array = array.T
    elif layout == "curvilinear":
        east, north = np.meshgrid(lon, array.lat[1:-1])
        east = east + north / 10
        array = fs.as_fields(smooth(east, north)[None], lon=east, lat=north)
    ax = plots.field(array, vmin=-1.2, vmax=1.2)
    assert ax.name == "hammer"
    for east, north in [(0, 0), (-100, 45), (160, -30)]:
        east += north / 10 * (layout == "curvilinear")
        assert_shows(ax, east, north, smooth(east, north))
    for east in (-176, 176):  # The cell at 180 degrees is split between the two rims.
        assert_shows(ax, east, 0, smooth(180, 0))


def test_a_region_across_the_date_line_stays_in_one_piece():
    array = grid(np.array([-170, -160, 160, 170, 180]), np.array([50, 60, 70]))
    array[1, 0] = np.nan
    ax = plots.field(array)
    assert ax.get_xlim() == (155, 205)
    assert ax.get_aspect() == pytest.approx(2)
    assert_shows(ax, 200, 50, smooth(-160, 50))
    assert (colour_at(ax, 190, 60) == 1).all()
    assert {"170°E", "180°", "170°W"} <= {tick.get_text() for tick in ax.get_xticklabels()}
    assert bar_label(ax) == "air heat (K)"


def test_stations_are_dots(fields, points):
    ax = plots.field(fields.fillna(0)[3], title="Day 3", label="heat")
    np.testing.assert_array_equal(drawn_at(ax, points), fields.fillna(0)[3])
    assert (ax.get_title(), bar_label(ax), ax.get_xlabel()) == ("Day 3", "heat", "longitude")


@pytest.mark.parametrize("lat", [[-2, 0, 2], [0]])
def test_a_thin_band_can_be_read(lat):
    ax = plots.field(grid(np.arange(0, 360, 2), np.array(lat)))
    ax.figure.canvas.draw()
    assert ax.bbox.height > 0.2 * ax.bbox.width


@pytest.mark.parametrize(
    ("kind", "shift", "cmap"),
    [("value", 0, "RdBu_r"), ("value", 5, "viridis"), ("error", 5, "RdBu_r"), ("sd", 5, "magma_r")],
)
def test_colours_suit_the_quantity(kind, shift, cmap):
    array = grid(np.arange(0, 360, 10), np.arange(-80, 81, 10)) + shift
    array[0, 0] = 1000
    (mesh,) = plots.field(array, kind=kind).collections
    low, high = mesh.get_clim()
    assert mesh.cmap.name == cmap
    assert (low == -high) == (cmap == "RdBu_r")
    assert high < 10 and mesh.colorbar.extend in ("max", "both")


def test_options_reach_matplotlib():
    array = grid(np.arange(5), np.arange(4)) + 2
    left, right = plots.axes(array, 1, 2, figsize=(5, 2))
    assert plots.field(array, right, norm=LogNorm(1, 9), colorbar=False) is right
    assert right.collections[0].get_clim() == (1, 9)
    assert right.collections[0].colorbar is None and not left.collections
    assert tuple(left.figure.get_size_inches()) == (5, 2)


@pytest.mark.slow
def test_prediction_maps_mean_sd_and_error(fit, fields, points):
    truth = fields.fillna(0)[1]
    result = fit.predict(truth, given=fields[0], posterior_draws=1)
    maps = plots.prediction(result, truth=truth)
    for ax, expected in zip(
        maps, (result["mean"], result["sd"], result["mean"] - truth.values), strict=True
    ):
        np.testing.assert_allclose(drawn_at(ax, points), expected)
    assert [bar_label(ax) for ax in maps] == ["prediction (K)", "sd (K)", "error (K)"]
    assert len(plots.prediction(result)) == 2


def test_sd_is_that_of_the_dense_covariance(fit, fields, points, fitted_covariance):
    fitted, empirical = plots.sd(fit)
    np.testing.assert_allclose(drawn_at(fitted, points), np.sqrt(fitted_covariance.diagonal()))
    np.testing.assert_allclose(drawn_at(empirical, points), np.nanmean(fields**2, axis=0) ** 0.5)
    assert fitted.collections[0].get_clim() == empirical.collections[0].get_clim()


def test_sd_with_a_redundant_basis(globe):
    psi = globe.basis([[60, 15]])[0]
    expected = np.sqrt(psi @ np.linalg.solve(globe.precision, psi) + 0.5)
    fitted, _ = plots.sd(globe, vmin=expected - 0.01, vmax=expected + 0.01)
    assert_shows(fitted, 60, 15, expected)


@pytest.mark.slow
def test_empirical_sd_about_an_empirical_mean_is_the_sample_sd(plane):
    _, empirical = plots.sd(plane)
    expected = plane.fields.values.std(axis=0, ddof=1)
    np.testing.assert_allclose(empirical.collections[0].get_array(), expected)


def test_correlation_is_that_of_the_dense_covariance(fit, fields, points, fitted_covariance):
    fitted, empirical = plots.correlation(fit, points[7] + [360.01, 0])
    sd = np.sqrt(fitted_covariance.diagonal())
    np.testing.assert_allclose(drawn_at(fitted, points), fitted_covariance[7] / sd / sd[7])
    pairs = [fields.values[:, [7, k]] for k in range(len(points))]
    pairs = [pair[~np.isnan(pair).any(axis=1)].T for pair in pairs]
    expected = [a @ b / np.sqrt((a @ a) * (b @ b)) for a, b in pairs]
    np.testing.assert_allclose(drawn_at(empirical, points), expected)
    np.testing.assert_allclose(fitted.lines[0].get_xydata()[0], points[7])


def test_sparsity_shows_the_pattern_and_the_levels(globe):
    ax = plots.sparsity(globe, functions=[5])
    np.testing.assert_array_equal(ax.images[0].get_array(), globe.precision != 0)
    assert [(box.get_x(), box.get_width()) for box in ax.patches] == [(-0.5, 1), (0.5, 12)]
    assert ax.lines[0].get_xdata()[0] == 5
    assert ax.get_title() == "Q has 3 of 78 possible edges"


def test_neighbours_sit_at_their_centres_with_their_partial_correlations(globe):
    ax = plots.neighbours(globe, 5)
    ring = np.degrees(np.arcsin(2 / 3))  # HEALPix's first and last four pixels at nside 1
    centres = np.radians([[135, ring], [45, -ring]])
    np.testing.assert_allclose(drawn_at(ax, centres), [0.4, -0.2])
    assert ax.lines[0].get_xydata()[0, 1] == pytest.approx(0)
    assert ax.get_title() == "Function 5: 3 neighbours, 2 shown"
    assert plots.neighbours(globe, 1).get_title() == "Function 1: 0 neighbours"


def test_neighbours_on_a_region_are_all_in_view(fit):
    function = (fit.precision != 0).sum(axis=0).argmax()
    ax = plots.neighbours(fit, function)
    dots = ax.collections[-1].get_offsets()
    assert len(dots) == np.count_nonzero(fit.precision[function]) - 1 > 0
    assert all(ax.viewLim.contains(*dot) for dot in dots)


def test_neighbours_of_a_function_with_no_centre_are_bars(globe):
    (bar,) = plots.neighbours(globe, 0).patches
    assert (bar.get_center()[0], bar.get_height()) == pytest.approx((5, -0.1))


def test_covariance_is_the_posterior_median_and_band(fit):
    ax = plots.covariance(fit, level=0.8)
    distances, median = ax.lines[0].get_data()
    variance, reach, nugget = (
        fit.idata.posterior[name].values.reshape(-1, 1) for name in ("variance", "range", "nugget")
    )
    curves = reference.tapered_matern(distances, variance, reach, 0.5, 12)
    np.testing.assert_allclose(median, np.median(curves, axis=0), atol=1e-6)
    outline = ax.collections[0].get_paths()[0].vertices
    band = np.unique(outline[outline[:, 0] == distances[60], 1])
    np.testing.assert_allclose(band, np.quantile(curves[:, 60], [0.1, 0.9]), atol=1e-6)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(np.median(variance + nugget))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("distance (degrees)", "covariance (K²)")


def test_a_known_covariance_has_no_band(plane):
    ax = plots.covariance(plane, label="cosines")
    distances, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve, 0.3 * reference.wendland(distances, 0.4), atol=1e-12)
    assert not ax.collections
    assert [text.get_text() for text in ax.get_legend().texts] == ["cosines"]


@pytest.mark.parametrize(("name", "column"), [("fit", "score"), ("plane", "caic")])
def test_penalty_path(name, column, request):
    fit = request.getfixturevalue(name)
    ax = plots.penalty_path(fit)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), fit.path[["penalty", column]])
    assert ax.lines[1].get_xdata()[0] == fit.penalty
    (top,) = ax.child_axes
    edges = fit.path.set_index("penalty")["edges"][top.get_xticks()]
    assert [int(tick.get_text()) for tick in top.get_xticklabels()] == edges.tolist()


def test_pit_is_a_density_that_skips_gaps():
    ax = plots.pit([[0, 0.1, np.nan], [0.3, 1, np.nan]], bins=4)
    assert [bar.get_height() for bar in ax.patches] == [2, 1, 0, 1]


@pytest.mark.parametrize("name", ["covariance", "penalty_path", "sparsity", "sd"])
def test_plots_draw_on_the_axes_they_are_given(fit, name):
    ax = plots.axes(fit.fields, 1, 2 if name == "sd" else 1)
    assert list(np.ravel(getattr(plots, name)(fit, ax))) == list(np.ravel(ax))
    assert len(plt.get_fignums()) == 1 and all(panel.has_data() for panel in np.ravel(ax))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plots.field(fit.fields), r"Select one, as with \.isel\(replicate=0\)"),
        (lambda fit: plots.field(np.ones((3, 3))), "needs a DataArray"),
        (lambda fit: plots.field(fit.fields[0] * np.nan), "every value is missing"),
        (lambda fit: plots.field(fit.fields[0], kind="mean"), "'value', 'sd' or 'error'"),
        (lambda fit: plots.prediction(fit.fields), "Dataset that `predict` returns"),
        (lambda fit: plots.sd(fit, plt.gca()), "draws 2 maps"),
        (lambda fit: plots.sd(fit.fields), "what `fit` or `load` returns"),
        (lambda fit: plots.correlation(fit, (45, 120)), r"\(lon, lat\)"),
        (lambda fit: plots.neighbours(fit, 13), "numbered 0 to 12"),
        (lambda fit: plots.neighbours(fit, 0, plots.axes(fit.fields)), "ordinary axes"),
        (lambda fit: plots.covariance(fit), "only a nugget"),
        (lambda fit: plots.penalty_path(fit), "tried no penalties"),
        (lambda fit: plots.pit(fit.fields), "needs probabilities"),
    ],
)
def test_bad_input_gets_a_remedy(globe, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(globe)


def test_without_matplotlib_the_error_names_the_extra():
    code = "import sys; sys.modules['matplotlib'] = None; import fsbgl_pymc as fs; fs.plots"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'fsbgl-pymc[plots]'" in result.stderr.splitlines()[-1]
