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
