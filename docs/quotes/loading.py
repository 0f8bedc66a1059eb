"""The figures of the benchmarks of loading and sea level."""

from quotes import Quotes, Record, quoted

PAGE = "docs/benchmarks.md"


@quoted(PAGE, "love")
def _(run: Record) -> Quotes:
    for label, cases in (("load or tide of degree 2", "inc"), ("polar wander, and 8", "prem")):
        yield label + " | {} % | {} % | {} %", *(run.percent(f"^{cases}.*: {x} at") for x in "hkl")
    yield "is met within {} % with a time unit", run.percent("^manual")


@quoted(PAGE, "spada")
def _(run: Record) -> Quotes:
    yield (
        "uplift is within {} % and the geoid within {} % of the peak",
        *map(run.percent, ("^uplift", "^geoid")),
    )
    yield "polar motion is within {} % ... its rate within {} %", *map(run.percent, ("motion", "speed"))


@quoted(PAGE, "ice6g")
def _(run: Record) -> Quotes:
    def both(*patterns: str) -> list[float]:
        return [*(run[x] for x in patterns), *map(run.reference, patterns)]

    yield "It takes {} s, compiling included", run.cpu_seconds
    yield "J2-dot (10⁻¹¹ /yr) | {} | {} |", *both("J2-dot")
    yield "Fennoscandia (mm/yr) | {}, {} | {}, {} |", *both("Hudson Bay", "Fennoscandia")
    yield "8 ka (m) | {}, {}, {} | {}, {}, {} |", *both("Barbados", ", Richmond Gulf", "Angermanland")
    yield "The cell to its west differs by {} %", run.percent("west of")
    rates = [f"geoid rate, {name}" for name in ("C20", "C22", "C30", "S31", "C40", "C21", "S21")]
    yield "on Seakon's viscosity |" + " {} |" * 7 + " | Seakon |" + " {} |" * 7, *both(*rates)
    on_vm5a = [f"^rate of {name}" for name in ("C30", "C21", "S21")]
    yield "on VM5a | | | {} | | | {} | {} |", *both(*on_vm5a)[:3]
    yield "of ICE-6G_C | | | {} | | | {} | {} |", *both(*on_vm5a)[3:]
    yield "equilibrium at 26 ka | | | | | | {} | {} |", *run.values("from equilibrium")
    yield "changed by {} m since 16 ka, against Seakon's {} m", *both("since 16 ka")
