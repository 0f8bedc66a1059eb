"""The headline figures, which the README repeats."""

from quotes import Quotes, Record, quoted

PAGE = "README.md"


@quoted(PAGE, "blankenbach")
def _(run: Record) -> Quotes:
    quickest, slowest = run.span("seconds")
    yield "four cases | {} % in {} s to {} minutes", run.percent(), quickest, slowest / 60


@quoted(PAGE, "A1")
def _(run: Record) -> Quotes:
    yield "case A1 | {} % in {} s", run.percent("rms|mean|nusselt"), run.cpu_seconds


@quoted(PAGE, "love")
def _(run: Record) -> Quotes:
    yield "on the same nodes | {} %", run.percent("l8m4_32: h")


@quoted(PAGE, "deglaciation")
def _(run: Record) -> Quotes:
    yield "nodes 200 km apart | {} minutes", run["minutes"]
