import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.md"))


@pytest.fixture(scope="module")
def reference():
    return runpy.run_path(str(ROOT / "docs/reference.py"))


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_meets_its_own_checks_and_draws_its_figure(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
    assert "\nassert " in script
    exec(compile(script, page.name, "exec"), {"__name__": "__main__"})
    assert (tmp_path / f"{page.stem}.png").read_bytes().startswith(b"\x89PNG")


def test_the_generated_pages_are_those_of_this_code(reference):
    for page, write in reference["PAGES"].items():
        assert (ROOT / "docs" / page).read_text("utf-8") == write(), "run python docs/reference.py"


def test_the_public_interface_is_the_pinned_one(reference):
    """So that nothing becomes public by accident. test_releases.py holds what may not change."""
    assert reference["pinned"]() == (ROOT / "tests/public.txt").read_text("utf-8"), (
        "run python docs/reference.py --pin"
    )


def test_the_manual_is_short_enough_to_be_read(reference):
    pages = [page for page in (ROOT / "docs").rglob("*.md") if page.name not in reference["PAGES"]]
    assert sum(len(page.read_text("utf-8").split()) for page in pages) < 35_000


def test_the_site_builds_without_a_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert 'href="docs/tutorials/geoid.html"' in (tmp_path / "index.html").read_text("utf-8")
