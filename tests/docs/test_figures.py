"""The manual's figures are those of the records in docs/measured."""

import importlib
import json
import re
import subprocess
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def quotes(monkeypatch):
    monkeypatch.syspath_prepend(DOCS)
    return importlib.import_module("quotes")


@pytest.fixture
def measure(quotes):
    return importlib.import_module("measure")


def test_the_pages_quote_the_records(quotes):
    pages = quotes.pages()
    assert "docs/benchmarks.md" in pages
    for page, text in pages.items():
        assert (quotes.ROOT / page).read_text("utf-8") == text, "run python docs/measure.py --pages"


def test_each_record_is_of_todays_command(measure):
    for path in measure.RECORDS.glob("*.json"):
        assert json.loads(path.read_text("utf-8"))["command"] == measure.COMMANDS[path.stem]


def test_the_manual_names_the_benchmarks_that_miss_a_tolerance(quotes):
    (sentence,) = re.findall(r".* miss a tolerance.*", (DOCS / "benchmarks.md").read_text("utf-8"))
    for path in quotes.RECORDS.glob("*.json"):
        misses = any(not row["passed"] for row in quotes.Record(path.stem).stored.get("rows", ()))
        assert misses == (f"`{path.stem}`" in sentence), path.stem


@pytest.mark.parametrize(
    ("old", "value", "new"),
    [
        ("0.06", 0.0712, "0.07"),
        ("0.06", 0.0031, "0.003"),
        ("12", 0, "0"),
        ("−126.9", -127.04, "−127.0"),
        ("2.2e-5", 1.96e-6, "2.0e-6"),
        ("3.0e8", 1.0003e10, "1.0e10"),
        ("162,000", 163_449, "163,000"),
    ],
)
def test_a_figure_keeps_the_form_that_the_page_gives_it(quotes, old, value, new):
    assert quotes.written_like(old, value) == new


def test_a_passage_is_found_across_lines_and_only_its_figures_change(quotes):
    text = "Degree 2 is within\n0.5 % and, in 3 steps, degree 8 within 1.5 %."
    new = quotes.rewritten(text, "2 is within {} % ... 8 within {} %", [0.21, 2.04])
    assert new == "Degree 2 is within\n0.2 % and, in 3 steps, degree 8 within 2.0 %."
    for passage in ("within {} %", "beyond {} %"):
        with pytest.raises(ValueError, match=r"stands [02] times"):
            quotes.rewritten(text, passage, [1])


def test_a_command_is_recorded_and_read_back(quotes, measure, tmp_path, monkeypatch):
    record = measure.measure(
        """python -c "import os; print('error', 1 / 8, 'in', os.path.abspath('out'))" """
    )
    measure.store(record, tmp_path / "trial.json")
    monkeypatch.setattr(quotes, "RECORDS", tmp_path)
    assert quotes.Record("trial").last("error {} in out") == (0.125,)


def test_a_command_that_fails_leaves_no_record(measure):
    with pytest.raises(subprocess.CalledProcessError):
        measure.measure("jaxcitcom benchmark absent --json")
