"""The figures of the benchmarks of convection and coupling."""

from quotes import Quotes, Record, quoted

PAGE = "docs/benchmarks.md"
_STEADY = "rms velocity", "mean temperature", "^top nusselt", "^bottom nusselt"


def _shell_case(run: Record) -> Quotes:
    yield (
        f"| {run.name}, ... |" + " {} (...) |" * 4 + " 12 × ... | {} min",
        *(run[x] for x in _STEADY),
        run.cpu_minutes,
    )


for _name in ("A1", "A3", "A7", "C1", "C2", "C3"):
    quoted(PAGE, _name)(_shell_case)
