"""Keys for subduction zones, layer files and boundaries, against CitcomS 3.3.1's output for these inputs.

The runs use CitcomS's own element. `EXPECTED` holds its values up one column of nodes, from the bottom.
"""

import citcoms_files as files
import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.cases import read_case
from jaxcitcom.cases.driver.run import Run

BOX = """nodex=9 nodey=5 nodez=9 theta_min=1.0708 theta_max=2.0708 fi_min=3 fi_max=3.5
rayleigh=1e5 num_perturbations=1 perturbl=1 perturbm=0 perturblayer=5 perturbmag=0.05
num_mat=4 TDEPV=off accuracy=1e-5 piterations=1000 vlowstep=2000 precond=on
minstep=2 maxstep=2 storage_spacing=1 fixed_timestep=1e-8 cpu_limits_in_seconds=1000 datadir=out datafile=run
"""
SLAB = """tracer=on tracer_flavors=2 tracer_ic_method=1 tracer_file=slab buoyancy_ratio=0
lv_min_radius=0.65 lv_max_radius=0.95 lv_channel_thickness=0.07 lv_reduction=0.1 visc0=2,2,2,2
"""
BLOB = "tic_method=2 blob_radius=0.2 mantle_temp=0.6 toptbcval=0.1 blob_bc_persist=on "
CASES = {
    "low_visc_channel": (SLAB + "low_visc_channel=on", "viscosity", 0, 4),
    "low_visc_wedge": (SLAB + "low_visc_wedge=on", "viscosity", 0, 4),
    "visc_layer_control": (
        "visc_layer_control=on visc_layer_file=layers TDEPV=on rheol=1",
        "viscosity",
        0,
        4,
    ),
    "toplayerbc": ("topvbc=1 toplayerbc=1 toplayerbc_r=0.88", "velocity_south", 0, 4),
    "toplayerbc below": ("topvbc=1 toplayerbc=-3", "velocity_south", 0, 4),
    "side_sbcs": ("topvbc=1 side_sbcs=on", "velocity_south", 0, 4),
    "temperature_bound_adj": (
        "lith_age=1 lith_age_time=1 lith_age_file=old start_age=1 lith_age_depth=0.06 "
        "temperature_bound_adj=1 width_bound_adj=0.13 depth_bound_adj=0.3",
        "temperature",
        2,
        1,
    ),
    "blob_bc_persist": (BLOB + "blob_center=1.5708,3.25,0.6 blob_dT=-0.3", "temperature", 2, 4),
    "blob_bc_persist on top": (BLOB + "blob_center=1.5708,3.25,0.95 blob_dT=0.3", "temperature", 2, 4),
}
"""The keys of each case, the field that shows them, its step, and the column's place along x."""
LAYERS = """# From the bottom up
visc0
8 7 6 5
4 3 2 1
viscE
1 1 1 1 2 2 2 2
viscT
0.5 0.5 0.5 0.5 0.5 0.5 0.5 0.5
viscTe
0 0 0 0 0 0 0 0
viscZ
0 0 0 0 0 0 0 0
"""
EXPECTED = {
    "low_visc_channel": [2.0, 2.0, 0.9963, 0.1, 1.096, 2.0, 2.0, 2.0, 2.0],
    "low_visc_wedge": [2.0, 2.0, 0.9963, 0.1, 0.1, 0.1, 0.1, 1.088, 2.0],
    "visc_layer_control": [5.169, 5.145, 5.047, 4.832, 4.619, 4.457, 4.048, 3.049, 2.405],
    "toplayerbc": [-2.09, -1.95, -1.26, -0.0145, 1.486, 1.832, 0.0, 0.0, 0.0],
    "toplayerbc below": [-2.492, -2.449, -1.949, -0.9867, 0.1379, 0.0, 2.336, 2.202, 0.0],
    "side_sbcs": [-4.977, -4.87, -3.823, -1.825, 0.8733, 2.925, 3.387, 2.358, 0.0],
    "temperature_bound_adj": [1.0, 1.0, 1.0, 0.9883, 0.9563, 0.8697, 0.6869, 0.386, 0.0],
    "blob_bc_persist": [0.3664, 0.3092, 0.3805, 0.4343, 0.4749, 0.6, 0.6, 0.6, 0.1],
    "blob_bc_persist on top": [1.0, 0.6, 0.6, 0.6, 0.7251, 0.7657, 0.8195, 0.8908, 0.3336],
}


def write(folder, keys):
    """Each element has a tracer, and those of flavour 0 are in the third layer of half of the box."""
    middles = ((x[1:] + x[:-1]) / 2 for x in (files.COLATITUDE, files.LONGITUDE, files.RADII))
    colatitude, longitude, radius = np.meshgrid(*middles)
    flavour = ~((colatitude < 1.8) & (abs(radius - 0.69) < 0.01))
    (folder / "slab").write_text(f"{radius.size} 4\n" + files.rows(colatitude, longitude, radius, flavour))
    (folder / "layers").write_text(LAYERS)
    for age in range(3):
        (folder / f"old{age}").write_text("8000\n" * 45)
    (folder / "input").write_text(BOX + keys + "\n")
    return folder / "input"


def column(folder, name):
    _, field, step, x = CASES[name]
    return jc.io.read_citcoms(folder / "out/run", step)[field].isel(cap=0, y=2, x=x).values


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_key_gives_citcoms_values(tmp_path, name):
    Run(tmp_path / "out").start(read_case(write(tmp_path, CASES[name][0]), ["mesh.order=1"]))
    wanted = np.array(EXPECTED[name])
    # On so coarse a mesh the two programs' velocities are 2 % apart with none of these keys.
    share = 0.04 if CASES[name][1].startswith("velocity") else 0.02
    np.testing.assert_allclose(column(tmp_path, name), wanted, atol=share * np.abs(wanted).max())


def test_the_top_warms_toward_the_equator_as_in_citcoms(tmp_path):
    shell = "nproc_surf=12 nodex=5 nodey=5 nodez=5 toptbc_pole=on toptbcval=0.1 toptbcval_pole=0.5"
    with pytest.warns(UserWarning, match="the poles get toptbcval"):
        top = read_case(write(tmp_path, shell)).translation.attached["top.nc"]
    colatitude = np.radians(90 - top.latitude.values.ravel())
    for angle, wanted in {0.09817: 0.13921, 0.94051: 0.42314, 1.5289: 0.49965, 2.81902: 0.2268}.items():
        node = np.abs(colatitude - angle).argmin()
        assert top.temperature.values.ravel()[node] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "log", "mesh"),
    [
        ("", "run.log", "run.coord.0"),
        ("datadir=out/%RANK", "0/run.log", "0/run.coord.0"),
        ("datadir=out/%RANK output_format=ascii-gz", "0/log", "0/coord.0.gz"),
    ],
)
def test_resuming_without_a_checkpoint_spares_citcoms_own_files(tmp_path, command, keys, log, mesh):
    (tmp_path / "out" / log).parent.mkdir(parents=True)
    for name in (log, mesh):
        (tmp_path / "out" / name).write_text("CitcomS's")
    status, _, error = command("run", write(tmp_path, keys), "--resume")
    assert status == 2 and f"this holds results ({mesh})" in error
    assert (tmp_path / "out" / mesh).read_text() == "CitcomS's"
