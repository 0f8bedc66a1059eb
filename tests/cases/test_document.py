"""A case as people save it gives the clean file's model, or a message with the file, line and cause."""

import equinox as eqx
import pytest

import jaxcitcom as jc
from jaxcitcom.cases.schema.document import Document

CASE = """\
version = 1  # Müller's model
[mesh]
elements = 1
radial_elements = 2
radius = [
    3480e3,
    6371e3,
]

[viscosity]
radial = 1e21

[[density.sheets]]
depth = 1000e3
degree = 2
mass = 1e6

[[density.sheets]]
depth = 1000e3
degree = 3
mass = 2e6
"""


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\n"),
        ("cp1252", "\r"),
        ("utf-8", " \n\xa0\t"),
    ],
)
def test_encodings_and_line_ends_give_one_model(load, encoding, newline):
    assert eqx.tree_equal(load(CASE.replace("\n", newline), encoding=encoding), load(CASE))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radial_elements", "radial_elemnts", "line 4: mesh.radial_elemnts: .* did you mean radial_elements"),
        ("[viscosity]", "[Viscosity]", "line 10: Viscosity: .* did you mean viscosity"),
        ("degree = 3", "degree = 3.5", "line 20: density.sheets.1.degree: must be an integer, not 3.5"),
        ("mass = 2e6", "", "line 18: density.sheets.1.mass: missing"),
        ("elements = 1", "elements = true", "line 3: mesh.elements: must be an integer"),
        ("elements = 1", "elements = 1024", "line 2: mesh: .* use fewer elements"),
        ("elements = 1", "x = [0, 1]", "line 3: mesh.x: a shell has only radius"),
        ("e3,", ",", "line 5: mesh.radius: radii are in metres"),
        ("6371e3", "1e6", "line 5: mesh.radius: the values must increase"),
        ("1e21", "nan", "line 11: viscosity.radial: must be a finite number"),
        ("1e21", "-1e21", "line 11: viscosity.radial: viscosity must be positive"),
        ("1e21", "21", "line 10: viscosity: 21 is not in Pa s"),
        ("1e21", "1,5e21", "line 11: .* write a decimal point"),
        ("1e21", "1.e21", "line 11: .* a digit on each side"),
        ("1e21", "visc.txt", "line 11: .* put text in quotes"),
        ("1e21", "“visc.txt”", "line 11: .* straight quotes"),
        ("1e21", '"C:\\data\\visc.txt"', "line 11: .* single quotes"),
        ("1e21", '"visc.sh8"', "line 11: viscosity.radial: there is no file .* did you mean 'visc.sh08'"),
        ("1e21", "1e21\nradial = 1e22", "line 12: .* given twice"),
        ("1e21", "1e21\nscaling = 50", "line 12: viscosity.scaling: it applies to a tomography"),
        ("1e21", "{ depths = [0, 660], values = [1e21, 1e22] }", "line 11: .* for 660 km write 660e3"),
        ("depth = 1000e3", "depth = 3000e3", "line 13: density.sheets.0: a depth must be from 0 to"),
        ("version = 1", "version = 2", "line 1: version: this jaxcitcom reads version 1, not 2"),
        ("version = 1", "", "line 1: a case starts with"),
        ("version = 1", 'version = 1\nkind = "wind"', "line 2: kind: must be 'flow' or 'loading'"),
    ],
)
def test_a_fault_is_named_with_its_line(load, old, new, message):
    with pytest.raises(jc.InputError, match=rf"case\.toml, {message}"):
        load(CASE.replace(old, new))


def test_set_changes_and_adds_keys(load):
    model = load(CASE, "mesh.elements=2", "density.sheets.1.degree=5", "boundaries.top=no-slip")
    assert model.mesh.element_shape == (48, 2)
    assert model.sheets[1].cos[5, 0] == 2e6
    assert isinstance(model.boundaries.top, jc.NoSlip)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mesh.elements", "write KEY=VALUE"),
        ("mesh.element=2", "did you mean elements"),
        ("sovler.tolerance=1e-3", "did you mean solver"),
        ("density.sheets.2.mass=1", "density.sheets has no entry 2"),
        ("viscosity.radial.file=x", "viscosity.radial has no entry file"),
        ("mesh.elements=2\nmesh.order=1", "must be an integer"),
    ],
)
def test_a_bad_change_is_blamed_and_not_the_file(load, change, message):
    with pytest.raises(jc.InputError, match=message) as caught:
        load(CASE, change)
    assert f"--set {change}" in str(caught.value)


def test_other_files_are_refused(load):
    with pytest.raises(jc.InputError, match="nodez: missing"):
        load("datafile=run\nnodex=9 nodey=9\nrayleigh=1e5\n")
    with pytest.raises(jc.InputError, match="put long tables in files"):
        load(CASE + "# padding\n" * 20_000)
    with pytest.raises(jc.InputError, match="nested too deeply"):
        load("a = " + "[" * 5000)


def test_the_digest_of_a_folder_of_slabs_follows_their_grids(tmp_path):
    """A resumed run knows its own checkpoint by the digests."""
    (folder := tmp_path / "slab2").mkdir()
    document, digests = Document(tmp_path / "case.toml", []), set()
    for content in (b"one", b"two"):
        (folder / "kur_slab2_dep_02.24.18.grd").write_bytes(content)
        document.find("slab2", folder=True)
        digests.add(document.inputs["slab2"])
    assert len(digests) == 2
