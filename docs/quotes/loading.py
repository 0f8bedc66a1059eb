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


@quoted(PAGE, "weerdesteijn", "scott")
def _(maxwell: Record, others: Record) -> Quotes:
    for label, history in ("200 years", "short"), ("110 kyr", "long"):
        errors = [maxwell.percent(f"^{history}{mantle}:") for mantle in ("", "-weak")]
        errors += [
            others.percent(f"^{history}, {law}") for law in ("Burgers 0.1", "Burgers 0.5", "power law")
        ]
        yield f"| {label} |" + " {} % |" * 5, *errors


@quoted(PAGE, "martinec")
def _(run: Record) -> Quotes:
    yield "| A: no ocean | {} | {} |", run.worst("A: uplift"), run.worst("A: geoid")
    for label, case in (
        ("fixed coasts", "B"),
        ("growing ice", "C"),
        ("floating ice", "E"),
        ("3-D solver", "3-D"),
    ):
        yield label + " | {} | {} | {} |", *(run.worst(f"{case}: {x}") for x in ("uplift", "geoid", "sea"))
    yield "Ice plus water is conserved to {}", run.worst("mass gained")


@quoted(PAGE, "fingerprint")
def _(run: Record) -> Quotes:
    yield "Once compiled a map takes {} s", max(run.values("seconds"))
    yield "not published, by {} and {} % rms", *(100 * share for share in run.values("less Slangen's"))


@quoted(PAGE, "handover")
def _(run: Record) -> Quotes:
    yield "to degree 128 | {} % | {} s |", run.percent("twin"), run["twin: seconds"]
    yield "West Antarctica | {} % | {} s |", run.percent("3-D"), run["3-D: seconds"]


@quoted(PAGE, "refinement")
def _(run: Record) -> Quotes:
    yield (
        "on the pole, uplift is within {} % and the geoid within {} %, in at most {} iterations",
        *map(run.percent, ("uplift", "geoid")),
        run.worst("most iterations"),
    )
    yield "takes {} times as long for each unknown", run["refined over uniform"]


@quoted(PAGE, "seakon")
def _(run: Record) -> Quotes:
    yield (
        "centre is within {} % from 1 to 50 kyr, and the bulge within {} %",
        *map(run.percent, ("centre", "bulge")),
    )
    for row in run.rows("^sea level"):
        site = row["quantity"].removeprefix("sea level, ").removesuffix(" (m)")
        yield f"| {site} |" + " {} m | {} m | {} % |", row["value"], row["reference"], 100 * abs(row["error"])


@quoted(PAGE, "klemann")
def _(run: Record) -> Quotes:
    def most_apart(pattern: str) -> float:
        return max(abs(row["value"] - row["reference"]) for row in run.rows(pattern))

    deepest, shallowest = (-uplift for uplift in run.span("centre, 100 kyr"))
    yield "the centre sinks by {} to {} m", shallowest, deepest
    yield (
        "at most {} m, or {} %, the highest uplift by {} m, and the geocentre by {} %",
        most_apart("at the centre"),
        100 * most_apart("at the centre") / deepest,
        most_apart("highest"),
        run.percent("geocentre"),
    )
    yield "A case takes {} to {} minutes", *run.span("minutes")


@quoted(PAGE, "deglaciation")
def _(run: Record) -> Quotes:
    yield "apart. It takes {} minutes", run["minutes"]
    yield "degree 32 is within {} % rms ... geoid within {} %", *map(run.percent, ("uplift", "geoid"))
    errors = [100 * abs(error) for error in run.values("sea level", "error")]
    yield "at 10 ka differs by {} to {} %", min(errors), max(errors)
