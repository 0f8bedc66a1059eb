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
def test_lateral_variations_lower_the_geoids_misfit_and_are_scored_on_withheld_sites(study, data):
    printed = study("geoid_lateral")
    first, second, *_ = numbers(r"objective ([\d.e+]+)", printed)
    assert second < first and len(re.findall("withheld sites: variance reduction", printed)) == 2


@pytest.mark.slow
def test_each_stage_fits_the_fitted_sites_better(study, data):
    printed = study("gia_stages")
    misfits = numbers(r": ([\d.]+); [\d.]+ \(", printed)
    assert len(misfits) == 4 and misfits == sorted(misfits, reverse=True)
    assert len(re.findall(r"km  \d\d\.\d\d ± \d\.\d\d", printed)) == 7


@pytest.mark.slow
def test_most_intervals_hold_the_truth(study, data):
    # Of 80 independent intervals of 90 %, fewer than 60 hold it once in 30,000 times.
    assert numbers(r"hold the truth ([\d.]+)", study("gia_coverage"))[0] >= 75


@pytest.mark.slow
def test_a_radial_fit_lowers_the_objective_and_gives_error_bars(study, data):
    printed = study("joint")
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
@pytest.mark.parametrize(("name", "count"), [("geoid_kernel", 1), ("gia_kernels", 2)])
def test_coarse_kernels_are_near_the_twins(study, data, name, count):
    differences = numbers(r"differ by ([\d.]+) %", study(name))
    assert len(differences) == count and max(differences) < 15


@pytest.mark.slow
def test_the_mantle_of_the_past_comes_nearer(study, data):
    assert numbers(r"([\d.]+) as far", study("mantle_history"))[0] < 0.9


@pytest.mark.slow
def test_the_strengths_of_slabs_and_boundaries_lower_the_misfit(study, data):
    first, *_, last = numbers(r"objective ([\d.e+]+)", study("plate_strength"))
    assert last < 0.9 * first


@pytest.mark.slow
def test_the_initial_temperature_begins_to_show(study):
    assert numbers(r"anomaly is ([\d.]+) %", study("initial_temperature"))[0] < 70
