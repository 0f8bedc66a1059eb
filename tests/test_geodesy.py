"""Stokes coefficients, water height and the motion of stations, and the files of GRACE and GNSS."""

import functools
import gzip

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.polynomial.legendre import leggauss, legvander
from numpy.testing import assert_allclose
from taylor import assert_second_order

import jaxcitcom as jc
from jaxcitcom import geodesy
from jaxcitcom.radial import radial_loading

PLANET, MM_PER_YEAR = jc.earth_model("VM5a"), 1e-3 / jc.YEAR
LOAD = jc.HarmonicField(
    *np.tril(np.random.default_rng(0).normal(0, 1e3, (2, 4, 4))) * [[[1] * 4], [[0, 1, 1, 1]]]
).truncate(3, 1)
GAGE = """PBO Velocity file, Reference Frame : IGS14
Dot#        4-character identifier for a given station
dN/dt       North component of station velocity, meters/yr
*Dot# Name Ref_epoch Ref_Nlat Ref_Elong Ref_Up... dX/dt SXd dN/dt dE/dt dU/dt SNd SEd SUd Rne last_epoch
 AAAA First 20180912 10.5 300.0 1.0 0.5 0.5 0.009 0.009 0.009 0.001 0.001 0.001 0.0 20100101
 AAAA First 20180912 10.5 300.0 1.0 0.5 0.5 0.002 -0.001 0.003 0.0002 0.0001 0.0003 0.0 20180101
"""


def solved(viscosity=1.0):
    planet = PLANET.replace(viscosity=PLANET.viscosity * viscosity)
    return radial_loading(planet, jc.Forcing(jc.History.step(LOAD)), [0, 1e3 * jc.YEAR], jc.Rotation())


result = functools.cache(solved)


@pytest.mark.parametrize("rates", [False, True])
def test_the_surface_as_a_whole_stands_still_in_the_frame_of_figure(rates):
    sines, weights = leggauss(6)
    longitude, latitude = np.meshgrid(np.arange(12) * np.pi / 6, np.arcsin(sines))
    up = np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1
    )
    east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], -1)
    centre = geodesy.geocentre(result(), rates=rates)
    for frame, expected in (("CM", -centre), ("cf", 0 * centre)):
        motion = geodesy.station_motion(result(), *np.degrees([longitude, latitude]), frame, rates=rates)
        mean = np.einsum("tjic,cjix,j->tx", motion, np.array([east, np.cross(up, east), up]), weights) / 24
        assert_allclose(mean, expected, atol=1e-7 * np.abs(centre).max())
    cos, sin = geodesy.stokes(result(), "CF", rates=rates)
    assert_allclose(np.transpose([cos[:, 1, 1], sin[:, 1, 1], cos[:, 1, 0]]) * 3**0.5 * PLANET.radius, centre)
    assert not geodesy.stokes(result(), rates=rates)[0][:, :2].any()


def test_the_water_height_of_an_elastic_answer_is_the_load_itself():
    """Polar wander deforms the planet too, so this one does not rotate."""
    elastic = radial_loading(PLANET, jc.Forcing(jc.History.step(LOAD)), 0)
    height = geodesy.water_height(geodesy.stokes(elastic, "CF"), planet=PLANET)[0]
    assert_allclose([height.cos, height.sin], np.array([LOAD.cos, LOAD.sin]) / 1000, atol=1e-7)
    smooth = geodesy.water_height(geodesy.stokes(elastic, "CF"), 3000e3, planet=PLANET)[0]
    assert_allclose(smooth.cos, height.cos * geodesy.gaussian_filter(3000e3, 3)[:, None], atol=1e-12)


@pytest.mark.parametrize("radius", [100e3, 750e3])
def test_the_filter_is_the_transform_of_a_gaussian_that_halves_at_its_radius(radius):
    cosine, weights = leggauss(1500)
    kernel = weights * 0.5 ** ((1 - cosine) / (1 - np.cos(radius / 6371e3)))
    assert_allclose(
        geodesy.gaussian_filter(radius, 200), kernel @ legvander(cosine, 200) / kernel.sum(), atol=1e-9
    )


def test_the_gradient_of_a_misfit_leaves_a_second_order_remainder():
    stations = jc.inverse.StationVelocities([10, 200], [50, -20], np.zeros((2, 3)), MM_PER_YEAR, frame="CF")

    def misfit(x):
        response = solved(jnp.exp(x[0]))
        height = geodesy.water_height(geodesy.stokes(response, "CF", rates=True), 300e3, planet=PLANET)
        return jnp.sum(stations.residuals(response) ** 2) + (height[1].rms() / MM_PER_YEAR) ** 2

    assert_second_order(misfit, np.zeros(1))


def month(folder, start, end, value, degree=3, name=None):
    """A GSM file whose coefficients are `value` (10 l + m), and minus that."""
    rows = [
        f"GRCOF2 {l} {m} {value * (10 * l + m):.12e} {-value * (10 * l + m) * (m > 0):.12e}"
        f" 1e-12 2e-12 {start}.0000 {end}.0000 ynnn"
        for l in range(2, degree + 1)
        for m in range(l + 1)
    ]
    path = folder / (name or f"GSM-2_{start}")
    path.write_text(
        "\n".join(["header:", "  dimensions:", f"    degree : {degree}", "# End of YAML header", *rows, ""])
    )
    return path


def test_a_trend_is_told_apart_from_the_seasons(tmp_path):
    for year in (2004, 2005, 2006):
        for number in range(1, 12, 2):
            date = np.datetime64(f"{year}-{number:02d}-11")
            since = (date - np.datetime64(f"{year}-01-01")).astype(int) / (365 + (year == 2004)) + year - 2004
            value = 1e-11 * (2 * since + 30 * np.sin(2 * np.pi * since + 1))
            month(tmp_path, f"{year}{number:02d}01", f"{year}{number:02d}21", value, 3 + (year == 2005))
    months = jc.io.read_grace(tmp_path)
    assert months.cos.shape == (18, 4, 4) and months.errors[1, 0, 2, 1] == 2e-12
    cos, sin = months.trend()
    assert_allclose([cos[3, 2], sin[2, 1]], np.array([64e-11, -42e-11]) / jc.YEAR)


def test_degree_one_comes_from_the_same_month_of_the_technical_note(tmp_path):
    rows = [
        f"GRCOF2 1 {m} {n}{m}e-11 {m}e-11 4e-11 0 20040{n}01.0000 20040{n + 1}01.0000"
        for n in (1, 2)
        for m in (0, 1)
    ]
    (tmp_path / "TN-13").write_text("\n".join(["end of header ===", *rows]))
    february = month(tmp_path, 20040204, 20040301, 1e-9)
    months = jc.io.read_grace(february, tmp_path / "TN-13")
    assert_allclose([*months.cos[0, 1, :2], months.sin[0, 1, 1]], [20e-11, 21e-11, 1e-11])
    with pytest.raises(jc.InputError, match=r"no degree 1 for the month of 2004\.2"):
        jc.io.read_grace(month(tmp_path, 20040301, 20040401, 1e-9), tmp_path / "TN-13")
    with pytest.raises(jc.InputError, match="give it as degree_one"):
        jc.io.read_grace(tmp_path / "TN-13")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: lines[:-1], "degree 3, order 3 is missing"),
        (lambda lines: lines[:-4], "announces degree 3"),
        (lambda lines: [*lines, lines[-1]], "line 12: this degree and order are given twice"),
        (lambda lines: [*lines[:-1], lines[-1][:30]], "line 11: expected GRCOF2"),
        (lambda lines: [x.replace("20040201", "20041301") for x in lines], "line 5: 20041301 is no date"),
        (lambda lines: lines[:4], "no row starts with GRCOF2"),
    ],
)
def test_a_spoiled_monthly_file_is_refused(tmp_path, spoil, message):
    path = month(tmp_path, 20040101, 20040201, 1e-9)
    path.write_text("\n".join(spoil(path.read_text().splitlines())))
    with pytest.raises(jc.InputError, match=message):
        jc.io.read_grace(path)


def test_a_month_counts_once(tmp_path):
    path = month(tmp_path, 20040101, 20040201, 1e-9)
    (tmp_path / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert len(jc.io.read_grace(tmp_path).years) == 1
    month(tmp_path, 20040101, 20040201, 1e-9, 4, "GSM-other")
    with pytest.raises(jc.InputError, match="of the same month"):
        jc.io.read_grace(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        GAGE,
        "site,lon,lat,ve,vn,vu,se,sn,su\nAAAA,300,10.5,-1,2,3,0.1,0.2,0.3\n",
        "Station;Lat;Lon;V north (cm/yr);V east (cm/yr);Up (m/yr);North error;East error;Up error (mm/yr)\n"
        "AAAA;10,5;300;0,2;-0,1;0,003;0,02;0,01;0,3\n",
    ],
)
def test_velocities_are_read_as_east_north_and_up(tmp_path, text):
    (tmp_path / "vel").write_text(text)
    data = jc.io.read_station_velocities(tmp_path / "vel")
    assert (data.names.tolist(), data.longitude, data.latitude) == (["AAAA"], 300, 10.5)
    assert_allclose(np.vstack([data.observed, data.errors]) / MM_PER_YEAR, [[-1, 2, 3], [0.1, 0.2, 0.3]])
    assert_allclose(data.with_floor(0.4 * MM_PER_YEAR).errors[0, 2] / MM_PER_YEAR, 0.5)


def test_real_files_give_their_published_values(data):
    stations = jc.io.read_station_velocities(data / "gnss/pbo.final_igs14.vel.gz")
    assert len(stations) == 2586
    assert_allclose(stations.select("KUUJ").observed / MM_PER_YEAR, [[-18.25, 3.58, 13.95]])
    folder = data / "gravity_rates/grace"
    months = jc.io.read_grace(sorted(folder.glob("GSM*BB01*")), folder / "TN-13_GEOC_CSR_RL0603.txt")
    assert months.cos.shape == (2, 97, 97) and months.cos[1, 2, 0] == pytest.approx(-4.84169661e-4, abs=1e-12)
    rates = jc.io.read_stokes_rates(folder / "JPL_RL06_trend_2002-2025.txt.gz")
    geoid = jc.HarmonicField.from_convention(*rates, "geodetic").truncate(60) * 6378136.3
    assert geoid.at(-85, 58) / MM_PER_YEAR == pytest.approx(0.92, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*not used")
def test_a_case_writes_what_the_functions_give(command, tmp_path):
    (tmp_path / "gps.vel").write_text(GAGE)
    (case := tmp_path / "case.toml").write_text(
        'version = 1\nkind = "loading"\ntwin = true\nplanet = { model = "VM5a", andrade = {} }\n'
        "ice = { spacing = 20, caps = [{ center = [280, 50], radius = 3e6, height = 1000 }] }\n"
        "time.results = [500]\n"
        '[output]\nmax_degree = 6\ngeodesy = { frame = "CF", max_degree = 4, velocities = "gps.vel" }\n'
    )
    status, _, err = command("run", case, "--output", tmp_path / "out")
    assert status == 0, err
    stored, response = xr.load_dataset(tmp_path / "out/geodesy.nc"), jc.solve(jc.load(case))
    rates = [part[:, :5, :5] for part in geodesy.stokes(response, "CF", rates=True)]
    assert stored.reference_frame == "CF" and stored.water_height_rate.units == "m s-1"
    assert_allclose(stored.stokes_rate_sin, rates[1], atol=1e-28)
    assert_allclose(
        stored.water_height_rate_cos,
        geodesy.water_height(rates, 300e3, planet=PLANET).cos,
        rtol=1e-3,
        atol=1e-20,
    )
    assert_allclose(
        jc.io.read_station_velocities(tmp_path / "out/velocities.csv").observed / MM_PER_YEAR, [[-1, 2, 3]]
    )
    predicted = np.array((tmp_path / "out/velocities.csv").read_text().split(",")[-3:], float)
    assert_allclose(
        predicted, geodesy.station_motion(response, 300, 10.5, "CF", rates=True)[0] / MM_PER_YEAR, rtol=1e-5
    )
    assert "in metres" in command("run", case, "--set", "output.geodesy.filter=300")[2]
