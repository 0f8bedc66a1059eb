"""Every kind of text file, saved in every way that people save one, and spoiled at random."""

import contextlib
import re
import warnings

import citcoms_files
import citcomsve_files
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcitcom as jc
from jaxcitcom import io
from jaxcitcom.io.readers.reconstructions import _clean_rotations

OUTLINES = "NO\n0,0\n120,0\n240,0\n0,0\n*** end ***\nSO\n0,0\n240,0\n120,0\n0,0\n"
POLES = "id lat lon rate\nNO 90 0 1.5e0 North\nSO 90 0 -2.5e0 South\n"
CASE = """version = 1
mesh = { elements = 1, radial_elements = 2 }
viscosity.radial = { depths = [0, 6.6e5], values = [1.5e21, 3.5e22] }
density.sheets = [{ depth = 6.6e5, degree = 2, mass = 1.5e6 }]
"""
TOP = jc.SphericalShell(1, [3480e3, 6371e3]).layout.points(0, "top")


def grid_rows(longitudes, latitudes):
    rows = (f"{x},{y},{np.cos(np.radians(x)) + 2:.3e},{y / 50:.3e}\n" for y in latitudes for x in longitudes)
    return "longitude,latitude,east,north\n" + "".join(rows)


def read_velocities(path):
    return 100 * jc.YEAR * np.array(io.read_velocity_grid(path)(TOP)[:2])


def read_radiocarbon(path):
    with warnings.catch_warnings(action="ignore"):
        return io.read_sea_levels(path)


def beside(path, text):
    path.with_name("other").write_text(text)
    return path.with_name("other")


def coefficient_rows(harmonics):
    return "".join(
        f"GRCOF2 {l} {m} {l}.5e-9 {m}e-9 1e-12 2e-12 20180601.0000 20180701.0000\n" for l, m in harmonics
    )


MONTH = "header:\n  degree : 2\n" + coefficient_rows([(2, 0), (2, 1), (2, 2)])
TABLES = {
    "tomography": (io.read_tomography, "2\n2000\n1\n1.5e0 0\n2 0\n3 4.5e-1\n100\n1\n5 0\n6 0\n7 8\n"),
    "splines": (io.read_tomography, "1 11 24 000111\n" + "1.5e-2\n0.01 0.02\n0.03\n" * 21),
    "geoid": (io.read_geoid, "2\n0 0\n0 0\n0 0\n1.5e1 0\n2.5 3.5\n4.5e0 5.5\n"),
    "gravity": (
        lambda path: io.read_geoid(path, reference="none"),
        "radius 6378137\nmax_degree 2\nend_of_head\ngfc 0 0 1 0\ngfc 2 0 -4.8e-4 0\ngfc 2 1 1e-6 2e-6\n"
        "gfc 2 2 0 0\n",
    ),
    "viscosity": (io.read_viscosity, "0.546 5e22\n0.896 1.5e21\n"),
    "scaling": (io.read_density_scaling, "0.546 2.5e-1\n0.965 0\n"),
    "plate harmonics": (io.read_plate_velocities, "1 0 0 1 2 0\n0 0 0 0\n1.5e0 0 2 0\n3 4 5 6\n"),
    "poles": (lambda path: io.read_plates(path, beside(path, OUTLINES)), POLES),
    "outlines": (lambda path: io.read_plates(beside(path, POLES), path), OUTLINES.replace(",", " ")),
    "alma": (
        io.read_planet,
        "6e6 3e3 5e10 1e21 elastic\n5.9e6 4e3 1.5e11 2e21 maxwell\n3e6 1.1e4 0 0 fluid\n",
    ),
    "citcomsve model": (io.read_planet, citcomsve_files.MODEL),
    "stokes rates": (io.read_stokes_rates, "2 0 1.5e-11 0\n2 1 -1e-11 5e-11\n2 2 3e-12 4e-12\n"),
    "spots": (io.read_residual_topography, "10.5 20 1.5e-1 0.1\n-30 200 -0.7 0.2\n"),
    "grace": (io.read_grace, MONTH),
    "degree one": (lambda path: io.read_grace(beside(path, MONTH), path), coefficient_rows([(1, 0), (1, 1)])),
    "rotations": (_clean_rotations, "101 0 90 0 0 714 !\n101 1.09e1 81 22.9 -2.84 714 ! NAM-NWA\n"),
    "sea level blocks": (
        read_radiocarbon,
        "101 57 -77 2 RICHMOND GULF\n7e2 200 10 1.4\n1400 200 20 3\n102 53 -79 1 JAMES BAY\n1e3 200 15 2\n",
    ),
    "aspect map": (io.read_thickness, "# POINTS: 2 2\n0.5 1 1.5e5\n1.5 1 2e5\n0.5 2 3e5\n1.5 2 4e5\n"),
    "case": (jc.load, CASE),
}
SHEETS = {
    "layers": (io.read_viscosity, "top_km,bottom_km,viscosity\n0,660.5,1.5e20\n660.5,2891,1e22\n"),
    "velocities": (read_velocities, grid_rows(range(0, 360, 90), (-90, 0, 90))),
    "sites": (
        lambda path: io.read_sites(path, "geoid"),
        "lon,lat,value (m),error\n10.5,20,1.5e1,2\n-3,4,5,6\n",
    ),
    "sea levels": (
        io.read_sea_levels,
        "longitude,latitude,age_yr,sea_level,error,type\n-77.5,57,7.2e3,197.5,2.5,index\n-59,13,14000,-80,1,marine\n",
    ),
    "uplift": (io.read_uplift_rates, "longitude,latitude,uplift,error\n-77.5,57,1.2e1,0.5\n20,63,9.5,0.4\n"),
    "stations": (
        io.read_station_velocities,
        "lon,lat,ve,vn,vu,se,sn,su\n300,10.5,-1.5e0,2,3,0.1,0.2,0.3\n20,63,4,-5,9.5,0.4,0.5,0.6\n",
    ),
    "elastic planet": (
        io.read_planet,
        "radius_m,rho,mu,kappa\n0,1.2e4,0,1e12\n3.5e6,1e4,0,6e11\n3.5e6,5500,3e11,6e11\n6.4e6,3e3,4e10,7e10\n",
    ),
    "zonal rates": (
        io.read_zonal_rates,
        "quantity,value,error\nJ2dot,-3.5e-11,4e-12\nJ4dot,-1.5e-11,1e-11\n",
    ),
}
KINDS = TABLES | SHEETS

EDITS = {
    "comment": lambda text: "# Viscosité, 20 °C\n" + text,
    "tabs": lambda text: re.sub(r"(?<=\S) +(?=[-\d])", "\t", text),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "no final newline": lambda text: text.rstrip("\n"),
    "fortran": lambda text: re.sub(r"(?<=\d)e(?=[-+]?\d)", "D", text),
    "crlf": lambda text: text.replace("\n", "\r\n"),
}
SPREADSHEETS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "title": lambda text: "Table 2: our measurements\n" + text,
    "upper case": str.upper,
}
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "latin-1"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("forms") / "file"

    def read(kind, text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return contents(KINDS[kind][0](path))

    return read


def contents(result):
    """All its numbers, and the static ones among them as text."""
    leaves, structure = jax.tree.flatten(result)
    leaves = [x for leaf in leaves for x in (vars(leaf).values() if hasattr(leaf, "__dict__") else [leaf])]
    return re.sub(r"0x\w+", "", str(structure)), [np.asarray(leaf).tolist() for leaf in leaves]


@pytest.mark.parametrize("kind", KINDS)
def test_each_way_of_saving_gives_the_clean_files_result(read, kind):
    text = KINDS[kind][1]
    clean, edits = read(kind, text), EDITS | (SPREADSHEETS if kind in SHEETS else {})
    assert clean[1]
    for name, edit in edits.items():
        assert read(kind, edit(text)) == clean, name
    for encoding in ENCODINGS:
        assert read(kind, EDITS["comment"](text), encoding) == clean, encoding


@settings(max_examples=100)
@given(st.sampled_from(list(KINDS)), st.sets(st.sampled_from(list(EDITS))), st.sampled_from(ENCODINGS))
def test_so_do_several_ways_at_once(read, kind, names, encoding):
    text = KINDS[kind][1]
    for name in (name for name in EDITS if name in names):
        text = EDITS[name](text)
    assert read(kind, text, encoding) == read(kind, KINDS[kind][1])


def spoiled(text, place, slip):
    numbers = list(re.finditer(r"(?<![\w.])-?\d[\d.]*(e[-+]?\d+)?(?![\w.])", text))
    number = numbers[place % len(numbers)]
    return text[: number.start()] + slip.format(number[0]) + text[number.end() :]


SLIPS = st.sampled_from(["{}x7", "{}.1.1", "nan", "#N/A", "{}e", "--{}", "?", "1e999"])


@settings(max_examples=300)
@given(st.sampled_from(list(KINDS)), st.integers(0, 99), SLIPS)
def test_a_slip_in_a_number_is_refused_unless_the_number_is_unused(read, kind, place, slip):
    text = KINDS[kind][1]
    clean = read(kind, text)
    with contextlib.suppress(jc.InputError):
        assert read(kind, spoiled(text, place, slip)) == clean


@settings(max_examples=200)
@given(
    st.sampled_from(list(KINDS)),
    st.integers(0, 200),
    st.integers(1, 30),
    st.text('0 9,;.-e"\n#=[', max_size=4),
)
def test_no_cut_or_insertion_gives_a_traceback(read, kind, start, length, inserted):
    text = KINDS[kind][1]
    with contextlib.suppress(jc.InputError), warnings.catch_warnings(action="ignore"):
        assert read(kind, text[:start] + inserted + text[start + length :])[1]


def test_longitudes_and_latitudes_may_run_either_way(read):
    _, (first,) = read("velocities", grid_rows(range(0, 360, 90), (-90, 0, 90)))
    _, (second,) = read("velocities", grid_rows(range(-180, 180, 90), (90, 0, -90)))
    np.testing.assert_allclose(first, second, atol=1e-12)


CITCOM = {
    "citcoms": (citcoms_files, citcoms_files.FILED),
    "citcomsve": (citcomsve_files, [*citcomsve_files.ICE, "3d_visc_from_file=1"]),
}


@pytest.mark.parametrize("program", CITCOM)
@pytest.mark.parametrize("encoding", ENCODINGS[1:])
def test_a_citcom_input_and_all_its_files_may_be_saved_in_all_those_ways(tmp_path, program, encoding):
    files, changes = CITCOM[program]
    path = files.write(tmp_path)
    with warnings.catch_warnings(action="ignore"):
        clean = jax.tree.leaves(jc.load(path, changes))
        for own in tmp_path.iterdir():
            text = own.read_text()
            for edit in EDITS.values():
                text = edit(text)
            own.write_bytes(text.encode(encoding))
        for found, expected in zip(jax.tree.leaves(jc.load(path, changes)), clean, strict=True):
            np.testing.assert_array_equal(found, expected)
