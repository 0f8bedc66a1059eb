"""The quick setting of each study. Those that compile for minutes are slow."""

import re

import pytest


def numbers(pattern, printed):
    return [float(text) for text in re.findall(pattern, printed)]


@pytest.mark.slow
def test_the_radial_geoid_explains_most_of_the_variance(study, data):
    # This is the project's target for SMEAN and EGM2008, which eight layers can fit to 0.80.
    (reduction,) = numbers(r"at the start and ([\d.]+)", study("geoid_radial"))
    assert reduction > 0.78


@pytest.mark.slow
def test_lateral_variations_improve_the_geoid(study, data):
    printed = study("geoid_lateral")
    radial, lateral = (numbers(rf"([\d.]+) with {kind}", printed) for kind in ("radial", "lateral"))
    assert len(radial) == 2 and all(after > before for before, after in zip(radial, lateral, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gia_radial", "joint"])
def test_a_radial_fit_lowers_the_objective_and_gives_error_bars(study, data, name):
    printed = study(name)
    first, *_, last = numbers(r"objective ([\d.e+]+)", printed)
    assert last < 0.9 * first
    assert len(re.findall(r"km  \d\d\.\d\d ± \d\.\d\d", printed)) == 7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flow_synthetic", "gia_synthetic"])
def test_a_weak_lens_begins_to_show(study, data, name):
    printed = study(name)
    first, *_, last = numbers(r"objective ([\d.e+]+)", printed)
    assert last < 0.9 * first and numbers(r"Correlation (-?[\d.]+)", printed)[0] > 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("geoid_kernel", 1), ("gia_kernels", 4)])
def test_coarse_kernels_are_near_the_twins(study, data, name, count):
    differences = numbers(r"differ by ([\d.]+) %", study(name))
    assert len(differences) == count and max(differences) < 15


@pytest.mark.slow
def test_the_initial_temperature_begins_to_show(study):
    assert numbers(r"anomaly is ([\d.]+) %", study("initial_temperature"))[0] < 70
