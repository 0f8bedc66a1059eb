"""`jaxcitcom benchmark`: published results, computed again."""

import json
import math
from typing import Annotated

import typer

from jaxcitcom import benchmarks
from jaxcitcom.benchmarks import BENCHMARKS, Row
from jaxcitcom.cli.console import TerminalProgress, console

FORMAT_VERSION = 1

_LINE = "{:<54} {:>13} {:>13} {:>9} {:>9}  {}"
_HELP = "; ".join(f"{name}: {meaning}" for name, meaning in BENCHMARKS.items())


def benchmark(
    name: Annotated[str, typer.Argument(help=_HELP)],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")] = False,
) -> None:
    """Rerun a published benchmark. The exit status is 1 if a tolerance is missed."""
    pending, rows, out = benchmarks.run(name), [], console()
    with TerminalProgress().working(f"Running the benchmark {name}"):
        for row in pending:
            rows.append(Row(row.quantity, *map(float, row[1:])))
            if not as_json:
                # Plain print, because a live spinner makes room for what goes through sys.stdout.
                _print_row(rows[-1], first=len(rows) == 1, quiet=out.quiet)
    missed = sum(not row.passed for row in rows)
    if as_json:
        table = [
            {key: _finite(value) for key, value in row._asdict().items()} | {"passed": row.passed}
            for row in rows
        ]
        report = {"format_version": FORMAT_VERSION, "benchmark": name, "passed": not missed, "rows": table}
        out.print(json.dumps(report, indent=2))
    else:
        out.print(f"{len(rows) - missed} of {len(rows)} within tolerance")
    if missed:
        raise typer.Exit(1)


def _print_row(row: Row, first: bool, quiet: bool) -> None:
    if quiet:
        return
    if first:
        print(_LINE.format(*Row._fields, "").rstrip())
    numbers = f"{row.value:.7g}", f"{row.reference:.7g}", f"{row.error:.2e}", f"{row.tolerance:.2e}"
    if row.tolerance == math.inf:
        numbers = numbers[0], "" if math.isnan(row.reference) else numbers[1], "", ""
    print(_LINE.format(row.quantity, *numbers, "" if row.passed else "MISSED").rstrip(), flush=True)


def _finite(value: str | float) -> str | float | None:
    """JSON has no NaN."""
    return value if isinstance(value, str) or math.isfinite(value) else None
