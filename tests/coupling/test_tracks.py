"""The tracks of the Hawaiian example."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import jaxcitcom as jc

TRACKS = runpy.run_path(str(Path(__file__).parents[2] / "examples/hawaii/tracks.py"))


def test_a_conduit_in_a_turning_mantle_lags_by_its_time_of_rise():
    def turning(time, longitude, latitude, radius):
        return np.stack([0 * radius, 0.1 * radius * np.cos(np.radians(latitude)), 0 * radius], axis=1)

    times = np.linspace(0, 4, 81)
    track = TRACKS["conduit_track"](turning, lambda radius: 0.2 + 0 * radius, (10, 30, 0.6), 1.0, times)
    np.testing.assert_allclose(track[:, 0], 10 + np.degrees(0.1 * np.minimum(times, 2)), atol=0.05)
    np.testing.assert_allclose(track[:, 1], 30, atol=0.01)


def test_the_hot_spot_is_found_between_the_nodes():
    mesh = jc.SphericalSector([0, 10, 20], [0, 10, 20], [0.9, 1.0])
    temperature = mesh.tabulate(
        lambda p: 1 - ((p.longitude - 7) ** 2 + (p.latitude - 12) ** 2) / 100 + 0 * p.depth, "nodes"
    )
    assert TRACKS["hot_spot"](mesh, temperature, 0.95, (0, 20), (0, 20)) == pytest.approx(
        (7, 12, 1), abs=0.03
    )
