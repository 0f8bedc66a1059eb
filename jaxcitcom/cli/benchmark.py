"""`jaxcitcom benchmark`: published results, computed again."""

import json
import math
from typing import Annotated

import typer

from jaxcitcom import benchmarks
from jaxcitcom.benchmarks import BENCHMARKS, Row
from jaxcitcom.cli.options import Devices, Distributed, Float32, configure
from jaxcitcom.console import console
from jaxcitcom.errors import InputError

FORMAT_VERSION = 1
"""The `format_version` of the report that `--json` prints."""

_LINE = "{:<54} {:>13} {:>13} {:>9} {:>9}  {}"
_HELP = "; ".join(f"{name}: {meaning}" for name, meaning in BENCHMARKS.items())


def benchmark(
    name: Annotated[str, typer.Argument(help=_HELP)],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")] = False,
    devices: Devices = None,
    float32: Float32 = False,
    distributed: Distributed = None,
) -> None:
    """Rerun a published benchmark. The exit status is 1 if a tolerance is missed."""
    from jaxcitcom.cases.driver.progress import TerminalProgress

    is_of_machine = name.lower() == "machine"
    if not is_of_machine and (devices or float32):
        raise InputError("only the benchmark machine takes --devices and --float32")
    configure(devices, float32, distributed)
    pending, rows, out, machine = benchmarks.run(name), [], console(), {}
    if is_of_machine:
        from jaxcitcom.benchmarks.machine import description, run

        machine, pending = description(devices), run(devices)
        if not as_json:
            out.print(", ".join(f"{key}: {value}" for key, value in machine.items()))
    with TerminalProgress().working(f"Running the benchmark {name}"):
        for row in pending:
            rows.append(Row(row.quantity, *map(float, row[1:])))
            if not as_json:
                # Plain print, because a live spinner makes room for what goes through sys.stdout.
                _print_row(rows[-1], first=len(rows) == 1, quiet=out.quiet)
    missed = sum(not row.passed for row in rows)
    if as_json:
        table = [
            {key: _finite(value) for key, value in row._asdict().items()}
            | {"passed": row.passed, "judged": row.judged}
            for row in rows
        ]
        report = {"format_version": FORMAT_VERSION, "benchmark": name, "passed": not missed, "rows": table}
        out.print(json.dumps(report | ({"machine": machine} if machine else {}), indent=2))
    else:
        judged = [row for row in rows if row.judged or not row.passed]
        others = f"; {len(rows) - len(judged)} not judged" * (len(judged) < len(rows))
        out.print(f"{len(judged) - missed} of {len(judged)} within tolerance{others}")
    if missed:
        raise typer.Exit(1)


def _print_row(row: Row, first: bool, quiet: bool) -> None:
    """Prints one row of a benchmark's table, after the heading if it is the `first`, unless `quiet`."""
    if quiet:
        return
    if first:
        print(_LINE.format(*Row._fields, "").rstrip())
    numbers = f"{row.value:.7g}", f"{row.reference:.7g}", f"{row.error:.2e}", f"{row.tolerance:.2e}"
    if not row.judged:
        numbers = numbers[0], "" if math.isnan(row.reference) else numbers[1], "", ""
    verdict = "MISSED" if not row.passed else "" if row.judged else "not judged"
    print(_LINE.format(row.quantity, *numbers, verdict).rstrip(), flush=True)


def _finite(value: str | float) -> str | float | None:
    """The value, or None for a NaN or an infinity, which JSON cannot hold."""
    return value if isinstance(value, str) or math.isfinite(value) else None
