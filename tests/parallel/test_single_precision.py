"""Whole runs in float32, on one device and on four, against the same in float64."""

import subprocess
import sys

import kinds
import numpy as np
import pytest


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flow", "sharp_flow", "sea_level", "convection"])
def test_float32_is_within_a_thousandth_of_float64(kind, tmp_path):
    def field(devices, bits):
        subprocess.run([sys.executable, kinds.__file__, kind, devices, bits, tmp_path / "x.npy"], check=True)
        return np.load(tmp_path / "x.npy")

    wanted = field("1", "64")
    for devices in ("1", "4"):
        found = field(devices, "32")
        print(kind, devices, error := np.abs(found - wanted).max() / np.abs(wanted).max())
        assert found.dtype == np.float32 and error < 1e-3
