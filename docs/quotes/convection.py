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


@quoted(PAGE, "A9")
def _(run: Record) -> Quotes:
    yield "elements in {} minutes, with {} iterations each on average", run.cpu_minutes, run["iterations"]


@quoted(PAGE, "blankenbach")
def _(run: Record) -> Quotes:
    yield (
        "| {} %, and {} % in 2a | 0.1 % | {} s to {} s",
        run.percent("^1"),
        run.percent("^2a"),
        *run.span("seconds"),
    )


@quoted(PAGE, "king")
def _(run: Record) -> Quotes:
    yield "| 16² | {} % | 0.5 % | {} s to {} s", run.percent(), *run.span("seconds")


@quoted(PAGE, "tosi")
def _(run: Record) -> Quotes:
    yield "ten codes | {} s to {} s", *run.span("seconds")
    yield (
        "period is {}, Nu swings from {} to {}, and Vrms from {} to {}",
        *run.values("5a: (period|least|great)"),
    )


@quoted(PAGE, "coupling")
def _(run: Record) -> Quotes:
    for case in "a1", "a2", "b1", "b2":
        yield f"| {case}: ... | {{}} % | ... % | {{}} % |", *run.values(f"^{case}: discrepancy")
    yield "in b2 the rms velocity is {}", run["^b2: rms velocity"]
    yield (
        "velocity {} %, temperature {} % | {} and {} % | {} times",
        *run.values("^coupled against"),
        *run.values("^coarse against"),
        run["^saving"],
    )
    ratio = "over the coarse"
    yield "displacement {} % | {} % | {} times", run[ratio], run.reference(ratio), run["loading, saving"]
