"""Citcom's tables are written as C's printf writes them. Python's own %-format is the reference."""

import numpy as np
import pytest

from jaxcitcom.io.citcom.tables import floats, table

ODD = [
    0.0,
    -0.0,
    np.nan,
    np.inf,
    -np.inf,
    1e-99,
    -1e-100,
    5e-324,
    -1.7e308,
    9.99999996e98,
    1e99,
    0.15625,
    2.5,
]


@pytest.mark.parametrize("decimals", [1, 4, 6, 7, 8, 12, 15])
@pytest.mark.parametrize("columns", [1, 3])
def test_a_table_of_floats_has_the_text_of_the_percent_format(decimals, columns):
    random = np.random.default_rng(decimals)
    powers = 10.0 ** np.arange(-105, 105)
    ties = (random.integers(10**decimals, 10 ** (decimals + 1), len(powers)) + 0.5) * powers
    spread = random.normal(size=3000) * 10.0 ** random.integers(-110, 110, 3000)
    edges = [powers, np.nextafter(powers, 0), powers * (1 - 0.5 * 10.0 ** -(decimals + 1))]
    values = np.concatenate([ODD, *edges, ties, np.nextafter(ties, 0), -ties, spread])
    values = values[: len(values) // columns * columns].reshape(-1, columns)
    row = floats(columns, decimals)
    assert table("head", row, values).splitlines() == ["head", *(row % tuple(line + 0.0) for line in values)]


def test_single_precision_whole_numbers_and_no_rows():
    assert table("", floats(1, 8), np.float32([0.1])) == "1.00000001e-01\n"
    assert table("", floats(2, 2), [3, -40], [0, 5]) == "3.00e+00 0.00e+00\n-4.00e+01 5.00e+00\n"
    assert table("head", floats(3, 4), np.zeros((0, 3))) == "head\n"
