"""The figures of the benchmarks of mantle flow."""

from quotes import Quotes, Record, quoted

PAGE = "docs/benchmarks.md"


@quoted(PAGE, "stokes")
def _(run: Record) -> Quotes:
    yield (
        "within {} % of the propagator-matrix values for degrees 2, 5 and 8, and {} % for degree 15",
        run.percent("l = [258],"),
        run.percent("l = 15,"),
    )


@quoted(PAGE, "hc")
def _(run: Record) -> Quotes:
    ratios = [1 + error for error in run.values("rms geoid", "error")]
    least = min(run.values("correlation"))
    yield "correlations are at least {}, and the amplitudes {} to {}", least, min(ratios), max(ratios)
    yield "The radial twin is within {} % rms", run.percent("radial twin")
    yield "or the {} % becomes", run.percent("radial twin")


@quoted(PAGE, "convergence")
def _(run: Record) -> Quotes:
    def spans(meshes: str, *fields: str) -> list[float]:
        return [end for field in fields for end in run.span(rf"^{meshes} \w+, {field}")]

    for order in 1, 2:
        yield f"| order {order} |" + " {} to {} |" * 3, *spans(f"Q{order}", "geoid", "velocity", "pressure")
    yield "hanging side | | {} to {} | {} to {} |", *spans("Q2 refined", "velocity", "pressure")
    second, first = (float(row["quantity"].split()[-1][:-1]) for row in run.rows("l = 5"))
    yield "degree 5 is off by {} at order 2, and {} at order 1", second, first
