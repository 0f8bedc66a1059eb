"""The syntax and the mesh that CitcomS and CitcomSVE share."""

import numpy as np
import pytest

import jaxcitcom as jc
from jaxcitcom.io.citcom import sampling
from jaxcitcom.io.citcom.nodes import ShellNodes, read_shell
from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcom.sampling import ColumnSampler, Levels

MESH = "nodex=5 nodey=5 nodez=11 radius_inner=0.5"


def parse(text, *changes, path="input"):
    return Parameters(path, text.split("\n"), changes)


def test_items_are_read_as_citcom_reads_them():
    keys = parse(
        'a=1 b="two # words" # c=3\nwords ; d=4.e-1; a=5#five\nlist=1,2.5D0,3 on=on off=0\ne=1', "e=2"
    )
    assert (keys.integer("a"), keys.text("b"), keys.number("d"), keys.integer("e")) == (
        5,
        "two # words",
        0.4,
        2,
    )
    assert "c" not in keys and keys.number("c", 7) == 7
    assert keys.numbers("list", 2).tolist() == [1, 2.5]
    assert keys.unused == ["on", "off"]
    assert keys.switch("on", False) and not keys.switch("off", True)


@pytest.mark.parametrize(
    ("item", "read", "message"),
    [
        ("a = 7", lambda keys: keys.number("a", 1), "no blanks"),
        ("a= 7", lambda keys: keys.number("a", 1), "no blanks"),
        ("a=0,5", lambda keys: keys.number("a"), "'0,5' is not a number"),
        ("a=nan", lambda keys: keys.number("a"), "not a number"),
        ("a=true", lambda keys: keys.switch("a", False), "must be on, off"),
        ("a=on", lambda keys: keys.flag("a"), "not a number"),
        ("a=2", lambda keys: keys.flag("a"), "must be 0 or 1"),
        ("a=1.5", lambda keys: keys.integer("a"), "whole number"),
        ("a=1, 2", lambda keys: keys.numbers("a", 2), "needs 2 values"),
        ("a=nowhere", lambda keys: keys.file("a"), "there is no file"),
    ],
)
def test_a_value_that_citcom_would_misread_is_refused(item, read, message):
    with pytest.raises(jc.InputError, match=f"input, line 2: a: .*{message}"):
        read(parse(f"a=1\n{item}"))


def test_a_change_is_blamed_and_not_the_file():
    with pytest.raises(jc.InputError, match="input: --set a: must be positive"):
        parse("a=1", "a=-1").number("a")
    with pytest.raises(jc.InputError, match="write KEY=VALUE"):
        parse("a=1", "a")


def test_nodes_are_those_that_citcomsve_writes():
    # Its first rows for 12 x 16^3, and the colatitude of the last node along that edge.
    colatitude, longitude = ShellNodes(16, np.array([0.5, 1]), (1, 1, 1), 55.0).angles
    np.testing.assert_allclose(
        colatitude[0, [0, 1, 2, 6, 16]], [0.024544, 0.077094, 0.13228, 0.37509, 0.98447], atol=6e-6
    )
    assert np.abs(longitude[0, :17]).max() < 1e-12 and longitude.min() >= 0


def test_blocks_divide_a_cap_with_x_fastest():
    whole, parts = (ShellNodes(6, np.linspace(0.5, 1, 5), layout, 55.0) for layout in ((1, 1, 1), (3, 2, 2)))
    cap = whole.directions.reshape(12, 7, 7, 3)[5]
    np.testing.assert_allclose(parts.directions[5 * 6 + 3 + 2], cap[3:, 4:].reshape(-1, 3), atol=1e-14)
    assert (parts.rank(35), parts.rank(35, 0), parts.levels) == (71, 70, [slice(0, 3), slice(2, 5)])


@pytest.mark.parametrize(
    ("items", "radii"),
    [
        ("coor=0", np.linspace(0.5, 1, 11)),
        ("coor=1 coor_file=radii", np.linspace(0.25, 1, 11) ** 0.5),
        ("coor=2 coor_refine=0.2,0.3,0.1,0.2", [0.5, 0.55, *np.linspace(0.6, 0.95, 8), 1]),
        ("coor=3 r_grid_layers=3 rr=0.5,0.9,1 nr=1,9,11", np.linspace(0.5, 1, 11)),
    ],
    ids=["even", "file", "refined", "piecewise"],
)
def test_each_kind_of_radial_grid(tmp_path, items, radii):
    (tmp_path / "radii").write_text("nsd= 3\n" + "".join(f"{i} {r}\n" for i, r in enumerate(radii, 1)))
    np.testing.assert_allclose(read_shell(parse(f"{MESH} {items}", path=tmp_path / "input"), 55).radii, radii)


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ("nproc_surf=1", "only the whole shell"),
        ("nodey=9", "a cap is square"),
        ("nprocz=3", "cannot be divided"),
        ("Solver=multigrid levels=12", "the limit is 1024"),
        ("nprocx=1000 nprocy=1000", "32,768 blocks"),
        ("coor=3 r_grid_layers=2 rr=0.5,1 nr=1,9", "from 1 to 11"),
        ("coor=3 r_grid_layers=2 rr=0.6,1 nr=1,11", "not from radius_inner"),
        ("coor=2", "each zone needs"),
    ],
)
def test_a_mesh_that_cannot_be_is_refused(items, message):
    with pytest.raises(jc.InputError, match=message):
        read_shell(parse(f"{MESH} {items}"), 55)


def test_fields_are_interpolated_to_the_nodes_and_averaged_across_an_interface():
    mesh = jc.SphericalShell(4, [0.5, 0.75, 1])
    nodes = ShellNodes(4, np.linspace(0.5, 1, 5), (1, 1, 1), 55.0)
    columns, levels = ColumnSampler(mesh, *nodes.degrees), Levels(mesh, nodes.radii)
    field = mesh.tabulate(lambda p: p.x * p.radius, "quadrature")
    exact = nodes.directions.reshape(-1, 3)[:, :1] * nodes.radii**2
    np.testing.assert_allclose(levels.smooth(columns.smooth(field)), exact, atol=1e-3)
    layers = levels.nearest(np.array([[1.0, 3.0]] * 3))
    below, above = (0.75 - 0.125 / 3) ** 2, (0.75 + 0.125 / 3) ** 2
    np.testing.assert_allclose(layers, [1, 1, (below + 3 * above) / (below + above), 3, 3])


def test_places_are_sampled_alike_in_uneven_batches(monkeypatch):
    """The field is radius plus the sine of latitude, to the accuracy of the elements."""
    mesh, latitude = jc.SphericalShell(2, [0.5, 1.0]), np.linspace(-80, 80, 7)
    field = mesh.tabulate(lambda points: points.radius + np.sin(np.radians(points.latitude)), "nodes")
    monkeypatch.setattr(sampling, "_BATCH_VALUES", 8)
    found = sampling.ColumnSampler(mesh, 3 * latitude, latitude).nodal(field)
    np.testing.assert_allclose(found, np.sin(np.radians(latitude))[:, None] + [0.5, 0.75, 1], atol=5e-3)
