"""Measures the figures that the manual quotes, and writes them into its pages.

    python docs/measure.py              # all that have no record in docs/measured
    python docs/measure.py love spada   # these, again
    python docs/measure.py --pages      # none: write the records' figures where docs/quotes says

Each measurement is one command, which runs in a folder of its own with an empty cache, on the cores that this
process may use. Its record is stored as it ends, so a stopped run loses one measurement at most. To measure
everything again, delete the records. Real data need JAXCITCOM_DATA. The comparisons with the Citcom programs
need an idle machine, those programs on the PATH, and their three inputs under CITCOM_INPUTS.
"""

import argparse
import datetime
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import quotes
from quotes import FORMAT_VERSION, RECORDS, ROOT

from jaxcitcom.benchmarks import BENCHMARKS
from jaxcitcom.benchmarks.euen2023 import CASES
from jaxcitcom.cores import allowed_cores
from jaxcitcom.drafts import replacing

_BENCHMARKS = [name for name in BENCHMARKS if " " not in name] + list(CASES)
_STUDIES = sorted(page.stem for page in (ROOT / "inversions").glob("*.md") if page.stem != "README")
_SPEED = "python examples/speed.py"
_PEERS = "--citcoms CitcomSFull --citcoms-regional CitcomSRegional --citcomsve CitcomSVEFull"
_INPUTS = "citcoms/stokes_iso_l8_n32", "citcoms/regional_tdepv", "citcomsve/inc_ice_3d_16"
COMMANDS = {name: f"jaxcitcom benchmark {name} --json" for name in _BENCHMARKS}
COMMANDS |= {name: f"python inversions/{name}.py" for name in _STUDIES}
COMMANDS |= {
    "whole_commands": f"{_SPEED} {_PEERS} " + " ".join(f"$CITCOM_INPUTS/{name}/input" for name in _INPUTS),
    "error_against_time": f"{_SPEED} {_PEERS} --ranks 2 stokes loading convection",
    "memory": f"{_SPEED} size operator gradient",
    "antarctica": "jaxcitcom run examples/cases/antarctica.toml",
    "plate_history": "jaxcitcom run examples/cases/plate_history.toml",
    "smean2_deglaciation": "python examples/deglaciation.py 12",
    "marine_ice_sheet": "python examples/marine_ice_sheet.py",
    "hawaii": "python examples/hawaii/plume.py",
}
"""The command of each measurement, as it is typed in the project's root."""


def processor() -> str:
    """The CPU's name, with the family and model that tell its generation where the name does not."""
    listing = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"^(.+?)\s*: (.*)", listing.read_text(), re.M)) if listing.exists() else {}
    if "cpu family" not in fields:
        return platform.processor() or platform.machine()
    return f"{fields['model name']}, family {fields['cpu family']}, model {fields['model']}"


def _arguments(command: str) -> list[str]:
    """The command's words, with this Python for its program and with the project's files by whole paths."""
    programs = {"python": [sys.executable], "jaxcitcom": [sys.executable, "-m", "jaxcitcom"]}
    program, *words = map(os.path.expandvars, shlex.split(command))
    return programs[program] + [str(ROOT / word) if (ROOT / word).is_file() else word for word in words]


def measure(command: str) -> dict[str, Any]:
    """Runs a command, and returns its record: the machine, the effort, and the rows or lines that it gave."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        begun = time.perf_counter()
        process = subprocess.Popen(_arguments(command), cwd=folder, env=environment, stdout=output)
        _, status, used = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - begun, os.waitstatus_to_exitcode(status)
        output.seek(0)
        printed = output.read().replace(f"{folder}{os.sep}", "").replace(f"{ROOT}{os.sep}", "")
    is_benchmark = command.endswith("--json")
    # A benchmark that misses a tolerance has status 1, and still its report.
    if process.returncode and not (is_benchmark and printed.rstrip().endswith("}")):
        raise subprocess.CalledProcessError(process.returncode, command, printed)
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "date": datetime.date.today().isoformat(),
        "processor": processor(),
        "cores": len(allowed_cores()),
        "jax": version("jax"),
        "seconds": seconds,
        "cpu_seconds": used.ru_utime + used.ru_stime,
        "peak_gigabytes": used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    } | ({"rows": json.loads(printed)["rows"]} if is_benchmark else {"lines": printed.splitlines()})


def store(record: dict[str, Any], path: Path) -> None:
    """Writes a record as JSON, with a row to a line and seven digits to a number."""

    def text(value: Any) -> str:
        rounded = json.loads(json.dumps(value), parse_float=lambda number: float(f"{float(number):.7g}"))
        return json.dumps(rounded, ensure_ascii=False)

    def entry(value: Any) -> str:
        return "[\n  " + ",\n  ".join(map(text, value)) + "\n ]" if isinstance(value, list) else text(value)

    path.parent.mkdir(exist_ok=True)
    with replacing(path) as draft:
        entries = ",\n ".join(f'"{key}": {entry(value)}' for key, value in record.items())
        draft.write_text(f"{{\n {entries}\n}}\n", "utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(COMMANDS))
    parser.add_argument("--pages", action="store_true", help="measure nothing, and only write the pages")
    arguments = parser.parse_args()
    names = arguments.names
    if unknown := set(names) - set(COMMANDS):
        parser.error(f"there is no measurement {min(unknown)!r}: choose from {', '.join(COMMANDS)}")
    missing, failed = [name for name in COMMANDS if not (RECORDS / f"{name}.json").exists()], []
    for name in [] if arguments.pages else names or missing:
        print(COMMANDS[name], flush=True)
        try:
            record = measure(COMMANDS[name])
        except subprocess.CalledProcessError as error:
            print(f"{error.output[-2000:]}\n{error}", flush=True)
            failed.append(name)
            continue
        store(record, RECORDS / f"{name}.json")
        missed = [row["quantity"] for row in record.get("rows", ()) if not row["passed"]]
        print(
            f"  {record['seconds']:.0f} s",
            *(f"MISSED {quantity}" for quantity in missed),
            sep="\n  ",
            flush=True,
        )
    for page, text in quotes.pages().items():
        with replacing(ROOT / page) as draft:
            draft.write_text(text, "utf-8")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
