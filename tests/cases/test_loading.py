"""A loading case gives the model that its keys describe. Nothing here is solved."""

from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.special import eval_legendre

import jaxcitcom as jc
from jaxcitcom.loading.setup import DEFAULT_SOLVER

EXAMPLES = Path(__file__).parents[2] / "examples/cases"
HEAD = 'version = 1\nkind = "loading"\nplanet.model = "M3-L70-V01"\ntime.results = [0, 1000]\n'
SHELL = HEAD + "mesh = { elements = 1, radial_elements = 4 }\n"
STEP = SHELL + "load.harmonics = [{ degree = 2, mass = 1e5 }]\n"
BOX = HEAD + (
    'mesh = { geometry = "box", x = [0, 1e5, 3e5], y = [0, 1e5], z = [-5e5, 0], radial_elements = 3 }\n'
    "load.discs = [{ center = [0, 0], radius = 1e5, density = 900, height = 10 }]\n"
)
RADIUS = 6371e3


def write_maps(path, values, units, times=None):
    """`values(longitude, latitude)` on a global grid, in proportion to 1, 2, ... at the ages `times`."""
    axes = {"lat": np.arange(-87.5, 90, 5), "lon": np.arange(0, 360, 5.0)}
    maps = values(*np.meshgrid(axes["lon"], axes["lat"]))
    if times:
        axes = {"time": ("time", times, {"units": "ka"})} | axes
        maps = np.multiply.outer(1 + np.arange(len(times)), maps)
    xr.Dataset({"h": (tuple(axes), maps, {"units": units})}, axes).to_netcdf(path)


@pytest.mark.parametrize("name", ["icy_moon", "ice_box"])
def test_the_examples_load(name):
    assert isinstance(jc.load(EXAMPLES / f"{name}.toml"), jc.LoadingModel)


def test_the_defaults_are_those_of_the_model(load):
    model, planet = load(STEP), jc.earth_model("M3-L70-V01")
    forcing = jc.Forcing(jc.History.step(jc.HarmonicField.single(2, 0, 1e5)))
    mesh = jc.SphericalShell(1, [planet.core_radius, *planet.jumps, planet.radius])
    same = jc.LoadingModel(mesh, planet, forcing, [0, 1000 * jc.YEAR])
    assert jax.tree.structure(model) == jax.tree.structure(same)
    assert all(map(np.array_equal, jax.tree.leaves(model), jax.tree.leaves(same)))
    assert load(STEP, "solver.max_iterations=7").solver.restart == DEFAULT_SOLVER.restart
    assert load(STEP, "solver.method=pressure-cg").solver == jc.PressureCG(DEFAULT_SOLVER.tolerance)


def test_a_planet_from_a_file_takes_rheology_creep_and_rotation(load, tmp_path):
    (tmp_path / "moon.dat").write_text("2000e3 3000 5e10 1e20 maxwell\n1000e3 7000 0 0 fluid\n")
    model = load(
        STEP
        + """
        viscosity.radial = { depths = [0, 50e3], values = [inf, 1e19] }
        bulk_modulus = 1e11
        planet.burgers = { modulus_ratio = 0.5, viscosity_ratio = { depths = [0, 4e5], values = [0.1, inf] } }
        creep = { exponent = { depths = [0, 2e5], values = [3.5, 1] }, transition_stress = 1e6 }
        rotation.fluid_love_number = 0.9
        """,
        "planet.model=moon.dat",
    )
    np.testing.assert_allclose(model.mesh.radii, [1000e3, 1600e3, 1800e3, 1950e3, 2000e3])
    assert model.planet.viscosity.at(np.array([1900e3, 1990e3])).tolist() == [1e19, np.inf]
    assert model.creep.exponent.at(np.array([1700e3, 1900e3])).tolist() == [1, 3.5]
    assert (model.is_compressible, model.rotation.fluid_love_number) == (True, 0.9)
    # Compliances add in series: the spring, the dashpot and, in the upper layer, the Kelvin body.
    computed = 1 / model.planet.branches(np.array([1500e3, 1700e3])).laplace_modulus(1e8)
    np.testing.assert_allclose(computed, 1 / 5e10 + 1e8 / 1e19 + np.array([0, 1 / (2.5e10 + 1e18 / 1e8)]))
    assert not load(STEP, "planet={ model = 'PREM', incompressible = true }").is_compressible


def test_lateral_structure_in_viscosity_modulus_and_lithosphere(load, tmp_path):
    write_maps(tmp_path / "lid.nc", lambda _, latitude: 150 + latitude, "km")
    model = load(
        STEP
        + """
        [viscosity]
        radial = 1e21
        lithosphere = "lid.nc"
        spheres = [{ center = [0, 0, 1500e3], radius = 1500e3, value = 1e-3 }]
        limits = [1e19, 1e22]
        [shear_modulus]
        spheres = [{ center = [0, 0, 1500e3], radius = 1500e3, value = 0.5 }]
        """
    )
    p = model.mesh.layout.points(0, "quadrature")
    inside = (p.x - RADIUS + 1500e3) ** 2 + p.y**2 + p.z**2 < 1500e3**2
    expected = np.where(p.depth < 150e3 + 1e3 * p.latitude, np.inf, np.where(inside, 1e19, 1e21))
    np.testing.assert_allclose(model.viscosity_values(), expected)
    radial = model.planet.shear_modulus.at(p.radius)
    np.testing.assert_allclose(model.shear_modulus.value, np.where(inside, 0.5, 1) * radial)


@pytest.mark.parametrize("shape", ["flat", "parabolic"])
def test_a_disc_on_a_shell_has_the_coefficients_of_spada(load, shape):
    """Spada et al. (2011), table 4: the Legendre series of a disc and of a cap, here off the pole."""
    alpha, n = np.radians(10), np.arange(1, 33)
    disc = f"center = [-40, 65], radius = {alpha * RADIUS}, density = 931, height = 1000, shape = '{shape}'"
    field = load(SHELL + f"load = {{ max_degree = 32, discs = [{{ {disc} }}] }}").forcing.load.field[0]
    series = (eval_legendre(n - 1, np.cos(alpha)) - eval_legendre(n + 1, np.cos(alpha))) / 2
    if shape == "parabolic":
        cos = [np.cos((n + k) * alpha) for k in (-1, 0, 1, 2)]
        series = (
            ((cos[0] - cos[1]) / (n - 0.5) - (cos[2] - cos[3]) / (n + 1.5)) / (4 * np.cos(alpha) - 4) * -1
        )
    away = np.array([0, 7, 30])
    expected = 931e3 * series @ eval_legendre(n[:, None], np.cos(np.radians(away)))
    np.testing.assert_allclose(field.truncate(32, 1).at(-40, 65 - away), expected, atol=10)


def test_the_parts_of_a_load_add_with_their_own_knots_and_jumps(load):
    parts = (
        "{ degree = 2, times = [-100, 100], mass = [0, 2] }, "
        "{ degree = 3, order = 1, sine = true, times = [0, 50, 50], mass = [4, 6, 0] }"
    )
    history = load(SHELL + f"load.harmonics = [{parts}]").forcing.load
    np.testing.assert_allclose(history.times / jc.YEAR, [-100, 0, 0, 50, 50, 100])
    np.testing.assert_allclose(history.field.cos[:, 2, 0], [0, 1, 1, 1.5, 1.5, 2])
    np.testing.assert_allclose(history.field.sin[:, 3, 1], [0, 0, 4, 6, 0, 0])


def test_a_grid_of_ages_loads_a_shell_and_a_sector_alike(load, tmp_path):
    write_maps(tmp_path / "ice.nc", lambda _, latitude: np.sin(np.radians(latitude)), "m", [0, 10, 20])
    text = SHELL + 'load.grid = { file = "ice.nc", density = 900, relative = true }'
    history = load(text, "load.max_degree=4").forcing.load
    np.testing.assert_allclose(history.times / jc.YEAR, [-20e3, -10e3, 0])
    np.testing.assert_allclose(history.field.at(0, 30), [0, -450, -900], atol=1e-5)
    sector = load(text, "mesh.geometry=sector", "mesh.longitude=[-10, 10]", "mesh.latitude=[20, 40]")
    sine = np.sin(np.radians(sector.mesh.layout.points(0, "surface quadrature").latitude))
    np.testing.assert_allclose(sector.forcing.load.field.value, sine[..., None] * [0, -900, -1800], rtol=2e-3)


def test_a_box_takes_the_planets_layers_below_its_top(load):
    model = load(BOX, "boundaries.sides=no-slip")
    np.testing.assert_allclose(model.mesh.radii, [-5e5, -4.2e5, -7e4, 0], atol=1e-6)
    points = model.mesh.layout.points(0, "surface quadrature")
    np.testing.assert_allclose(
        model.forcing.load.field.value[..., 0], 9e3 * (np.hypot(points.x, points.y) < 1e5)
    )
    assert model.held.sides == jc.NoSlip.holds
    assert load(BOX, "mesh.z=[-2891e3, 0]", "boundaries.bottom=core").held.bottom == jc.Traction.holds


def test_a_periodic_tide_is_sampled_over_its_last_cycle(load):
    tide = "tide = { period = 2, cycles = 3, harmonics = [{ degree = 2, potential = 5, phase = 90 }] }"
    model = load(SHELL + tide, "time={ unit = 'days', fields = [1] }")
    np.testing.assert_allclose(model.times / 86400, [1, *np.linspace(4, 6, 17)])
    assert model.forcing.tide.at(0.5 * 86400).cos[2, 0] == pytest.approx(5)


@pytest.mark.parametrize(
    ("text", "change", "message"),
    [
        (STEP, "planet.model=VM6", "built-in models are PREM"),
        (STEP, "planet.radius=6e6", "the model fixes it"),
        (STEP, "planet.density=3.3", "give it in kg/m3"),
        (STEP, "viscosity=21", "give it in Pa s"),
        (STEP, "viscosity=nan", "must be finite"),
        (STEP, "shear_modulus=70", "give it in Pa"),
        (STEP, "bulk_modulus.limits=[1e10, 1e12]", "incompressible"),
        (
            STEP + "creep = { exponent = 3, transition_stress = 1e6 }",
            "planet.model=PREM",
            "elastic throughout",
        ),
        (STEP, "units=nondimensional", "must be 'SI'"),
        (STEP, "mesh.radius=[4000e3, 6371e3]", "does not fit the mantle"),
        (STEP, "boundaries.bottom=no-slip", "floats on its core"),
        (STEP, "load.max_degree=8", "discs and grids"),
        (STEP, "load.harmonics.0.times=[0, 5]", "one value for each time"),
        (STEP, "load.harmonics.0.order=3", "cannot exceed"),
        (STEP, "time.results=[-5, 0]", "before the forcing starts"),
        (STEP, "time.results={ start = 0, end = 1e9, every = 1 }", "may be 1000"),
        (STEP, "time.max_step=1e-9", "over 1,000,000 steps"),
        (STEP, "tide={ cycles = 2, harmonics = [{ degree = 2, potential = 1 }] }", "needs a period"),
        (
            STEP,
            "tide={ period = 1, cycles = 2, harmonics = [{ degree = 2, potential = 1 }] }",
            "after the tide",
        ),
        (STEP, "output.vtk=true", "time.fields"),
        (BOX, "rotation=true", "only a whole shell"),
        (BOX, "boundaries.bottom=core", "above the core"),
        (BOX, "load.discs.0.radius=100", "no Gauss point"),
        (BOX, "output.stations.far=[9e9, 0]", "outside the mesh"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(load, text, change, message, caplog):
    with jax.log_compiles(), pytest.raises(jc.InputError, match=message):
        load(text, change)
    assert "Compiling" not in caplog.text


def test_maps_in_unclear_units_are_refused(load, tmp_path):
    write_maps(tmp_path / "lid.nc", lambda _, latitude: 50 + 0 * latitude, "")
    with pytest.raises(jc.InputError, match="give it m or km"):
        load(STEP, "viscosity.lithosphere=lid.nc")
    for units, message in (("m", "give its density"), ("m/yr", "give it kg m-2"), ("", "give it kg m-2")):
        write_maps(tmp_path / "ice.nc", lambda longitude, _: longitude, units, [5, 0])
        with pytest.raises(jc.InputError, match=message):
            load(SHELL + 'load = { grid = "ice.nc", max_degree = 4 }')


def test_the_extended_burgers_table_gives_that_rheology(load):
    model = load(STEP, "planet.extended_burgers={ strength = 2, exponent = 0.3, band = [1e-3, 1] }")
    ours, same = map(
        jax.tree.leaves, (model.planet.rheology, jc.Rheology.extended_burgers(2, 0.3, (1e-3, 1)))
    )
    assert len(ours) == len(same) > 0
    for found, expected in zip(ours, same, strict=True):
        np.testing.assert_allclose(found, expected)
