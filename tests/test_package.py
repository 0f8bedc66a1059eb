import os
import re
import subprocess
import sys
from pathlib import Path

import citcoms_files
import citcomsve_files
import pytest

ROOT = Path(__file__).parents[1]


def test_importing_changes_no_setting_and_the_cache_is_the_users(tmp_path):
    script = """
import jax
before = dict(jax.config.values)
import jaxcitcom.cli.main
from jaxcitcom import *
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a back end has started.
print(jaxcitcom.cache_compilations(), jax.config.jax_compilation_cache_dir)
"""
    environment = os.environ | {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    returned, used = subprocess.check_output(
        [sys.executable, "-c", script], env=environment, text=True
    ).split()
    assert returned == used
    assert Path(used).is_relative_to(tmp_path)


@pytest.mark.parametrize("arguments", ["--version", "--help", "love --help", "init flow", "run --no-such"])
def test_the_light_commands_import_no_jax(arguments, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "jaxcitcom", *arguments.split()]
    done = subprocess.run(command, cwd=tmp_path, text=True, capture_output=True)
    imported = set(re.findall(r"^import time:.*\| +(\S+)$", done.stderr, re.MULTILINE))
    assert done.returncode == 2 * ("no-such" in arguments)
    assert "typer" in imported and not imported & {"jax", "numpy"}


@pytest.mark.parametrize("name", ["run", "check"])
@pytest.mark.parametrize(
    ("text", "cause"), [(None, "case.toml"), ("version = 1\n[mesh\n", "line 2"), ("version = 9", "not 9")]
)
def test_a_case_that_cannot_be_parsed_is_refused_without_jax(name, text, cause, tmp_path):
    if text:
        (tmp_path / "case.toml").write_text(text)
    command = [sys.executable, "-X", "importtime", "-m", "jaxcitcom", name, "case.toml"]
    done = subprocess.run(command, cwd=tmp_path, text=True, capture_output=True)
    imported = set(re.findall(r"^import time:.*\| +(\S+)$", done.stderr, re.MULTILINE))
    assert done.returncode == 2 and cause in done.stderr.partition("error: ")[2]
    assert "pydantic" in imported and "jax" not in imported


@pytest.mark.parametrize("files", [citcoms_files, citcomsve_files])
def test_a_citcom_input_imports_no_inversion_and_no_tables(files, tmp_path):
    script = "import sys, jaxcitcom as jc; jc.load(sys.argv[1])"
    command = [sys.executable, "-X", "importtime", "-c", script, files.write(tmp_path)]
    done = subprocess.run(command, text=True, capture_output=True, check=True)
    imported = set(re.findall(r"^import time:.*\| +(\S+)$", done.stderr, re.MULTILINE))
    assert "jaxcitcom.mesh.tables" in imported
    assert not imported & {"jaxcitcom.inverse.problem", "scipy.spatial", "xarray", "pandas", "matplotlib"}


@pytest.mark.slow
def test_the_demo_needs_no_data_and_draws_its_figure(tmp_path):
    environment = os.environ | {"JAXCITCOM_DATA": str(tmp_path)}
    out = subprocess.check_output(
        [sys.executable, ROOT / "examples/demo.py"], cwd=tmp_path, env=environment, text=True
    )
    # A stiffer lower mantle holds slabs up, and so raises the geoid over them (Hager 1984).
    assert re.search(r"is \d+\.\d m rms.* would add \d+\.\d m", out)
    assert (tmp_path / "output/demo.png").read_bytes().startswith(b"\x89PNG")
